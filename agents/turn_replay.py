"""Runs a held turn again from its start. Calls that it had already made return their recorded results."""

import hashlib
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import msgspec

from genie_mesh.core.errors import Conflict
from genie_mesh.core.json_value import canonical

T = TypeVar("T")


class Done(msgspec.Struct, array_like=True):
    """A model call, tool call or message that a turn has completed."""

    act: str
    request: bytes
    """A hash of what was asked."""
    result: bytes


class Replay:
    def __init__(self, earlier: Sequence[Done]) -> None:
        self._earlier = list(earlier)
        self._now: list[tuple[str, Any, bytes]] = []

    async def once(self, act: str, request: Any, result_type: Any, do: Callable[[], Awaitable[T]]) -> T:
        """Return the result that this request had before the hold. If it has none, carry it out now."""
        result: T = self._recall(act, request, result_type) if self.has(act) else await do()
        # The result is encoded at once, since the agent may change it in place.
        self._now.append((act, request, msgspec.json.encode(result)))
        return result

    def done(self) -> list[Done]:
        now = [Done(act, _hash(request), result) for act, request, result in self._now]
        return now + self._earlier

    def has(self, act: str) -> bool:
        return bool(self._earlier) and any(done.act == act for done in self._earlier)

    def _recall(self, act: str, request: Any, result_type: Any) -> Any:
        wanted = _hash(request)
        for done in self._earlier:
            if (done.act, done.request) == (act, wanted):
                self._earlier.remove(done)
                return msgspec.json.decode(done.result, type=result_type)
        raise Conflict(
            f"After the approval the agent asked for `{act}` differently than before the hold, so it was not redone.",
            rule="mesh.replay",
        )


def _hash(request: Any) -> bytes:
    return hashlib.sha256(canonical(request)).digest()
