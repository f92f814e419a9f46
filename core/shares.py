"""Divides a shared limit among callers, so that the one who uses it up is the one who is refused."""

import asyncio
from collections import Counter, deque


class Shares:
    """Counts what each caller holds.

    Below the limit, anyone may take more. At the limit, a caller who holds less than an equal share may still take
    more, until the total is half as much again.
    """

    def __init__(self) -> None:
        self.total = 0
        self._held: Counter[str] = Counter()

    def admits(self, caller: str, limit: int) -> bool:
        if self.total < limit:
            return True
        callers = len(self._held)
        if caller not in self._held:
            callers += 1
        return not self.is_past_any_share(limit) and self._held[caller] * callers < limit

    def is_past_any_share(self, limit: int) -> bool:
        return self.total >= limit + limit // 2

    def take(self, caller: str) -> None:
        self.total += 1
        self._held[caller] += 1

    def give_back(self, caller: str) -> None:
        self.total -= 1
        self._held[caller] -= 1
        if not self._held[caller]:
            del self._held[caller]


class Lines:
    """Keeps a waiting line for each caller, and calls them in rotation, so that one long line delays no other."""

    def __init__(self) -> None:
        self._lines: dict[str, deque[asyncio.Future[None]]] = {}

    def __bool__(self) -> bool:
        return bool(self._lines)

    def join(self, caller: str) -> asyncio.Future[None]:
        called: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._lines.setdefault(caller, deque()).append(called)
        return called

    def call_next(self) -> bool:
        """Wake the next waiter. Return false if nobody is waiting."""
        while self._lines:
            caller = next(iter(self._lines))
            line = self._lines.pop(caller)
            called = line.popleft()
            if line:
                self._lines[caller] = line
            if not called.cancelled():
                called.set_result(None)
                return True
        return False
