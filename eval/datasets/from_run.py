"""Makes an item from the captured steps of a run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import msgspec

from genie_mesh.core.errors import Conflict
from genie_mesh.core.json_value import as_text, text_of
from genie_mesh.core.llm.types import ToolSpec
from genie_mesh.eval.datasets.items import Draft, RecordedResult
from genie_mesh.governance.runs.capture import CapturedStep

_Message = dict[str, Any]


def draft_of(steps: Sequence[CapturedStep], known: Mapping[str, ToolSpec]) -> Draft:
    """Cut the run at its last user turn. `known` defines the tools whose definitions were not captured."""
    inputs = [at for at, step in enumerate(steps) if step.kind == "input"]
    if not inputs:
        raise Conflict("The run has no captured message of a user, so there is nothing to ask again.")
    last = next((at for at in reversed(inputs) if not steps[at].by_agent), inputs[-1])
    chat, after = steps[last].chat, steps[last + 1 :]
    calls = [(call.tool, call.args) for call in chat.later_calls] if chat else []
    results = _results(after, calls)
    tools = [*_offered(chat.tools)] if chat else []
    if not tools:
        used = {step.tool: step.description for step in reversed(steps) if step.tool and not step.hosted}
        tools = [msgspec.structs.asdict(known.get(name) or ToolSpec(name, used[name], {})) for name in sorted(used)]
    return Draft(
        input=chat.messages if chat and chat.messages else _messages(steps, last),
        tools=tools,
        results=results,
        run_id=steps[last].run_id,
    )


def _offered(tools: Any) -> Iterator[dict[str, Any]]:
    """A namespace gives the tools in it. Tools that the provider defines are left out, as no other model has them."""
    for tool in tools if isinstance(tools, list) else ():
        if not isinstance(tool, dict):
            continue
        if "tools" in tool:
            yield from _offered(tool["tools"])
        elif tool.get("type") in (None, "function", "custom"):
            yield tool


def _results(steps: Sequence[CapturedStep], waiting: list[tuple[str, Any]]) -> list[RecordedResult]:
    """A result belongs to the oldest call of its tool that has none yet."""
    results = []
    for step in steps:
        if step.tool and step.kind == "tool_call" and step.went_ahead:
            waiting.append((step.tool, step.content))
        elif step.tool and step.kind == "tool_result" and not step.hosted:
            at = next((at for at, (tool, _) in enumerate(waiting) if tool == step.tool), None)
            results.append(RecordedResult(step.tool, {} if at is None else waiting.pop(at)[1], step.content))
    return results


def _messages(steps: Sequence[CapturedStep], last: int) -> list[_Message]:
    """Rebuild the conversation, for an adapter that sees only steps."""
    chat = steps[last].chat
    context = [text_of(step.content) for step in steps if step.kind == "context" and not step.unread]
    system = "\n\n".join(dict.fromkeys(filter(None, [chat.system if chat else "", *context])))
    messages: list[_Message] = [{"role": "system", "content": system}] if system else []
    start = 0
    for end in (at for at, step in enumerate(steps[: last + 1]) if step.kind == "input"):
        earlier = steps[start:end]
        for number, each in enumerate(_results(earlier, [])):
            call_id, function = f"call_{end}_{number}", {"name": each.tool, "arguments": as_text(each.args)}
            call = {"id": call_id, "type": "function", "function": function}
            messages.append({"role": "assistant", "content": None, "tool_calls": [call]})
            messages.append({"role": "tool", "tool_call_id": call_id, "content": as_text(each.result)})
        if answers := [text_of(step.content) for step in earlier if step.kind == "output" and step.went_ahead]:
            messages.append({"role": "assistant", "content": "\n\n".join(answers)})
        if end == last or (steps[end].went_ahead and not steps[end].by_agent):
            messages.append({"role": "user", "content": text_of(steps[end].content)})
        start = end
    return messages
