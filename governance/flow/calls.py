"""The tool calls of a run, as far as the sequence checks need them."""

from msgspec import Struct

WINDOW = 50
MAX_TOOLS = 1000


class RecentCall(Struct, array_like=True):
    tool: str
    fingerprint: str
    chosen_by_user: bool
    result: str | None = None
    """A hash of its result, once that has come."""


class Calls(Struct):
    recent: list[RecentCall] = []
    """The last allowed calls since the user last spoke."""
    tools: dict[str, int] = {}
    """Each tool that the run has used, with the step at which it first did."""

    def add(self, call: RecentCall) -> None:
        self.recent.append(call)
        del self.recent[:-WINDOW]

    def repeats(self, fingerprint: str) -> int:
        return sum([call.fingerprint == fingerprint for call in self.recent])

    def answer(self, tool: str, result: str, *, is_read: bool) -> bool:
        """Pair a result with its call. True if every call that it could belong to was the user's choice."""
        waiting = [call for call in self.recent if call.tool == tool and call.result is None]
        if not waiting:
            return False
        answered = waiting[0]
        answered.result = result
        if is_read:
            # Polling that brings news is not a loop.
            self.recent = [
                call
                for call in self.recent
                if call.fingerprint != answered.fingerprint or call.result in (None, result)
            ]
        return all(call.chosen_by_user for call in waiting)
