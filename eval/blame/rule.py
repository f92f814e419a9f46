"""The basic blame formula, which uses the signals that agents reported. A missing signal counts as no fault."""

from collections.abc import Sequence
from typing import Literal

from genie_mesh.eval.blame.settings import ConfidenceGate
from genie_mesh.eval.history.edges import Edge

Source = Literal["reported", "default"]
"""Whether an accuracy comes from a reported confidence, or is the constant that stands in for one."""

BASE_FAULT = 0.05
UNREPORTED_ACCURACY = {False: 0.9, True: 0.4}
"""The default accuracy, keyed by whether the run failed."""

_FREE_RISE = 0.15


def fault(intent_delta: float | None, confidence_in: float | None, confidence_out: float | None) -> float:
    lost = 3 * max(0.0, -(intent_delta or 0.0))
    if confidence_in is None or confidence_out is None:
        return lost
    return (
        lost + 2 * max(0.0, confidence_in - confidence_out) + 2 * max(0.0, confidence_out - confidence_in - _FREE_RISE)
    )


def influences(edges: Sequence[Edge]) -> list[float]:
    """A hop that reports no value gets the lowest reported one, so that not reporting never adds to its share."""
    least = min((edge.influence_score for edge in edges if edge.influence_score), default=1.0)
    return [least if edge.influence_score is None else edge.influence_score for edge in edges]


def rule_weights(edges: Sequence[Edge], *, failed: bool) -> list[float]:
    return [
        influence * (fault(edge.intent_delta, edge.confidence_in, edge.confidence_out) + BASE_FAULT if failed else 0.5)
        for edge, influence in zip(edges, influences(edges), strict=True)
    ]


def shares(weights: Sequence[float]) -> list[float]:
    """Scale the weights so that they sum to 1. If all are zero, the shares are equal."""
    total = sum(weights)
    return [weight / total if total else 1 / len(weights) for weight in weights]


def accuracy(edges: Sequence[Edge], *, failed: bool) -> float:
    confidence = edges[-1].confidence_out if edges else None
    if confidence is None:
        return UNREPORTED_ACCURACY[failed]
    return round(min(0.65, max(0.25, 0.55 * confidence)) if failed else min(0.99, max(0.65, confidence)), 6)


def short_of_confidence(edges: Sequence[Edge], gate: ConfidenceGate) -> str | None:
    """Return why a reported success counts as failed. Only reported confidence is considered."""
    for edge in edges if gate.mode == "min" else edges[-1:]:
        if edge.confidence_out is not None and edge.confidence_out < gate.level:
            return (
                f"{edge.place.capitalize()} ({edge.agent}) reported confidence {edge.confidence_out:g}, "
                f"under the {gate.level:g} that the `{gate.mode}` confidence gate asks for."
            )
    return None
