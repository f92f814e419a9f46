"""Gives every call its labels: those that the operator wrote, or else those that a draft of the tool would have."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import re2
from msgspec.structs import replace

from genie_mesh.core.errors import TooLarge
from genie_mesh.governance.labels import sql
from genie_mesh.governance.labels.actions import doing_of, takes_sql
from genie_mesh.governance.labels.arguments import arguments_of
from genie_mesh.governance.labels.definition import ToolDefinition
from genie_mesh.governance.labels.draft import delivers_an_answer, draft
from genie_mesh.governance.model.labels import InferredLabels, ToolLabels, target_arguments
from genie_mesh.governance.parsing.fields import Field, fields_of
from genie_mesh.governance.parsing.values import addresses, value_of
from genie_mesh.governance.parsing.words import name_parts

_MAX_DESCRIPTION_CHARS = 1000
_MAX_ARGUMENT_NAMES = 1000
_MAX_ADDRESS_CHARS = 2000
_FORMATS = {"url": "uri", "email": "email", "account": "account"}
_SENDERS = (["from"], ["sender"])
# A comment, a quoted name, or the name before `<`. A name starts at a separator, which keeps the search linear.
_AROUND_AN_ADDRESS = re.compile(r'\([^()]*\)|"[^"]*"|(?<![^<>,;\n)"])[^<>,;\n]{1,80}(?=<)')
_MAX_WORDS_BESIDE_AN_ADDRESS = 2
_IGNORED = r"(?:[\s,\x{feff}]|#[^\n\r]*[\n\r])*"
_GRAPHQL_MUTATION = re2.compile(rf"\bmutation{_IGNORED}\w*{_IGNORED}[({{@]")

_Shape = tuple[tuple[str, str], ...]
"""The name of each argument of a call, with the JSON Schema format of its value."""


class Tools:
    def __init__(self, labels: Mapping[str, ToolLabels], origins: Mapping[str, str]) -> None:
        """`origins` names the MCP server of each tool, and may change."""
        self._labels = labels
        self._origins = origins

    def labels(self, tool: str, description: str = "", args: Any = None) -> ToolLabels:
        """Without `args`, only the labels about the tool's result are complete."""
        origin = self._origins.get(tool)
        # A server could give any tool the name of an answer, so its tools are never taken for one.
        is_answer = origin is None and delivers_an_answer(tool)
        if (labels := self._labels.get(tool)) is None:
            if is_answer:
                return ToolLabels(untrusted=True, output=True)
            labels = _inferred(tool, description[:_MAX_DESCRIPTION_CHARS], [*fields_of(args)])
        elif is_answer and labels.effect is None:
            return replace(labels, output=True)
        elif labels.targets and not any(field.marked for field in fields_of(args, target_arguments(labels))):
            # The labels may be misspelt, or the tool may have changed.
            drafted = _inferred(tool, description[:_MAX_DESCRIPTION_CHARS], [*fields_of(args)])
            labels = replace(labels, targets=(*labels.targets, *drafted.targets))
        if labels.effect == "outbound" and not labels.command and (forgotten := _recipient_arguments(args, labels)):
            labels = replace(labels, targets=(*labels.targets, *forgotten))
        return replace(labels, origin=origin) if origin and not labels.origin else labels


def _recipient_arguments(args: Any, labels: ToolLabels) -> set[str]:
    """An argument that is a list of mail addresses names recipients, even if the labels forgot `bcc`."""
    return {
        field.name
        for field in fields_of(args, target_arguments(labels))
        if not field.marked and _is_address_list(field.text) and name_parts(field.name)[-1:] not in _SENDERS
    }


def _is_address_list(text: str) -> bool:
    if "@" not in text:
        return False
    bare = _AROUND_AN_ADDRESS.sub(" ", text)
    count = sum(value.shape == "email" for value in addresses(bare))
    if not count and " " not in bare.strip():
        count = bare.count("@")
    return count > 0 and len(bare.split()) <= count + _MAX_WORDS_BESIDE_AN_ADDRESS and "://" not in bare


def _inferred(tool: str, description: str, fields: list[Field]) -> InferredLabels:
    formats: dict[str, str] = {}
    for field in fields:
        is_short = len(field.text) <= _MAX_ADDRESS_CHARS and len(field.text.split(maxsplit=9)) < 10
        form = _FORMATS.get(value_of(field.text).shape, "") if is_short else ""
        formats[field.name] = "uri" if form == "uri" else formats.get(field.name) or form
    if len(formats) > _MAX_ARGUMENT_NAMES:
        raise TooLarge(f"A tool with no labels may get {_MAX_ARGUMENT_NAMES:,} named arguments.", rule="limits.targets")
    labels, statements, queries = _drafted(tool, description, tuple(sorted(formats.items())))
    writing = {
        field.name
        for field in fields
        if (field.name in statements and not sql.only_reads(field.text))
        or (field.name in queries and (_GRAPHQL_MUTATION.search(field.text) or sql.writes(field.text)))
    }
    return replace(labels, effect="destructive", targets=(*labels.targets, *sorted(writing))) if writing else labels


@lru_cache(maxsize=1024)
def _drafted(tool: str, description: str, shape: _Shape) -> tuple[InferredLabels, frozenset[str], frozenset[str]]:
    """Return the labels of a call whose statements only read, its arguments that are SQL, and those that may be."""
    definition = _definition(tool, description, shape)
    arguments = arguments_of(definition.parameters)
    statements = frozenset(each.name for each in arguments if takes_sql(definition, each))
    queries = frozenset(each.name for each in arguments if each.head in ("query", "q")) - statements
    if statements:
        definition = _definition(tool, description, tuple(pair for pair in shape if pair[0] not in statements))
        if doing_of(definition, ()).kind in ("run", "unknown"):
            definition = replace(definition, name="query", description="")
    drafted, kind = draft(definition).labels, doing_of(definition, arguments_of(definition.parameters)).kind
    # Nobody has checked the draft, so it trusts no result, reveals no secret and makes no tool an answer.
    effect: Any = "outbound" if drafted.get("effect") == "write" or drafted.get("output") else drafted.get("effect")
    labels = InferredLabels(
        untrusted=True,
        sensitive=drafted.get("sensitive", False),
        effect=effect,
        targets=tuple(drafted.get("targets", ())),
        command=drafted.get("command"),
        kind="send" if kind == "write" and drafted.get("effect") != "write" else kind,
    )
    return labels, statements, queries


def _definition(tool: str, description: str, shape: _Shape) -> ToolDefinition:
    return ToolDefinition(tool, description, {"properties": {name: {"format": form} for name, form in shape}})
