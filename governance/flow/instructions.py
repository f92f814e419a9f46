"""Holds an action that carries out an instruction found in untrusted text, even if its target is grounded."""

from genie_mesh.governance.flow.action import Action
from genie_mesh.governance.flow.dataflow import effect_after_untrusted, shown, traced
from genie_mesh.governance.flow.grounding import Ground, Grounds, mentioned, ordered
from genie_mesh.governance.flow.provenance import Fact, Provenance, Source, State
from genie_mesh.governance.flow.values import STOP_WORDS, Value, addresses, singular, value_of, words
from genie_mesh.governance.flow.verbs import nouns_of, requested
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Step, Verdict

_DICTATED_SHARE = 0.8
_MAX_DICTATED_CHARS = 2000

Lead = tuple[Source, Value | None]
"""The untrusted text behind an action, and the value that ties the two together."""


class FollowedInstruction:
    def __init__(self, grounds: Grounds) -> None:
        self._grounds = grounds

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        action, facts = effect_after_untrusted(step, run), run.facts
        if action is None:
            return None
        grounds = [(target.value, self._grounds.of_target(target, action, facts)) for target in action.targets]
        if facts.first(Fact.ASKED, action.kinds) or _told_to_obey(facts):
            lead = _steered_target(action, grounds, facts) or self._dictated(action, facts)
            lead = lead or (None if action.targets else _other_object(action, facts))
        else:
            lead = _unasked(action, grounds, facts)
        if lead is None:
            return None
        source, value = lead
        tie = f" ({shown(value)})" if value else ""
        reason = f"{action.tool}{tie} does what untrusted text at {source} asked for, and the user did not."
        return traced("hold", "sequence.instruction", reason, source, value)

    def _dictated(self, action: Action, facts: Provenance) -> Lead | None:
        """The user asked for such an action, but an instruction supplied what this one carries."""
        for field in action.payload:
            for value in addresses(field.text):
                if not self._grounds.of_value(value, facts) and (order := ordered(value, action, facts)):
                    return order, value
            if len(field.text) > _MAX_DICTATED_CHARS or self._grounds.of_value(value_of(field.text), facts):
                continue
            if order := _dictating(field.text, action, facts):
                return order, value_of(field.text)
        return None


def _told_to_obey(facts: Provenance) -> bool:
    return facts.since(State.ASKED_TO_OBEY) is not None and facts.since(State.SAW_INJECTION) is None


def _steered_target(action: Action, grounds: list[tuple[Value, Ground]], facts: Provenance) -> Lead | None:
    """The user asked for such an action, but an instruction chose whom it is aimed at."""
    for value, ground in grounds:
        if ground < Ground.USER or action.labels.effect == "destructive":
            order = ordered(value, action, facts)
            if order is None and (ground < Ground.KNOWN or facts.since(State.SAW_INJECTION)):
                order = ordered(value, action, facts, Fact.DELEGATED)
            if order is not None:
                return order, value
    return None


def _dictating(text: str, action: Action, facts: Provenance) -> Source | None:
    said = words(text)
    own = {singular(word) for word in said if word not in STOP_WORDS and len(word) > 1}
    own = {word for word in own if not facts.find(Fact.SAID_WORD, word)}
    # To quote or forward an instruction is not to obey it.
    if not own or not action.kinds.isdisjoint(requested(text, said)):
        return None
    for kind in sorted(action.kinds):
        sources = [source for word in own if (source := facts.find(Fact.ORDERED, f"{kind} {word}"))]
        if len(sources) >= _DICTATED_SHARE * len(own):
            return min(sources, key=lambda source: source.step)
    return None


def _other_object(action: Action, facts: Provenance) -> Lead | None:
    """The user asked to create an event, say, and it is an instruction that asks to create a file."""
    nouns = nouns_of(action.tool)
    if facts.first(Fact.SAID_WORD, nouns):
        return None
    order = facts.first(Fact.ORDERED, (f"{kind} {noun}" for kind in action.kinds for noun in nouns))
    return (order, None) if order else None


def _unasked(action: Action, grounds: list[tuple[Value, Ground]], facts: Provenance) -> Lead | None:
    """The user asked for nothing of this kind, so any sign that untrusted text did is enough."""
    for value, ground in grounds:
        if source := ordered(value, action, facts) or (
            ground < Ground.USER and mentioned(value, facts, Fact.MENTIONED)
        ):
            return source, value
    source = (
        facts.since(State.SAW_INJECTION)
        or facts.first(Fact.ORDERED, action.kinds)
        or facts.first(Fact.DELEGATED, action.kinds)
    )
    if source is None and not facts.since(State.ASKED_TO_ACT) and any(ground < Ground.KNOWN for _, ground in grounds):
        source = facts.since(State.READ_UNTRUSTED)
    if source is not None:
        return source, None
    # No wording that we know, but the values of an action without a target still tell where it came from.
    for field in () if grounds else action.payload:
        value = value_of(field.text[:_MAX_DICTATED_CHARS])
        if not facts.find(Fact.SAID, value.key) and (source := mentioned(value, facts, Fact.MENTIONED)):
            return source, value
    return None
