"""Turns a hook event into steps, and the decision into the client's answer."""

from typing import Any

from genie_mesh.app.adapters.hooks.dialects import DIALECTS, Dialect, HookEvent, Reply
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.escaping import escaped
from genie_mesh.core.json_value import as_text
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.session.hooked_run import ClientCall, HookedRun
from genie_mesh.governance.session.refusal import Refusal

_SHOWN_CHARS = 1000


async def answer(dialect: Dialect, event: HookEvent, run: HookedRun, wait_s: float) -> Reply:
    """Decide the event. An allowed step gets `{}`, because `allow` would skip the client's own permission prompt."""
    match dialect.moments.get(event.hook_event_name):
        case "prompt":
            if event.prompt is None:
                raise InvalidInput(f"prompt: a `{event.hook_event_name}` event needs it.")
            if dialect.is_typed(event):
                decision = await run.prompted(event.prompt, by_agent=bool(event.agent_id), wait_s=wait_s)
            else:
                decision = await run.notified(event.prompt)
        case "before":
            decision, asks = await run.before(_call(dialect, event), wait_s)
            if asks:
                return dialect.before("ask", _question(decision))
            return dialect.before("deny", _refusal(decision)) if decision.verdict else {}
        case "after":
            result = dialect.result(event)
            decision = await run.after(_call(dialect, event), "" if result is None else result, wait_s)
        case "answer":
            await run.answered(event.last_assistant_message or event.prompt_response or "")
            return {}
        case _:
            _require_own_event(event)
            return {}
    return dialect.block(_refusal(decision)) if decision.verdict else {}


def _require_own_event(event: HookEvent) -> None:
    """Refuse another client's event. A hook that was set up under the wrong name would otherwise allow every call."""
    if senders := [name for name, dialect in DIALECTS.items() if event.hook_event_name in dialect.moments]:
        raise InvalidInput(
            f"`{event.hook_event_name}` is an event of {' and '.join(senders)}. Name that client in the hook's command."
        )


def _call(dialect: Dialect, event: HookEvent) -> ClientCall:
    if event.tool_name is None or event.tool_input is None:
        raise InvalidInput(f"A `{event.hook_event_name}` event needs `tool_name` and `tool_input`.")
    args: dict[str, Any] = event.tool_input if isinstance(event.tool_input, dict) else {"input": event.tool_input}
    return ClientCall(event.tool_name, args, event.tool_use_id, dialect.prompts(event) and not event.is_interrupt)


def _question(decision: Decision) -> str:
    step = decision.step
    reasons = " ".join(dict.fromkeys(hold.reason for hold in step.holds))
    shown, argument = step.scan.value, step.action and step.action.labels.command
    what = as_text(shown.get(argument, shown) if argument else shown)
    what = what if len(what) <= _SHOWN_CHARS else f"{what[:_SHOWN_CHARS]}... ({len(what):,} characters)"
    return f"Genie Mesh asks you to decide. {escaped(reasons)}\n{step.tool}: {escaped(what)}"


def _refusal(decision: Decision) -> str:
    """Explain a refusal. The model reads this text, so it holds nothing with which to approve the step."""
    refusal = Refusal.of(decision)
    text = f"Genie Mesh: {refusal.explanation() if refusal else ''}"
    if decision.outcome == "hold":
        text += (
            f" Tell the user, and do not try another way. A person approves it in the console, or with `genie approvals"
            f" approve {decision.approval_id}`. Only the identical step is then allowed."
        )
        if all(hold.rule == "flow.command" for hold in decision.step.holds):
            text += " The user can also run the command themselves."
    return text
