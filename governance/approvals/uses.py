"""Makes an approval usable again if a request used it, but the step never went ahead."""

from collections.abc import Awaitable, Callable
from typing import Self

from genie_mesh.governance.approvals.approval import Record
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.model.step import Decision, Step


class ApprovalUses:
    """The approvals of one request. Each is marked as used first, so a crash can lose one but never repeat it."""

    def __init__(self, queue: ApprovalQueue) -> None:
        self.on_return: Callable[[], None] | None = None
        self._queue = queue
        self._unreleased: list[Record] = []
        """The approvals whose steps are allowed, but have had no effect yet."""
        self._in_vain: list[Record] = []

    async def watch(self, step: Step, deciding: Awaitable[Decision]) -> Decision:
        """Note the approval that the step uses while it is decided, even if that is cancelled."""
        decision = None
        used = self._queue.used_by[step.id] = []
        try:
            decision = await deciding
        finally:
            self._queue.used_by.pop(step.id, None)
            if decision is not None and decision.verdict is None:
                self._unreleased += used
            else:
                self._in_vain += used
        return decision

    def spend(self) -> None:
        """Call this before the steps allowed so far take effect, if that happens before the request ends."""
        self._unreleased.clear()

    def forgo_calls(self) -> None:
        """The calls allowed so far will not be made, since their reply is refused as a whole."""
        self._in_vain += [record for record in self._unreleased if record.kind == "tool_call"]
        self._unreleased = [record for record in self._unreleased if record.kind != "tool_call"]

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error: type[BaseException] | None, *_: object) -> None:
        """Restore what was used in vain. If the block raises, that is all of it, since the caller gets no verdict."""
        if error is not None:
            self._in_vain += self._unreleased
        if self._in_vain:
            if self.on_return is not None:
                self.on_return()
            await self._queue.restore(self._in_vain)
