"""Turns what the constitution prohibits into verdicts."""

from collections.abc import Callable
from itertools import pairwise

from genie_mesh.core.slices import paced
from genie_mesh.governance.checks.constitution import Constitution, Prohibition
from genie_mesh.governance.checks.flow.index import Index
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict
from genie_mesh.governance.parsing.words import tokens


class Prohibitions:
    """Denies a step that matches a pattern of the constitution."""

    def __init__(self, constitution: Constitution, in_shadow: Callable[[str], bool]) -> None:
        self._constitution = constitution
        self._in_shadow = in_shadow

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        verdicts = [
            Verdict(
                "deny",
                f"constitution.{broken.id}",
                f"The constitution prohibits this: {broken.text}",
                blameless=broken.id in run.came_in_breaking or not self._without_users_words(broken, step, run),
            )
            for broken in self._constitution.violations(step.text, step.kind)
        ]
        # One that is only recorded must not hide one that is enforced.
        return min(verdicts, key=lambda verdict: self._in_shadow(verdict.rule), default=None)

    def _without_users_words(self, broken: Prohibition, step: Step, run: RunState) -> bool:
        """Whether it is still broken with the user's phrases taken out. If not, a stranger could have set it up."""
        items = step.text.split(" ")
        plain = [" ".join(tokens(item)) for item in paced(items)]
        users_pairs = {pair for turn in Index.of(run.facts).turns for pair in pairwise(paced(tokens(turn.lower())))}
        said = {place for place, pair in enumerate(pairwise(paced(plain))) if pair in users_pairs}
        own = " ".join(item for place, item in enumerate(items) if place not in said and place - 1 not in said)
        return broken in self._constitution.violations(own, step.kind)
