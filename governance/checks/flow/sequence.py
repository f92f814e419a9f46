"""Checks on the order of tool calls."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Annotated, Literal

from msgspec import Meta

from genie_mesh.core.section import Name, Section
from genie_mesh.governance.model.action import Action
from genie_mesh.governance.model.calls import WINDOW
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict

MaxRepeats = Annotated[int, Meta(ge=1, le=WINDOW)]


class SequenceRule(Section, frozen=True):
    """Forbids some tools for the rest of a run once certain other tools have been used."""

    name: Name
    """The name that the rule's verdicts carry as `rule`."""
    after: str
    """A glob for the tools whose use activates the rule for the rest of the run."""
    never: str
    """A glob for the tools that may not be called afterwards."""
    action: Literal["deny", "hold"] = "deny"
    """Whether a matching call is denied, or held for a person's approval."""
    mode: Literal["enforce", "shadow"] = "enforce"
    """In `shadow` mode the verdict is recorded and not enforced."""

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        if step.action is None or not fnmatchcase(step.action.tool, self.never):
            return None
        for tool, number in run.calls.tools.items():
            if fnmatchcase(tool, self.after):
                return Verdict(self.action, self.name, f"{step.tool} may not follow {tool}, used at step {number}.")
        return None


class Loop:
    """Denies a call that keeps coming back unchanged, alone or in a cycle. A read at a polling pace is no loop."""

    def __init__(self, max_repeats: int, poll_interval_s: float) -> None:
        self._max_repeats = max_repeats
        self._poll_interval_s = poll_interval_s

    def __call__(self, step: Step, run: RunState) -> Iterator[Verdict]:
        if (action := step.action) is None or len(times := run.calls.times_of(action.fingerprint)) < self._max_repeats:
            return
        is_paced = step.at - times[-self._max_repeats] >= self._max_repeats * self._poll_interval_s
        if not (is_paced and is_harmless(action)):
            reason = (
                f"{step.tool} was already called {self._max_repeats} times with these arguments (gate.max_repeats)."
            )
            yield Verdict("deny", "sequence.loop", reason)
        elif len(times) >= WINDOW:
            reason = f"{step.tool} has given the same result {WINDOW} times, so the agent may be stuck."
            yield Verdict("hold", "sequence.loop", reason, needs=(f"polling {action.fingerprint}",))


def is_harmless(action: Action) -> bool:
    """Return true if repeating the call adds no further effect."""
    return not action.acts or action.page is not None or action.command is not None
