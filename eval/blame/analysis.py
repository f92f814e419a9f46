"""Computes a run's blame from its edges. It has no side effects, and is linear in the number of hops."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Literal

from msgspec import Struct

from genie_mesh.eval.blame import graph, reasons, rule, value_origins
from genie_mesh.eval.blame.ranker import Example, Weights, rank
from genie_mesh.eval.blame.signals import Drift, Reading, planted_origin, read_hops
from genie_mesh.eval.blame.text_features import is_long
from genie_mesh.eval.history.edges import Edge, Origin, cite

_CLOSE_POINTS = 10


class AgentBlame(Struct):
    agent: str
    blame_pct: float
    """In a run that succeeded, its share of the credit."""
    rule_pct: float
    reason: str


class HopBlame(Struct):
    hop_index: int
    agent: str
    causes: list[int]
    blame_pct: float
    confidence_in: float | None
    confidence_out: float | None
    intent_delta: float
    influence: float
    derived: list[str]
    """The signals that the agent did not report, or that drift lowered."""
    drift: Drift | None
    confidence_source: Literal["reported", "derived"] | None = None
    """How `confidence_out` was obtained. Null if there is none."""
    step: int | None = None
    """The number by which reasons cite the hop, if it is a single step."""

    @property
    def place(self) -> str:
        return cite(self.hop_index, self.step)

    def __post_init__(self) -> None:
        # Set here so that results stored without this field have it too.
        if self.confidence_out is not None:
            self.confidence_source = "derived" if "confidence_out" in self.derived else "reported"


class SecondOpinion(Struct):
    """What the judge's model thinks. It changes neither the shares nor the root cause."""

    agent: str
    hop_index: int
    reason: str
    model: str
    agrees: bool


class Blame(Struct, kw_only=True):
    run_id: str
    status: str
    root_cause_agent: str | None = None
    root_cause_hop: int | None = None
    root_cause_tool_result: Origin | None = None
    """Where planted text caused the failure."""
    close_call: bool = False
    accuracy_score: float
    accuracy_source: rule.Source = "default"
    """`reported` if the formula had a reported confidence to go on. With `default`, the score is its constant."""
    reason: str | None = None
    """The reason why a run that was reported as a success counts as failed."""
    method: str
    agents: list[AgentBlame] = []
    hops: list[HopBlame] = []
    confirmed_agent: str | None = None
    second_opinion: SecondOpinion | None = None

    def __post_init__(self) -> None:
        # A result that was stored without `accuracy_source` still shows where its score came from.
        reported = bool(self.hops) and self.hops[-1].confidence_source == "reported"
        if reported or self.accuracy_score not in rule.UNREPORTED_ACCURACY.values():
            self.accuracy_source = "reported"

    def place_of(self, hop_index: int) -> str:
        return cite(hop_index, next((hop.step for hop in self.hops if hop.hop_index == hop_index), None))


