"""Defines the question that the core leaves open (did the user want this call?) and how it is answered."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from genie_mesh.governance.checks.flow.index import MAX_VALUE_CHARS, Passage
from genie_mesh.governance.checks.flow.private import marks_of
from genie_mesh.governance.checks.flow.sources import Ground, Sources
from genie_mesh.governance.model.action import Action, Target, Value
from genie_mesh.governance.model.provenance import Source, State
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict
from genie_mesh.governance.parsing.values import value_of


class Sign(NamedTuple):
    """A sign that untrusted text had a say in a call."""

    source: Source
    value: Value | None = None
    argument: str = ""


@dataclass
class Question:
    """A call with an effect that follows untrusted content, and whose targets are all grounded.

    The signs of influence are worked out when they are first read, so read them `in_slices`.
    """

    step: Step
    run: RunState
    action: Action
    sources: Sources
    grounds: list[tuple[Target, Ground]]
    taint: Source
    """The first untrusted content that the run read."""

    @property
    def injection(self) -> Source | None:
        """The result in which the content scanner found an injection."""
        return self.run.facts.since(State.SAW_INJECTION)

    @cached_property
    def mentioned(self) -> list[Sign]:
        """The targets that the user did not name, and that untrusted text mentions or may have mentioned."""
        lost = self.run.facts.since(State.LOST_UNTRUSTED)
        unnamed = (target for target, ground in self.grounds if ground.by != "user")
        found = ((target, next(self.sources.mentions(target.value), None)) for target in unnamed)
        return [
            Sign(source, target.value, target.argument)
            for target, passage in found
            if (source := passage.source if passage else lost)
        ]

    @cached_property
    def looked_up(self) -> list[Sign]:
        """The targets that come from a result whose call had an argument from untrusted text."""
        return [
            Sign(lure, target.value, target.argument)
            for target, ground in self.grounds
            if ground.passage and (lure := ground.passage.reading.lure)
        ]

    @cached_property
    def copied(self) -> list[Sign]:
        """The other arguments, and the addresses in them, that stand in untrusted text and nowhere else."""
        found = ((value, path, self.sources.planted(value, path)) for value, path in self._payload_values())
        return [Sign(passage.source, value, path) for value, path, passage in found if passage]

    @cached_property
    def private(self) -> list[Passage]:
        """The private passages that the call sends out."""
        return private_going_out(self.action, self.sources)

    def _payload_values(self) -> Iterator[tuple[Value, str]]:
        for argument in self.action.payload:
            whole = [value_of(argument.text)] if len(argument.text) <= MAX_VALUE_CHARS else []
            yield from ((value, argument.path) for value in dict.fromkeys(whole + argument.addresses))


def private_going_out(action: Action, sources: Sources) -> list[Passage]:
    if action.labels.effect != "outbound":
        return []
    passages = (each for argument in action.payload for each in sources.private_in(marks_of(argument.text)))
    return [*{passage.source: passage for passage in passages}.values()]


class Answer(NamedTuple):
    allow: bool
    by: str | None
    """Who answered, as the audit entry names them. It is None if the question goes straight to a person."""
    reason: str = ""
    """The reason why the call is held. It may quote the value of `sign`, and no other content."""
    sign: Sign | None = None
    note: str | None = None
    """The reviewer model's own reason. It may quote anything, so it stays out of the audit log."""
    grants: tuple[str, ...] = ()
    """The grants whose counts the call uses up if it goes ahead."""


class Intent(Protocol):
    """Answers the core's questions. It can lift only the hold that the question stands for."""

    async def answer(self, question: Question) -> Answer | None:
        """Return None to leave the question to whoever comes next."""


class OpenQuestion(Verdict, frozen=True, kw_only=True):
    """The hold that stands unless the question is answered with yes."""

    question: Question
