"""When a request for work may start, and when it is refused."""

import asyncio
import math
from time import monotonic, thread_time

from genie_mesh.core.errors import Unavailable
from genie_mesh.core.shares import Lines, Shares

_TURN_S = 0.025
_TURN_WHILE_REFUSING_S = 0.012
_SLOW_TURN_S = 0.02
_MOST_STARTS = 64
_SUSTAINED_S = 1.0
_SHARE_WHEN_BEHIND = 4


class Overload:
    """Limits the requests in flight, and starts them a few at a time.

    Requests that wait for a model cost nothing, so many may be in flight. Requests that queue for the processor only
    make each other late, so a server that has fallen behind takes fewer.

    A kill switch needs about ten turns of the event loop, so each turn starts only as many requests as keep it short.
    In longer turns more steps share a commit, so turns are shortest only while the server is refusing requests.
    """

    def __init__(self) -> None:
        self._working = Shares()
        self._waiting = Lines()
        self._starts = self._starts_left = 4
        self._watching = False
        self._behind_s = 0.0
        self._refused_at = -math.inf

    def refusal_of_all(self, limit: int) -> Unavailable | None:
        """Return the error that any caller would get. It is known before the request has cost anything."""
        self._watch()
        return self._refusal(limit) if self._working.is_past_any_share(self._in_force(limit)) else None

    def admit(self, subject: str, limit: int) -> None:
        if not self._working.admits(subject, self._in_force(limit)):
            raise self._refusal(limit)
        self._working.take(subject)

    async def start(self, subject: str) -> None:
        self._watch()
        if self._starts_left and not self._waiting:
            self._starts_left -= 1
        else:
            await self._waiting.join(subject)

    def release(self, subject: str) -> None:
        self._working.give_back(subject)

    def _in_force(self, limit: int) -> int:
        return -(-limit // _SHARE_WHEN_BEHIND) if self._behind_s > _SUSTAINED_S else limit

    def _refusal(self, limit: int) -> Unavailable:
        self._refused_at = monotonic()
        detail = f"limits.max_in_flight, {limit}, are in flight"
        if self._working.total < limit:
            detail = "it has fallen behind, and a quarter of limits.max_in_flight are in flight"
        return Unavailable(f"The server is overloaded: {detail}.", rule="limits.in_flight")

    def _watch(self) -> None:
        if not self._watching:
            self._watching = True
            asyncio.get_running_loop().call_soon(self._had_turn, monotonic(), thread_time())

    def _had_turn(self, asked_at: float, worked_s: float) -> None:
        waited_s, self._watching = monotonic() - asked_at, False
        is_refusing = asked_at - self._refused_at < _SUSTAINED_S
        if thread_time() - worked_s > (_TURN_WHILE_REFUSING_S if is_refusing else _TURN_S):
            self._starts = max(1, self._starts * 2 // 3)
        elif self._waiting:
            self._starts = min(_MOST_STARTS, self._starts + 1)
        self._starts_left = self._starts
        while self._starts_left and self._waiting.call_next():
            self._starts_left -= 1
        if self._waiting or waited_s >= _SLOW_TURN_S:
            self._behind_s += waited_s
            self._watch()
        else:
            self._behind_s = 0.0
