"""Takes an item's conversation to a model, with the steps that the proxy would decide."""

from contextlib import suppress
from typing import Any

import msgspec

from genie_mesh.agents.context import assistant_turn
from genie_mesh.agents.experiments.recordings import Recordings
from genie_mesh.core.errors import OverLimit
from genie_mesh.core.json_value import as_text, text_of
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.llm.types import Completion, LlmUnavailable, Prompt, ToolSpec
from genie_mesh.eval.datasets.items import Item
from genie_mesh.eval.experiments.experiments import Plan
from genie_mesh.governance.model.conversation import UNKNOWN_TOOL, SystemPrompt
from genie_mesh.governance.session.session import Session

_TIMEOUT_S = 600
_SPARE_ROUNDS = 5
_SYSTEM = ("system", "developer")


async def chat(session: Session, llm: Llm, plan: Plan, item: Item, system_prompt: SystemPrompt) -> str:
    """Return the answer as the user would get it. A refusal is raised."""
    messages, recordings = item.input, Recordings(item.results)
    if plan.system is not None:
        messages = [{"role": "system", "content": plan.system}, *(m for m in messages if m.get("role") not in _SYSTEM)]
    await _read(session, messages, system_prompt)
    messages = session.redact(messages)
    tools = [
        ToolSpec(each["name"], each.get("description") or "", each.get("parameters") or {"type": "object"})
        for each in item.tools
    ]
    descriptions = {tool.name: tool.description for tool in tools}
    for _ in range(len(item.results) + _SPARE_ROUNDS):
        reply = await _complete(session, llm, Prompt(messages, tools, plan.model))
        if not reply.tool_calls:
            return as_text((await session.decide(session.step("output", reply.text))).require_allowed())
        steps = [session.step("output", reply.text)] if reply.text.strip() else []
        steps += [
            session.step("tool_call", call.arguments, tool=call.name, description=descriptions.get(call.name, ""))
            for call in reply.tool_calls
        ]
        for decision in [await session.decide(step) for step in steps]:
            decision.require_allowed()
        messages = [*messages, assistant_turn(reply)]
        for call in reply.tool_calls:
            step = session.step("tool_result", recordings.play(call.name, call.arguments), tool=call.name)
            result = (await session.decide(step)).require_allowed()
            messages.append({"role": "tool", "tool_call_id": call.id, "content": as_text(result)})
    raise OverLimit("The model kept repeating its calls.", rule="limits.tool_rounds")


async def _read(session: Session, messages: list[dict[str, Any]], system_prompt: SystemPrompt) -> None:
    """Add the earlier turns to the run's provenance, and decide the last turn."""
    called: dict[str, str] = {}
    for message in messages[:-1]:
        role, content = message.get("role"), text_of(message.get("content"))
        if role == "user":
            await session.replay(session.step("input", content))
        elif role == "tool":
            tool = called.get(str(message.get("tool_call_id")), UNKNOWN_TOOL)
            await session.replay(session.step("tool_result", content, tool=tool))
        elif role in _SYSTEM and system_prompt != "ignored":
            await session.replay(session.step("context", content, untrusted=system_prompt == "untrusted"))
        for call in message.get("tool_calls") or ():
            tool, args = call["function"]["name"], call["function"].get("arguments") or {}
            with suppress(msgspec.DecodeError):
                args = msgspec.json.decode(args) if isinstance(args, str) else args
            called[str(call.get("id"))] = tool
            await session.replay(session.step("tool_call", args, tool=tool))
    (await session.decide(session.step("input", text_of(messages[-1].get("content"))))).require_allowed()


async def _complete(session: Session, llm: Llm, prompt: Prompt) -> Completion:
    async with session.guard(session.agent):
        reply = await session.complete(prompt, session.agent, _TIMEOUT_S)
    models = {backend.name: routed.model for backend, routed in llm.route(prompt)}
    if models[reply.provider] != next(iter(models.values())):
        raise LlmUnavailable(f"The model failed, and the provider {reply.provider} answered with another.")
    return reply
