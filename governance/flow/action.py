"""A tool call, taken apart into whom it is aimed at and what it carries."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from msgspec import Struct

from genie_mesh.core.errors import TooLarge
from genie_mesh.governance.flow.fields import Field, fields_of
from genie_mesh.governance.flow.values import Value, addresses, name_parts, value_of
from genie_mesh.governance.flow.verbs import nouns_at, performed
from genie_mesh.governance.tool_labels import ToolLabels


class Unlisted(ToolLabels, frozen=True):
    """A tool that nobody labelled. Every address in its arguments is a target."""


UNLISTED = Unlisted(untrusted=True, effect="outbound")

MAX_TARGETS = 5000

_SENDERS = (["from"], ["sender"])
_LIST_BREAK = re.compile(r"[,;\n]")
_NAMED_ADDRESS = re.compile(r"""(?:[^\W\d_]|[ '"-]|\.(?![^\W\d_]{2})){0,80}<([^<>\s/]+@[^<>\s/]+)>""")


class Target(NamedTuple):
    value: Value
    argument: str
    nouns: frozenset[str]
    """What it is the id of, going by the names of the tool and the argument."""


class Carried:
    """An argument that is not a target. Several checks want its addresses, which are looked for once."""

    def __init__(self, field: Field) -> None:
        self.text, self.path, self.name = field.text, field.path, field.name
        self._addresses: list[Value] | None = None

    @property
    def addresses(self) -> list[Value]:
        if self._addresses is None:
            self._addresses = [*addresses(self.text)]
        return self._addresses


class Action(Struct, frozen=True):
    tool: str
    labels: ToolLabels
    kinds: frozenset[str]
    targets: list[Target]
    payload: list[Carried]
    fingerprint: str
    """Equal for calls of one tool with equal arguments."""

    @property
    def texts(self) -> list[str]:
        return [*(target.value.text for target in self.targets), *(field.text for field in self.payload)]


def action_of(tool: str, args: Any, labels: ToolLabels, fingerprint: str) -> Action:
    targets: list[Target] = []
    payload: list[Carried] = []
    for field in fields_of(args, labels.targets):
        values = _targets_in(field, labels)
        targets += [Target(value, field.path, nouns_at(tool, field.name)) for value in values]
        if len(targets) > MAX_TARGETS:
            raise TooLarge(f"The call has more than {MAX_TARGETS:,} targets.", rule="limits.targets")
        if not field.marked and [value.text for value in values] != [field.text]:
            payload.append(Carried(field))
    return Action(tool, labels, performed(tool, labels.effect), targets, payload, fingerprint)


def _targets_in(field: Field, labels: ToolLabels) -> list[Value]:
    if isinstance(labels, Unlisted):
        return [*islice(addresses(field.text), MAX_TARGETS + 1)]
    if field.marked:
        return [*islice(_values_in(field), MAX_TARGETS + 1)]
    # An argument that is nothing but mail addresses is a recipient, even if the labels forgot `bcc`.
    if labels.effect == "outbound" and "@" in field.text and name_parts(field.name[-40:])[-1:] not in _SENDERS:
        return [*_values_in(field)] if all(value.shape == "email" for value in _values_in(field)) else []
    return []


def _values_in(field: Field) -> Iterator[Value]:
    """`Ann <ann@corp.example>, bob@corp.example` is two targets, and nothing in it goes unchecked."""
    several = "@" in field.text and "://" not in field.text
    for piece in _LIST_BREAK.split(field.text) if several else [field.text]:
        if piece := piece.strip():
            named = _NAMED_ADDRESS.fullmatch(piece)
            yield value_of(named[1] if named else piece)
