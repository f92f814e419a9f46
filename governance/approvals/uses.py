"""Makes an approval usable again if a request used it, but the step never went ahead."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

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
        decision = None
        with self._queue.used_by(step) as used:
            try:
                decision = await deciding
            finally:
                if decision and decision.verdict is None:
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

    @asynccontextmanager
    async def returned_if_unused(self) -> AsyncIterator[None]:
        """Restore what was used in vain. If the block raises, that is all of it, since the caller gets no verdict."""
        try:
            yield
        except BaseException:
            self._in_vain += self._unreleased
            raise
        finally:
            if self._in_vain:
                if self.on_return is not None:
                    self.on_return()
                await self._queue.restore(self._in_vain)
