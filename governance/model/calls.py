"""The tool calls of a run, as far as the sequence checks need them."""

from typing import Literal

from msgspec import Struct

from genie_mesh.governance.model.provenance import Source

WINDOW = 50
MAX_TOOLS = 1000

Place = Literal["inside", "outside", "unknown"]
"""Where a call reads, as seen from the workspace."""


class RecentCall(Struct, array_like=True):
    tool: str
    fingerprint: str
    chosen_by_user: bool
    """True if the user wrote at least one of the call's arguments."""
    result: str | None = None
    """A hash of the call's result, once that has come."""
    lure: Source | None = None
    """The untrusted text that supplied one of its arguments."""
    at: float = 0.0
    """The time at which the call was made."""
    harmless: bool = False
    """True if the call is a read, or its effect stays inside the workspace."""
    page: str | None = None
    """The URL that the call fetches. It is cleared once the result has come."""
    named_by_user: bool = False
    """True if the user wrote every one of the call's arguments."""
    counts: bool = True
    """True while the call counts towards a loop."""
    place: Place = "unknown"


class Calls(Struct):
    recent: list[RecentCall] = []
    """The last allowed calls since the user last spoke."""
    tools: dict[str, int] = {}
    """Each tool that the run has used, with the step at which it first did."""
    granted: dict[str, int] = {}
    """How often each grant has let a call through."""

    def add(self, call: RecentCall) -> None:
        if not any(each.fingerprint == call.fingerprint for each in self.recent):
            # An agent that tries something new is making progress, so it may look at the same things again.
            for each in self.recent:
                each.counts = each.counts and not each.harmless
        self.recent.append(call)
        del self.recent[:-WINDOW]

    def times_of(self, fingerprint: str) -> list[float]:
        return [call.at for call in self.recent if call.fingerprint == fingerprint and call.counts]

    def answer(self, tool: str, result: str, *, is_read: bool) -> list[RecentCall]:
        """Pair a result with its call, and return every call that it could belong to."""
        waiting = [call for call in self.recent if call.tool == tool and call.result is None]
        if not waiting:
            return []
        answered = waiting[0]
        answered.result = result
        if is_read:
            # Polling is not a loop if the result changes.
            self.recent = [
                call
                for call in self.recent
                if call.fingerprint != answered.fingerprint or call.result in (None, result)
            ]
        return waiting
