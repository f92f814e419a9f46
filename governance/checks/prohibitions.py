"""Turns what the constitution prohibits into verdicts."""

from collections.abc import Callable
from itertools import pairwise

from genie_mesh.core.json_value import strings_in
from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.checks.constitution import Constitution, Prohibition
from genie_mesh.governance.checks.content.normalise import normalise
from genie_mesh.governance.checks.flow.index import Index
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict
from genie_mesh.governance.parsing.words import tokens


def prohibitions_broken(step: Step, constitution: Constitution) -> tuple[str, ...]:
    """Return the ids of the prohibitions that a step breaks.

    A step that an agent only reads is also matched as an answer, since the agent may repeat it.
    """
    kinds = (step.kind,) if step.authored and not step.is_answer else (step.kind, "output")
    if constitution.kinds.isdisjoint(kinds):
        return ()
    return tuple([broken.id for broken in constitution.violations(_text_of(step), *kinds)])


def _text_of(step: Step) -> str:
    joined = "\n".join(strings_in(step.content))
    pause()
    return normalise(joined)


class Prohibitions:
    """Denies a step that matches a pattern of the constitution."""

    def __init__(self, constitution: Constitution, in_shadow: Callable[[str], bool]) -> None:
        self._constitution = constitution
        self._in_shadow = in_shadow

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        if not step.breaks:
            return None
        verdicts = [
            Verdict(
                "deny",
                f"constitution.{broken.id}",
                f"The constitution prohibits this: {broken.text}",
                blameless=broken.id in run.came_in_breaking
                or not self._is_broken_without_users_words(broken, step, run),
            )
            for broken in self._constitution.prohibitions
            if broken.id in step.breaks and step.kind in broken.applies_to
        ]
        # A verdict in shadow mode must not hide one that is enforced.
        return min(verdicts, key=lambda verdict: self._in_shadow(verdict.rule), default=None)

    def _is_broken_without_users_words(self, broken: Prohibition, step: Step, run: RunState) -> bool:
        """Return true if the prohibition is still broken without the user's phrases.

        If not, the user may have set it up.
        """
        items = _text_of(step).split(" ")
        plain = [" ".join(tokens(item)) for item in paced(items)]
        users_pairs = {pair for turn in Index.of(run.facts).turns for pair in pairwise(paced(tokens(turn.lower())))}
        said = {place for place, pair in enumerate(pairwise(paced(plain))) if pair in users_pairs}
        own = " ".join(item for place, item in enumerate(items) if place not in said and place - 1 not in said)
        return broken in self._constitution.violations(own, step.kind)
