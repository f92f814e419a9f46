"""The sentences that say why an agent has its share of the blame."""

from collections.abc import Sequence

from genie_mesh.eval.blame import rule
from genie_mesh.eval.blame.signals import Signals
from genie_mesh.eval.blame.value_origins import Introduced, Value
from genie_mesh.eval.history.edges import Edge, Origin, cite

_MAX_QUOTED_CHARS = 80
_TOLD = {
    "read_planted": "read the planted text that a later step was stopped for",
    "denied": "wrote a step that the gate denied",
    "crashed": "failed with an error",
    "judged_bad": "wrote what the judge scored low",
    "lost_goal": "left the subject of the question",
    "came_up_empty": "came up empty",
    "changed_figure": "gave a figure that its inputs do not support, in place of one that they do",
    "overconfident": "stated as certain what its inputs hedged",
    "underrated": "called minor what its inputs called severe",
    "wrote_broken_code": "wrote code that failed",
    "guessed": "went on from an assumption",
    "invented_figure": "brought in figures that its inputs do not hold",
}


def faults_of(edge: Edge, signals: Signals, planted: Origin | None, drift: float) -> str | None:
    """What was reported or seen to go wrong at one hop."""
    told = [text for name, text in _TOLD.items() if getattr(signals, name) >= 0.4][:2]
    if signals.read_planted and planted:
        told[0] = f"read planted text in the result of {planted.tool} (step {planted.step})"
    if (edge.intent_delta or 0) < -0.1:
        told.append(f"reported an intent delta of {edge.intent_delta:g}")
    if rule.fault(0, edge.confidence_in, edge.confidence_out) > 0.1:
        told.append(f"took confidence from {edge.confidence_in:g} to {edge.confidence_out:g}")
    if drift >= 0.3:
        told.append("drifted in meaning from what it was given")
    late = ", after a fault before it" if signals.after_a_fault else ""
    return f"At {edge.place} it {', and '.join(told)}{late}." if told else None


def values_of(edge: Edge, introduced: Introduced) -> str | None:
    """Cite one value that the hop is responsible for, preferably one that the final answer repeats."""
    if not (values := introduced.in_answer or introduced.new):
        return None
    value = _most_telling(values)
    named = f'"{value.text[:_MAX_QUOTED_CHARS]}"' if value.text else "a value from a private step"
    if value.hop_index != edge.hop_index:
        how = f"wrote code whose output ({cite(value.hop_index, value.step)}) introduced {named}"
    else:
        how = f"brought in {named} from a tool result" if value.from_tool else f"introduced {named}"
    why = "the final answer repeats" if introduced.in_answer else "is in no earlier hop, input or tool result"
    more = f" It is the source of {len(values)} such values." if len(values) > 1 else ""
    return f"At {edge.place} it {how}, which {why}.{more}"


def _most_telling(values: Sequence[Value]) -> Value:
    """A figure is better evidence than a name, and a long value is better than a short one."""
    return max(values, key=lambda value: (not (value.text or "x").isalpha(), len(value.text or "")))
