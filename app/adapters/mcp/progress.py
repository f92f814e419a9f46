"""Reports a request's progress as one rising count, whether it waits for a person or for its tool."""

from collections.abc import Awaitable, Callable

Report = Callable[[float, float | None, str | None], Awaitable[None]]


class Progress:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._waited = 0
        self._last = float("-inf")

    async def waiting(self, approval_id: str) -> None:
        self._waited += 1
        self._last = max(self._last, 0) + 1
        await self._report(self._last, None, f"Waiting for approval {approval_id}.")

    async def working(self, progress: float, total: float | None, message: str | None) -> None:
        """The server's message has not been gated, so only its numbers are passed on."""
        if self._waited + progress > self._last:
            self._last = self._waited + progress
            await self._report(self._last, None if total is None else self._waited + total, None)
