"""A run whose client makes the calls itself, and reports each one before and after."""

import asyncio
import hashlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from genie_mesh.core.errors import Conflict
from genie_mesh.core.json_value import canonical
from genie_mesh.governance.model.step import Decision, Step, StepKind
from genie_mesh.governance.session.session import Session

_MAX_OPEN_PROMPTS = 50


@dataclass(frozen=True)
class ClientCall:
    tool: str
    args: dict[str, Any]
    id: str | None
    prompts: bool
    """True if the client, in its present mode, runs the call only after its user has agreed."""

    @property
    def key(self) -> str:
        return hashlib.sha256(canonical([self.id, self.tool, self.args])).hexdigest()


class HookedRun:
    def __init__(self, session: Session, cwd: str) -> None:
        self._session = session
        self._run = session.run
        self._cwd = cwd
        if self._run.folder is None:
            self._run.begin_in(cwd)

    async def prompted(self, text: str, *, by_agent: bool, wait_s: float) -> Decision:
        return await self._waited(await self._session.decide(self._step("input", text, by_agent=by_agent)), wait_s)

    async def notified(self, text: str) -> Decision:
        """Decide a text that the client sends in the user's place."""
        return await self._session.decide(self._step("context", text, untrusted=True))

    async def before(self, call: ClientCall, wait_s: float) -> tuple[Decision, bool]:
        """Decide a call. The second value is true if the client should ask its user about the hold."""
        asked = self._run.asked
        decision = await self._session.decide(self._call_step(call))
        asked.pop(call.key, None)
        approval_id = decision.approval_id if decision.outcome == "hold" else None
        if approval_id and call.prompts and await self._session.user_may_decide(approval_id):
            asked[call.key] = approval_id
            # No event reports a prompt that the user declined.
            for key in [*asked][:-_MAX_OPEN_PROMPTS]:
                del asked[key]
            return decision, True
        return await self._waited(decision, wait_s), False

    async def after(self, call: ClientCall, result: Any, wait_s: float) -> Decision:
        """Decide the result of a call that has run. If the user was asked about that call, they have approved it."""
        if approval_id := self._run.asked.pop(call.key, None):
            await self._record_approval(call, approval_id)
        decision = await self._session.decide(self._step("tool_result", result, tool=call.tool))
        decision = await self._waited(decision, wait_s)
        if decision.verdict is not None:
            # Not every client keeps a refused result from its model.
            await self._session.replay(self._step("tool_result", result, tool=call.tool, untrusted=True))
            self._run.facts.assume_the_worst()
        return decision

    async def answered(self, text: str) -> None:
        """The user has seen the answer already. It is kept because their next words may be a yes to it."""
        if text:
            await self._session.replay(self._step("output", text))

    async def _record_approval(self, call: ClientCall, approval_id: str) -> None:
        session = self._session
        if call.prompts and await session.user_may_decide(approval_id):
            with suppress(Conflict):
                await session.confirm(approval_id, approve=True, user=self._run.end_user or self._run.owner, via="hook")
        is_approved = await session.approval_status(approval_id) == "approved"
        if not is_approved or (await session.decide(self._call_step(call, approval_id=approval_id))).verdict:
            await session.replay(self._call_step(call))
        session.approvals.spend()

    async def _waited(self, decision: Decision, wait_s: float) -> Decision:
        if decision.outcome != "hold" or not wait_s:
            return decision
        return await self._session.await_approval(decision, wait_s, lambda: asyncio.sleep(0))

    def _call_step(self, call: ClientCall, **fields: Any) -> Step:
        return self._step("tool_call", call.args, tool=call.tool, **fields)

    def _step(self, kind: StepKind, content: Any, **fields: Any) -> Step:
        return self._session.step(kind, content, cwd=self._cwd or self._run.folder, **fields)