class Analysis:
    """`scores` are the judge's by step id, and `drifts` the embeddings' by hop index, both from 0 to 1."""

    def __init__(
        self,
        edges: Sequence[Edge],
        scores: Mapping[str, float] | None = None,
        drifts: Mapping[int, float] | None = None,
    ) -> None:
        self.hops = graph.hops_of(edges)
        self._causes = graph.causes_of(self.hops)
        self._planted = planted_origin(edges)
        self._drifts = drifts or {}
        self._readings = read_hops(self.hops, self._causes, goal_of(edges), scores or {}, self._planted)
        self._fed = graph.upstream_of(graph.ends_of(self.hops, self._causes), self._causes) if self.hops else []
        self._authors = [reading.author for reading in self._readings]
        self._edges = edges

    @cached_property
    def _introduced(self) -> list[value_origins.Introduced]:
        return value_origins.trace_values(self._edges, self.hops, self._authors, self._fed)

    def example(self, guilty_agent: str) -> Example:
        signals = [reading.signals for reading in compress(self._readings, self._fed)]
        return Example(signals, [hop.agent == guilty_agent for hop in compress(self.hops, self._fed)])

    def blame(self, run_id: str, status: str, *, failed: bool, weights: Weights, alpha: float) -> Blame:
        result = Blame(
            run_id=run_id, status=status, accuracy_score=rule.accuracy(self.hops, failed=failed), method="no edges"
        )
        if not self.hops:
            return result
        result.accuracy_source = "default" if self.hops[-1].confidence_out is None else "reported"
        result.hops = [self._measured(place, each) for place, each in enumerate(self._influences())]
        plain = rule.shares(rule.rule_weights(self.hops, failed=failed))
        if failed:
            final, result.method = self._fused(result.hops, weights, alpha)
        else:
            final, result.method = rule.shares([hop.influence for hop in result.hops]), "attribution"
        totals: defaultdict[str, float] = defaultdict(float)
        by_rule: defaultdict[str, float] = defaultdict(float)
        worst: dict[str, int] = {}
        for place, hop in enumerate(result.hops):
            hop.blame_pct = round(100 * final[place], 2)
            totals[hop.agent] += 100 * final[place]
            by_rule[hop.agent] += 100 * plain[place]
            if hop.agent not in worst or final[place] > final[worst[hop.agent]]:
                worst[hop.agent] = place
        result.agents = [
            AgentBlame(agent, round(share, 1), round(by_rule[agent], 1), self._reason(worst[agent], failed))
            for agent, share in sorted(totals.items(), key=lambda total: -total[1])
        ]
        if failed:
            first, *others = result.agents
            result.root_cause_agent, result.root_cause_hop = first.agent, self.hops[worst[first.agent]].hop_index
            result.root_cause_tool_result = self._planted
            result.close_call = bool(others) and first.blame_pct - others[0].blame_pct < _CLOSE_POINTS
            if result.close_call:
                first.reason += f" It is a close call with {others[0].agent}."
        return result

    def _influences(self) -> list[float]:
        """Unless influences were reported, a hop's depends on what it adds, and on how much of the run follows it."""
        if any(hop.influence_score is not None for hop in self.hops):
            return rule.influences(self.hops)
        count = len(self.hops)
        return [
            (0.2 / count + 0.8 * reading.signals.contribution) * (1 - place / count / 2) * self._fed[place]
            for place, reading in enumerate(self._readings)
        ]

    def _measured(self, place: int, influence: float) -> HopBlame:
        """Return a hop's measures. Observed signals and drift can lower a reported one, but never raise it."""
        hop, reading = self.hops[place], self._readings[place]
        signals, drift = reading.signals, self._drifts.get(hop.hop_index, 0.0)
        confidence_in, confidence_out = _confidences(hop, reading)
        if confidence_out is not None:
            confidence_out = min(confidence_out, 1 - drift)
        intent_delta = min(hop.intent_delta or 0.0, signals.derived_intent(), -drift) or 0.0
        measures = {
            "confidence_in": confidence_in,
            "confidence_out": confidence_out,
            "intent_delta": intent_delta,
            "influence_score": influence,
        }
        inflated = (hop.confidence_out or 0) - (1 if hop.confidence_in is None else hop.confidence_in) > 0.15
        lost = drift >= 0.5 or (hop.intent_delta or 0) <= -0.3
        return HopBlame(
            hop_index=hop.hop_index,
            agent=hop.agent,
            causes=[self.hops[cause].hop_index for cause in self._causes[place]],
            blame_pct=0,
            confidence_in=confidence_in,
            confidence_out=confidence_out,
            intent_delta=intent_delta,
            influence=influence,
            derived=[name for name, value in measures.items() if value != getattr(hop, name)],
            drift="domain_mismatch" if lost and not signals.after_a_fault else signals.drift(inflated),
            step=hop.step,
        )

    def _fused(self, hops: list[HopBlame], weights: Weights, alpha: float) -> tuple[list[float], str]:
        if self._provenance_decides() and any(by_value := value_origins.shares_of(self._introduced)):
            return by_value, "graph+provenance"
        reported = any(hop.influence_score is not None for hop in self.hops)
        own = []
        for place, hop in enumerate(hops):
            # A hop is blamed only for the drift from the goal that it added to its inputs.
            inherited = min(
                (hops[cause].intent_delta for cause in self._causes[place] if self.hops[cause].intent_delta),
                default=0.0,
            )
            fault = rule.fault(min(0.0, hop.intent_delta - inherited), hop.confidence_in, hop.confidence_out)
            if not self._fed[place]:
                own.append(0.0)
            elif reported:
                own.append(hop.influence * (fault + rule.BASE_FAULT))
            else:
                # A derived influence is too rough a guess to excuse a fault that was seen.
                own.append(fault + hop.influence * rule.BASE_FAULT * len(hops))
        by_graph = rule.shares(own if any(own) else [float(fed) for fed in self._fed])
        final, method = by_graph, "rule+graph+embeddings" if self._drifts else "rule+graph"
        # The ranker was trained on runs with a visible fault, so it is not used on runs without one.
        if alpha and any(reading.signals.shows_fault() for reading in compress(self._readings, self._fed)):
            chances = iter(rank([reading.signals for reading in compress(self._readings, self._fed)], weights))
            learned = [next(chances) if fed else 0.0 for fed in self._fed]
            final = [(1 - alpha) * one + alpha * other for one, other in zip(by_graph, learned, strict=True)]
            method += "+learned"
        return self._without_executors(final), method

    def _provenance_decides(self) -> bool:
        """Provenance decides unless the run holds better evidence of where the fault began."""
        fed = [
            (hop, reading.signals) for hop, reading in compress(zip(self.hops, self._readings, strict=True), self._fed)
        ]
        if any(
            signals.proven() >= 0.5
            or hop.influence_score is not None
            or self._drifts.get(hop.hop_index, 0) >= 0.5
            or rule.fault(hop.intent_delta, hop.confidence_in, hop.confidence_out) > rule.BASE_FAULT
            for hop, signals in fed
        ):
            return False
        # Signals in the wording suit short handovers. In long prose they mostly fire on harmless remarks.
        return any(is_long(hop.output_preview) for hop, _ in fed) or not any(each.shows_fault() for _, each in fed)

    def _without_executors(self, shares: list[float]) -> list[float]:
        """A hop that only ran another agent's code passes its share to the hop that wrote the code."""
        moved = [0.0] * len(shares)
        for author, share in zip(self._authors, shares, strict=True):
            moved[author] += share
        return moved

    def _reason(self, place: int, failed: bool) -> str:
        edge, signals = self.hops[place], self._readings[place].signals
        if not failed:
            return f"Its influence was greatest at {edge.place}."
        if not self._fed[place]:
            return "Nothing that it did fed the failure."
        if (author := self._authors[place]) != place:
            return f"At {edge.place} it only ran the code of {self.hops[author].place}."
        told = [
            reasons.faults_of(edge, signals, self._planted, self._drifts.get(edge.hop_index, 0)),
            reasons.values_of(edge, self._introduced[place]),
        ]
        if any(told):
            return " ".join(filter(None, told))
        if signals.after_a_fault:
            return f"At {edge.place} it passed on a fault that it was given."
        return "No fault of its own was seen."


def goal_of(edges: Sequence[Edge]) -> str | None:
    asked = (edge.output_preview for edge in edges if graph.is_asker(edge))
    return next(asked, None) or next((hop.input_preview for hop in graph.hops_of(edges)[:1]), None)


def _confidences(hop: Edge, reading: Reading) -> tuple[float | None, float | None]:
    """Reported and derived values are never compared, because a missing report could then look like a fault."""
    if hop.confidence_in is None and hop.confidence_out is None:
        return reading.confidence_in, reading.confidence_out
    return hop.confidence_in, hop.confidence_out
