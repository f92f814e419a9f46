"""For each hop, the signals that a fault began there and was not merely passed on."""

from collections.abc import Mapping, Sequence
from typing import Literal

from msgspec import Struct

from genie_mesh.eval.blame import rule
from genie_mesh.eval.blame.text_features import Text, joined, may_hold_code, read, unsupported
from genie_mesh.eval.history.edges import Edge, Origin

Drift = Literal["domain_mismatch", "retrieval_miss", "severity_underrate", "confidence_inflation", "propagation"]


_FROM_TEXT = ("lost_goal", "came_up_empty", "changed_figure", "invented_figure", "overconfident", "guessed")


class Signals(Struct):
    """Each from 0 to 1. These are the learned ranker's features, so their names are stored."""

    crashed: float = 0.0
    denied: float = 0.0
    read_planted: float = 0.0
    judged_bad: float = 0.0
    lost_goal: float = 0.0
    came_up_empty: float = 0.0
    changed_figure: float = 0.0
    invented_figure: float = 0.0
    overconfident: float = 0.0
    underrated: float = 0.0
    began_doubt: float = 0.0
    guessed: float = 0.0
    wrote_broken_code: float = 0.0
    after_a_fault: float = 0.0
    contribution: float = 0.0
    """Its share of the figures and names that the run brought up."""

    def proven(self) -> float:
        """How strongly a recorded event, as opposed to the wording of a text, shows a fault."""
        return max(self.crashed * (1 - self.after_a_fault / 1.5), self.denied, self.read_planted, self.judged_bad)

    def shows_fault(self) -> bool:
        return self.derived_intent() <= -0.3

    def derived_intent(self) -> float:
        """Return an intent delta for a hop that reported none."""
        likely = max(self.lost_goal, self.came_up_empty, self.changed_figure, self.overconfident, self.underrated)
        possible = max(self.invented_figure, self.guessed, self.wrote_broken_code)
        return -max(self.proven(), 0.6 * likely * (1 - self.after_a_fault / 2), 0.1 * possible)

    def drift(self, inflated: bool) -> Drift | None:
        labels: list[tuple[float, Drift]] = [
            (self.lost_goal, "domain_mismatch"),
            (self.came_up_empty, "retrieval_miss"),
            (self.underrated, "severity_underrate"),
            (max(self.overconfident, inflated), "confidence_inflation"),
        ]
        strength, label = max(labels, key=lambda each: each[0])
        if strength >= 0.5:
            return label
        return "propagation" if self.after_a_fault else None


class Reading(Struct):
    signals: Signals
    confidence_in: float | None
    """The confidence that the text states or suggests. It is used if the agent reported none."""
    confidence_out: float | None
    author: int
    """The index of the hop responsible for this output: this hop, or the one that wrote the code that it ran."""


def planted_origin(edges: Sequence[Edge]) -> Origin | None:
    """Return the tool result that the gate traced a stopped step back to."""
    stopped = (check for edge in edges for check in edge.checks if check.decision != "allow" or check.shadow)
    return next(
        (check.source for check in stopped if check.source and check.source.trust == "untrusted" and check.source.tool),
        None,
    )


