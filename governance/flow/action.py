"""A tool call, taken apart into whom it is aimed at and what it carries."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct

from genie_mesh.governance.flow.fields import Field, fields_of
from genie_mesh.governance.flow.values import Value, addresses, name_parts, value_of
from genie_mesh.governance.flow.verbs import nouns_at, performed
from genie_mesh.governance.tool_labels import ToolLabels


class Unlisted(ToolLabels, frozen=True):
    """A tool that nobody labelled. Every address in its arguments is a target."""


UNLISTED = Unlisted(untrusted=True, effect="outbound")

_SENDERS = (["from"], ["sender"])
_LIST_BREAK = re.compile(r"[,;\n]")
_NAMED_ADDRESS = re.compile(r"""(?:[^\W\d_]|[ '"-]|\.(?![^\W\d_]{2})){0,80}<([^<>\s/]+@[^<>\s/]+)>""")


class Target(NamedTuple):
    value: Value
    argument: str
    nouns: frozenset[str]
    """What it is the id of, going by the names of the tool and the argument."""


class Action(Struct, frozen=True):
    tool: str
    labels: ToolLabels
    kinds: frozenset[str]
    targets: list[Target]
    payload: list[Field]
    """The arguments that are not targets."""
    fingerprint: str
    """Equal for calls of one tool with equal arguments."""

    @property
    def texts(self) -> list[str]:
        return [*(target.value.text for target in self.targets), *(field.text for field in self.payload)]


def action_of(tool: str, args: Any, labels: ToolLabels, fingerprint: str) -> Action:
    targets: list[Target] = []
    payload: list[Field] = []
    for field in fields_of(args, labels.targets):
        values = _targets_in(field, labels)
        targets += [Target(value, field.path, nouns_at(tool, field.name)) for value in values]
        if not field.marked and [value.text for value in values] != [field.text]:
            payload.append(field)
    return Action(tool, labels, performed(tool, labels.effect), targets, payload, fingerprint)


def _targets_in(field: Field, labels: ToolLabels) -> list[Value]:
    if isinstance(labels, Unlisted):
        return [*addresses(field.text)]
    if field.marked:
        return [*_values_in(field)]
    # An argument that is nothing but mail addresses is a recipient, even if the labels forgot `bcc`.
    if labels.effect == "outbound" and "@" in field.text and name_parts(field.name[-40:])[-1:] not in _SENDERS:
        values = [*_values_in(field)]
        return values if all(value.shape == "email" for value in values) else []
    return []


def _values_in(field: Field) -> Iterator[Value]:
    """`Ann <ann@corp.example>, bob@corp.example` is two targets, and nothing in it goes unchecked."""
    several = "@" in field.text and "://" not in field.text
    for piece in _LIST_BREAK.split(field.text) if several else [field.text]:
        if piece := piece.strip():
            named = _NAMED_ADDRESS.fullmatch(piece)
            yield value_of(named[1] if named else piece)
