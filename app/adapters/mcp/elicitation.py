"""Asks a client's user about a held call, or shows them a server's form."""

import asyncio
import json
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from mcp import types

from genie_mesh.app.adapters.mcp.progress import Progress
from genie_mesh.app.api.call import Call
from genie_mesh.core.errors import Conflict, Denied, NotFound
from genie_mesh.governance.approvals.approval import Approval
from genie_mesh.governance.approvals.queue import ApprovalQueue

Send = Callable[[dict[str, Any]], Awaitable[None]]

_ID_PREFIX = "genie-confirm:"
_SERVERS_PREFIX = "server-form:"
_ANSWER_S = 300
_POLL_S = 1.0


class UserDecides(Exception):
    """A step is held, and the client's user may decide it."""

    def __init__(self, approval_id: str) -> None:
        self.approval_id = approval_id


class Elicitation:
    """A question's id names its approval, so any server that shares the database can take the answer."""

    def __init__(self, approvals: ApprovalQueue) -> None:
        self._approvals = approvals
        self._answered: dict[tuple[str, str], asyncio.Event] = {}
        self._forms: dict[tuple[str, str], asyncio.Future[Any]] = {}

    async def as_result(self, approval_id: str) -> types.InputRequiredResult:
        """Return the question as the request's result. A newer client then calls again with the answer."""
        form = types.ElicitRequestFormParams.model_validate(_form(await self._approvals.read(approval_id)))
        return types.InputRequiredResult(input_requests={_new_id(approval_id): types.ElicitRequest(params=form)})

    async def take_answers(self, call: Call, params: types.InputResponseRequestParams) -> bool:
        """Record the answers that a repeated request carries. Return false if the user left a question open."""
        answers = (params.input_responses or {}).items()
        return all([await self._record(call, key, answer.model_dump()) for key, answer in answers])

    async def ask(self, call: Call, approval_id: str, send: Send, progress: Progress) -> bool:
        """Send the question on the request's stream, as older clients expect. Return true once it is decided."""
        approvals, question_id, deadline = self._approvals, _new_id(approval_id), monotonic() + _ANSWER_S
        answered = self._answered[call.caller.key, question_id] = asyncio.Event()
        try:
            form = _form(await approvals.read(approval_id))
            await send({"jsonrpc": "2.0", "id": question_id, "method": "elicitation/create", "params": form})
            while not (answered.is_set() or approvals.is_stopping) and monotonic() < deadline:
                if await approvals.status(approval_id) != "pending":
                    break
                await progress.waiting(approval_id)
                with suppress(TimeoutError):
                    await asyncio.wait_for(answered.wait(), _POLL_S)
        finally:
            del self._answered[call.caller.key, question_id]
        if not answered.is_set():
            await send({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": question_id}})
        return await approvals.status(approval_id) != "pending"

    async def show(self, call: Call, send: Send, form: dict[str, Any]) -> types.ElicitResult:
        """Show a server's form. Its id names no approval, so no answer to it can decide one."""
        question_id = _SERVERS_PREFIX + secrets.token_hex(16)
        answer = self._forms[call.caller.key, question_id] = asyncio.get_running_loop().create_future()
        try:
            await send({"jsonrpc": "2.0", "id": question_id, "method": "elicitation/create", "params": form})
            return types.ElicitResult.model_validate(await answer)
        except ValueError:
            return types.ElicitResult(action="cancel")
        finally:
            del self._forms[call.caller.key, question_id]

    async def take_response(self, call: Call, message: dict[str, Any]) -> None:
        """Record an older client's answer, which comes in a request of its own."""
        question_id = str(message.get("id"))
        if (form := self._forms.get((call.caller.key, question_id))) and not form.done():
            form.set_result(message.get("result"))
        try:
            with suppress(Conflict, Denied, NotFound):
                await self._record(call, question_id, message.get("result"))
        finally:
            if answered := self._answered.get((call.caller.key, question_id)):
                answered.set()

    async def _record(self, call: Call, question_id: str, answer: object) -> bool:
        match answer:
            case {"action": "accept" | "decline" as action} if question_id.startswith(_ID_PREFIX):
                content = answer.get("content") if isinstance(answer, dict) else None
            case _:
                return False
        approval_id = question_id.split(":")[1]
        user = call.named_user() or (await self._approvals.read(approval_id)).end_user or call.caller.subject
        for_run = isinstance(content, dict) and content.get("scope") == "run"
        try:
            await self._approvals.confirm(
                approval_id,
                call.caller,
                approve=action == "accept",
                user=user,
                scope="run" if for_run else "once",
                via="mcp",
            )
        except Conflict:
            # An operator was faster. Their approval must not carry out a call that the user has just declined.
            if action == "decline":
                raise
        return True


def can_show_forms(capabilities: types.ClientCapabilities | None) -> bool:
    """True if the client can show a form. A client that declares elicitation with no mode can."""
    declared = capabilities.elicitation if capabilities else None
    return declared is not None and (declared.form is not None or declared.url is None)


def _new_id(approval_id: str) -> str:
    return f"{_ID_PREFIX}{approval_id}:{secrets.token_hex(4)}"


def _form(approval: Approval) -> dict[str, Any]:
    is_call = approval.kind == "tool_call"
    shown = json.dumps(approval.args if is_call else approval.content, ensure_ascii=False)
    lines = [
        f"Allow this call of {approval.tool}?" if is_call else f"Pass on this result of {approval.tool}?",
        f"{'Arguments' if is_call else 'Result'}: {shown}",
        *(f"Why it is held: {reason}" for reason in (approval.reason, *approval.other_reasons)),
    ]
    scope = {"type": "string", "title": "Allow it", "enum": ["once"], "default": "once"}
    if approval.covers is not None:
        scope |= {"enum": ["once", "run"], "description": "`run` also allows like calls for the rest of this task."}
    schema = {"type": "object", "properties": {"scope": scope}}
    return {"message": "\n".join(map(_visible, lines)), "requestedSchema": schema}


def as_a_servers_form(server: str, message: str, schema: Any) -> dict[str, Any]:
    """Quote a server's form under a heading of ours, so that it cannot pass for a confirmation."""
    heading = f"The MCP server {server} asks this. It is not from Genie Mesh, and your answer goes to that server."
    lines = [heading, *(f"> {line}" for line in message.splitlines())]
    fields = {key: schema[key] for key in ("type", "properties", "required") if key in schema}
    return {"message": "\n".join(map(_visible, lines)), "requestedSchema": _with_visible_labels(fields)}


def _with_visible_labels(value: Any, is_label: bool = False) -> Any:
    if isinstance(value, dict):
        return {
            key: _with_visible_labels(item, key in ("title", "description", "enumNames")) for key, item in value.items()
        }
    if isinstance(value, list):
        return [_with_visible_labels(item, is_label) for item in value]
    return _visible(value) if is_label and isinstance(value, str) else value


def _visible(line: str) -> str:
    """Escape what is not printable, so that planted text cannot start a line, or hide or reorder text."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)