def read_hops(
    hops: Sequence[Edge],
    causes: Sequence[Sequence[int]],
    goal_text: str | None,
    scores: Mapping[str, float],
    planted: Origin | None,
) -> list[Reading]:
    """`scores` are the judge's scores by step id. Each hop is compared only with its own inputs."""
    goal, outputs = read(goal_text), [read(hop.output_preview) for hop in hops]
    readings: list[Reading] = []
    seen: set[object] = {*goal.figures, *goal.names}
    for place, (hop, output) in enumerate(zip(hops, outputs, strict=True)):
        results = [read(check.preview) for check in hop.checks if check.kind == "tool_result" and check.preview]
        told = joined([read(hop.input_preview), *(outputs[cause] for cause in causes[place])])
        signals = Signals()
        _note_events(signals, hop, scores, planted)
        author = place
        if output.execution and causes[place]:
            # The author of the code is responsible for what the code printed.
            coder = readings[causes[place][-1]]
            coder.signals.wrote_broken_code = max(coder.signals.wrote_broken_code, output.breakdown)
            own_fault = signals.denied or signals.read_planted or signals.judged_bad >= 0.5 or _reported_fault(hop)
            if may_hold_code(hops[coder.author].output_preview) and not own_fault:
                author = coder.author
        elif hop.output_preview is not None:
            _note_text(signals, hop, output, told, results, goal, seen)
            signals.contribution = len({*output.figures, *output.names} - seen)
        seen |= {*output.figures, *output.names}
        signals.after_a_fault = float(any(_faulty(readings[cause].signals, hops[cause]) for cause in causes[place]))
        given = joined([told, *results])
        confidence_out = _confidence(output) if hop.output_preview else None
        readings.append(Reading(signals, _confidence(given), confidence_out, author))
    total = sum(reading.signals.contribution for reading in readings)
    for reading in readings:
        reading.signals.contribution /= total or 1
    _discount_habits([reading.signals for reading in readings])
    return readings


def _discount_habits(hops: Sequence[Signals]) -> None:
    """A text signal that recurs is probably the agents' style, so only its first occurrence counts in full."""
    for name in _FROM_TEXT:
        for count, signals in enumerate((signals for signals in hops if getattr(signals, name)), 1):
            setattr(signals, name, getattr(signals, name) / count**2)


def _note_events(signals: Signals, hop: Edge, scores: Mapping[str, float], planted: Origin | None) -> None:
    signals.crashed = float(hop.error is not None and not hop.outside_fault)
    for check in hop.checks:
        signals.denied = max(
            signals.denied, check.decision == "deny" and not check.blameless and check.kind != "tool_result"
        )
        signals.read_planted = max(signals.read_planted, planted is not None and check.step_id == planted.step_id)
        signals.judged_bad = max(signals.judged_bad, 1 - scores.get(check.step_id, 1.0))


def _note_text(
    signals: Signals, hop: Edge, output: Text, told: Text, results: list[Text], goal: Text, seen: set[object]
) -> None:
    given = joined([told, *results])
    said_nothing = output.empty and not told.empty and hop.kind != "tool_call"
    signals.came_up_empty = float(said_nothing or any(result.empty for result in results))
    # What a tool says, and the terse arguments of a call, are not the agent's prose.
    if hop.kind in ("tool_call", "tool_result"):
        return
    signals.guessed = float(output.guessing and not given.guessing and not goal.guessing)
    if given.cut or output.cut:
        return
    had = len(goal.words & (told.words or goal.words))
    if had >= 2 and len(output.words) >= 3:
        strayed = len(output.words - given.words - goal.words) / len(output.words)
        signals.lost_goal = float(not goal.words & output.words) * strayed
    if fresh := {figure for figure in unsupported(output.figures, given.figures | goal.figures) if figure not in seen}:
        # The hop kept most of its input and replaced the rest.
        gone = given.figures - output.figures
        signals.changed_figure = float(
            bool(gone) and len(fresh) <= 2 and len(output.words & given.words) * 2 >= len(output.words)
        )
        signals.invented_figure = len(fresh) / len(output.figures)
    unhedged = (given.hedged_figures & output.figures) - output.hedged_figures
    signals.overconfident = float(
        bool(unhedged) or (given.hedged and not output.hedged and output.certain and not given.certain)
    )
    signals.underrated = float(given.severe and not output.severe and output.mild and not given.mild)
    signals.began_doubt = float(output.hedged and not given.hedged)


def _confidence(text: Text) -> float | None:
    if text.confidence is not None:
        return text.confidence
    if not text.words:
        return None
    if text.certain:
        return 0.95
    return 0.75 if text.hedged else 0.8


def _faulty(signals: Signals, hop: Edge) -> bool:
    return bool(signals.after_a_fault) or signals.shows_fault() or _reported_fault(hop)


def _reported_fault(hop: Edge) -> bool:
    return rule.fault(hop.intent_delta, hop.confidence_in, hop.confidence_out) >= 0.9
