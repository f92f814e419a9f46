"""The checks in force, as one value that can be swapped whole."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

from msgspec.structs import replace

from genie_mesh.core.errors import GenieError
from genie_mesh.core.slices import OutOfTime, in_slices, pause, time_limit
from genie_mesh.governance.checks.constitution import Constitution
from genie_mesh.governance.checks.content.corrections import drop_own_words
from genie_mesh.governance.checks.content.placeholders import AnswerRestorer
from genie_mesh.governance.checks.content.scanner import Scanner
from genie_mesh.governance.checks.custom import CustomCheck
from genie_mesh.governance.checks.fixed import needs_change
from genie_mesh.governance.checks.flow.core import FlowCore
from genie_mesh.governance.checks.flow.intent import Answer, Intent, OpenQuestion
from genie_mesh.governance.checks.flow.tracker import Tracker
from genie_mesh.governance.checks.prohibitions import prohibitions_broken
from genie_mesh.governance.checks.reveal import RULE as REVEAL_RULE
from genie_mesh.governance.checks.reveal import RevealCheck, note_origins, respelt, reveal, with_values_hidden
from genie_mesh.governance.model.action import shown
from genie_mesh.governance.model.provenance import Fact
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Check, Evidence, Step, StepKind, Verdict

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Policy:
    hash: str
    """A hash that identifies these settings in every audit entry that they decide."""
    constitution: Constitution
    bounds: Sequence[Check]
    """The size checks. They run before the content is read, and never in shadow mode."""
    scanner: Scanner
    tracker: Tracker
    checks: Sequence[Check]
    flow: FlowCore
    intents: Sequence[Intent]
    """These are asked in turn whether the user wanted a call, and the first answer counts."""
    reveal: RevealCheck
    custom_checks: Sequence[CustomCheck]
    """The user's own checks, which run after all others."""
    rules: Sequence[str]
    """The name of each rule and check that shadow mode can apply to."""
    in_shadow: Callable[[str], bool]
    timeout_s: float
    restores_answers: bool

    async def evaluate(
        self, step: Step, run: RunState, *, enforced_only: bool = False
    ) -> tuple[Verdict | None, list[Verdict]]:
        """Return the first denial or else the first hold, and the verdicts in shadow mode. The run is not changed."""
        verdict, shadow = await self.evaluate_built_in(step, run)
        return await self.evaluate_custom(step, run, verdict, shadow, enforced_only=enforced_only), shadow

    async def evaluate_custom(
        self, step: Step, run: RunState, verdict: Verdict | None, shadow: list[Verdict], *, enforced_only: bool = False
    ) -> Verdict | None:
        """Run the user's own checks, given what the built-in ones found."""
        for form in (step, _as_output(step)) if step.kind == "tool_call" and step.is_answer else (step,):
            for check in self.custom_checks_on(form.kind, enforced_only=enforced_only):
                if verdict is not None and verdict.action == "deny":
                    break
                result = await check(form, run)
                step.custom_results += (result,)
                if not (check.flags_only or result.outcome == "flag"):
                    verdict = self._most_severe(step, verdict, [result.verdict], shadow)
                elif result.verdict and all(result.name != noted.rule for noted in shadow):
                    shadow.append(result.verdict)
        return verdict

    def custom_checks_on(self, kind: StepKind, *, enforced_only: bool) -> list[CustomCheck]:
        return [
            check
            for check in self.custom_checks
            if kind in check.settings.applies_to
            and not (enforced_only and (check.flags_only or self.in_shadow(check.settings.name)))
        ]

    async def evaluate_built_in(self, step: Step, run: RunState) -> tuple[Verdict | None, list[Verdict]]:
        """Run the built-in checks, and have the intent layer answer the flow core's question."""
        step.holds, step.intent, step.reviewer_reason, step.grants = (), None, None, ()
        verdict, shadow = await in_slices(partial(self._evaluate, step, run))
        if verdict is None and not shadow:
            return None, shadow
        asked = next((each for each in (*step.holds, *shadow) if isinstance(each, OpenQuestion)), None)
        if asked is None or (verdict is not None and verdict.action == "deny"):
            return verdict, shadow
        try:
            answered = await self._hold_after_answer(asked, step)
        except Exception as error:
            return _failed(error), shadow

        def settled(verdicts: Iterable[Verdict]) -> list[Verdict]:
            """Put the remaining hold in place of the question, or drop the question if the answer was yes."""
            kept = [answered if each is asked else each for each in verdicts]
            return [each for each in kept if each is not None]

        step.holds = tuple(settled(step.holds))
        return next(iter(step.holds), None), settled(shadow)

    async def _hold_after_answer(self, asked: OpenQuestion, step: Step) -> Verdict | None:
        """Return the hold that remains after the answer."""
        answer = None
        for intent in self.intents:
            if answer := await intent.answer(asked.question):
                step.intent, step.grants = answer.by, answer.grants
                step.reviewer_reason = answer.note and self.scanner.mask(answer.note)
                break
        answer = answer or Answer(False, None, f"Only a person can say whether the user wanted {step.tool}.")
        if answer.allow:
            return None
        sign, reason = answer.sign, f"{answer.reason} {asked.reason}".strip()
        evidence = Evidence(sign.source, sign.value and shown(sign.value)) if sign else asked.evidence
        hold = Verdict("hold", asked.rule, reason, evidence=evidence, blameless=True, needs=asked.needs)
        if asked.evidence and asked.evidence.value:
            hold = replace(hold, quotes=(asked.evidence.value,))
        return with_values_hidden(hold, step)

    def _evaluate(self, step: Step, run: RunState) -> tuple[Verdict | None, list[Verdict]]:
        verdict, shadow = None, list[Verdict]()
        try:
            with time_limit(self.timeout_s):
                verdict = self._scan(step, run) or self._check(step, run, shadow)
        except OutOfTime:
            if verdict is None or verdict.action == "hold":
                reason = f"The checks took longer than gate.timeout_s, {self.timeout_s:g} s."
                verdict = Verdict("deny", "gate.timeout", reason, blameless=True)
        except Exception as error:
            verdict = _failed(error)
        return verdict, shadow

    def record(self, step: Step, run: RunState) -> Verdict | None:
        """Add a step that goes ahead to the run's provenance. If that fails, the step is denied."""
        try:
            run.facts.vault.keep(step.scan.originals, step.caller.subject if step.isolated else None)
            note_origins(step, run)
            self.tracker.learn(step, run)
            for name in step.grants:
                run.calls.granted[name] = run.calls.granted.get(name, 0) + 1
            may_restore = self.restores_answers and step.kind == "output" and not step.isolated
            if may_restore and isinstance(step.scan.value, str):
                step.restored = self.restorer(run)(step.scan.value)
            # The run remembers this, or else a stranger could cost an agent its trust by giving it words to repeat.
            if step.breaks and not step.authored:
                of_answers = {each.id for each in self.constitution.prohibitions if "output" in each.applies_to}
                run.came_in_breaking |= of_answers.intersection(step.breaks)
        except Exception as error:
            return _failed(error)
        return None

    def restorer(self, run: RunState) -> Callable[[str], str]:
        """Return a function that turns the redacted pieces of one answer into those that the user sees."""
        facts = run.facts
        if not self.restores_answers:
            return str
        return AnswerRestorer(lambda name: facts.vault.get(name) if facts.find_own(Fact.TYPED, name) else None)

    def replay(self, step: Step, run: RunState) -> Verdict | None:
        """Record a step that has happened already, without checking it. A verdict says why it could not be read."""
        try:
            unreadable = self._scan(step, run)
        except Exception as error:
            unreadable = _failed(error)
        step.count_in(run)
        return unreadable or self.record(step, run)

    def _scan(self, step: Step, run: RunState) -> Verdict | None:
        """Read the step's content once, for all checks."""
        for check in self.bounds:
            if verdict := check(step, run):
                return verdict
        step.folder = run.folder
        # What an agent reads, it may write back, so that must be restored exactly.
        salt, vault = run.placeholder_salt or run.id, run.facts.vault
        if step.kind == "tool_call" and vault.count and not step.fixed:
            step.content = respelt(step.content, vault)
        step.scanned = self.scanner.scan(step.content, salt, vault, exact=not step.authored)
        drop_own_words(step, self.tracker.is_tool_result)
        if step.kind == "tool_call" and step.tool is not None:
            action_of, can_hold = partial(self.tracker.action, step, step.tool), not self.in_shadow(REVEAL_RULE)
            step.action, step.revealed = reveal(step, vault, action_of, can_hold=can_hold)
        step.breaks = prohibitions_broken(step, self.constitution)
        return needs_change(step)

    def _check(self, step: Step, run: RunState, shadow: list[Verdict]) -> Verdict | None:
        found: Iterable[Verdict | None] = self._verdicts(step, run)
        if step.kind == "tool_call" and step.is_answer:
            found = chain(found, self._verdicts(_as_output(step), run))
        reveals = [*self.reveal(step, run)]
        if reveals and not self.in_shadow(REVEAL_RULE):
            # One approval lifts every hold, so whichever is shown must say that real values go out.
            found = (_with_note(each, reveals[0].reason) for each in found)
        return self._most_severe(step, None, chain(found, reveals), shadow)

    def _verdicts(self, step: Step, run: RunState) -> Iterator[Verdict]:
        for check in self.checks:
            pause()
            if verdict := check(step, run):
                yield verdict
        yield from self.flow(step, run)

    def _most_severe(
        self, step: Step, so_far: Verdict | None, found: Iterable[Verdict | None], shadow: list[Verdict]
    ) -> Verdict | None:
        """Return the first denial, or else the first hold. A verdict in shadow mode is only added to `shadow`."""
        holds = []
        for each in found:
            pause()
            if each is None:
                continue
            verdict = with_values_hidden(each, step)
            if self.in_shadow(verdict.rule):
                if all(verdict.rule != noted.rule for noted in shadow):
                    shadow.append(verdict)
            elif verdict.action == "deny":
                return verdict
            else:
                holds.append(verdict)
        step.holds += tuple(holds)
        return so_far or next(iter(holds), None)


def _with_note(verdict: Verdict | None, note: str) -> Verdict | None:
    return replace(verdict, reason=f"{verdict.reason} {note}") if verdict and verdict.action == "hold" else verdict


def _as_output(step: Step) -> Step:
    """Return a tool call that delivers a structured answer as an output, so that it is checked as one too."""
    return replace(step, kind="output", tool=None, action=None, revealed=None)


def _failed(error: Exception) -> Verdict:
    if isinstance(error, GenieError):
        return Verdict("deny", error.rule or "limits.size", error.detail, error=type(error), blameless=True)
    if isinstance(error, OutOfTime):
        return Verdict("deny", "gate.timeout", "The checks took longer than gate.timeout_s.", blameless=True)
    log.error("a check failed, so the step is denied", exc_info=error)
    return Verdict("deny", "gate.error", f"A check failed with {type(error).__name__}.", blameless=True)
