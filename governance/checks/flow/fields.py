"""Walks a value down to its scalars, also through JSON, YAML or a Python `repr` that sits in a string."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

import msgspec

from genie_mesh.core.json_value import as_text
from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.checks.flow import structured
from genie_mesh.governance.checks.flow.values import scalar_text

_MAX_NAME_CHARS = 80
_MAX_ENCODINGS = 4
_MAX_BLOCKS = 16
_STARTS_A_STRING = re.compile(r'\s*"')
_KEY = re.compile(r"\w+")


class Field(NamedTuple):
    text: str
    path: str
    name: str
    """The nearest key above it; empty if there is none."""
    marked: bool
    """It lies under one of the keys that were asked for."""
    record: dict[str, Any] | None
    """The object that holds it."""


class _Forged(Exception):
    """A text has labelled fields, but its structure cannot be relied on."""


def fields_of(value: Any, marks: tuple[str, ...] = ()) -> Iterator[Field]:
    """Walk a call's arguments, or the user's input."""
    return _walk(value, marks.__contains__, lambda text, _: _json(text, _keeping_repeats))


def plain_fields_of(value: Any, marks: tuple[str, ...]) -> Iterator[Field]:
    """Walk a call's arguments, and leave each string whole."""
    return _walk(value, marks.__contains__, lambda text, _: text)


def result_fields(value: Any, untrusted: bool | tuple[str, ...]) -> list[Field]:
    """Walk a tool's result. A field is marked if it is untrusted."""
    value = _each_block(_unquoted, _without_copy(value))
    if untrusted is True:
        fields = [*fields_of(_each_block(_as_records, value))]
        fields = fields or [Field(key, "", "", True, None) for key in _sentence_keys(value)]
        return [field._replace(marked=True) for field in paced(fields)]
    marks = frozenset(mark.lower() for mark in untrusted or ())
    try:
        fields = [*_walk(value, lambda key: key.lower() in marks, partial(_parsed, marks))]
    except _Forged:
        return result_fields(value, True)
    # Text outside any field has no name that a label could have cleared.
    return [field._replace(marked=True) if marks and not field.name else field for field in paced(fields)]


def _sentence_keys(value: Any) -> list[str]:
    """A result with no values can still give an order in a key, as `{"mail_it_to_bob": null}` does."""
    return [key for key in _KEY.findall(as_text(value)) if key.count("_") > 2 or not key.isascii()]


def leading_fields(value: Any, untrusted: bool | tuple[str, ...]) -> list[Field]:
    """Return the first field of a result and the first marked one. Only labels for fields need the whole walk."""
    if untrusted is True:
        records = _each_block(_as_records, _each_block(_unquoted, value))
        first = [field._replace(marked=True) for field in islice(fields_of(records), 1)]
        return first or result_fields(value, True)[:1]
    if not untrusted:
        return [*islice(_walk(_each_block(_unquoted, value), lambda _: False, partial(_parsed, frozenset())), 1)]
    fields = result_fields(value, untrusted)
    return [*fields[:1], *islice((field for field in fields if field.marked), 1)]


def _without_copy(result: Any) -> Any:
    """MCP repeats a result's text blocks as structured content. Read twice, no value would seem to be the only one."""
    if not isinstance(result, list) or len(result) < 2:
        return result
    *blocks, last = result
    copies = [last] if len(blocks) == 1 and last != blocks else last
    if isinstance(copies, list) and len(copies) == len(blocks) and all(map(_is_text_of, paced(blocks), copies)):
        return blocks
    return result


def _is_text_of(block: Any, value: Any) -> bool:
    return isinstance(block, str) and (block == value or _json(block, dict) == value)


def _each_block(read: Callable[[Any], Any], result: Any) -> Any:
    """MCP and the model APIs give a result as a list of blocks, each of which reads as it would alone."""
    if isinstance(result, list) and len(result) <= _MAX_BLOCKS:
        return [*map(read, result)]
    return read(result)


def _unquoted(value: Any) -> Any:
    """Each layer between a tool and the gate may have encoded the tool's text as a JSON string once more."""
    with suppress(msgspec.DecodeError):
        for _ in range(_MAX_ENCODINGS):
            if not (isinstance(value, str) and _STARTS_A_STRING.match(value)):
                break
            value = msgspec.json.decode(value, type=str)
    return value


def _as_records(value: Any) -> Any:
    """Untrusted records and lists of names are read field by field. Other text stays whole, so no sentence is cut."""
    if isinstance(value, str) and value.startswith(("- ", "[", "{")) and _json(value, dict) is value:
        with suppress(structured.Unparsed):
            parsed = structured.parse(value)
            items = parsed if isinstance(parsed, list) and value.startswith("- ") else []
            if all(
                not isinstance(item, dict) or (len(item) > 1 and all(map(str.isidentifier, item))) for item in items
            ):
                return parsed
    return value


def _walk(value: Any, is_mark: Callable[[str], bool], parse: Callable[[str, bool], Any]) -> Iterator[Field]:
    pending: list[tuple[Any, str, str, bool, dict[str, Any] | None]] = [(value, "", "", False, None)]
    while pending:
        pause()
        item, path, name, marked, record = pending.pop()
        if isinstance(item, str):
            item = parse(item, marked)
        if isinstance(item, dict):
            for key, child in reversed(item.items()):
                if not key.isidentifier():
                    yield Field(key, path, name, marked, item)
                short = key[:_MAX_NAME_CHARS]
                inner = f"{path[:200]}.{short}" if path else short
                pending.append((child, inner, short, marked or is_mark(key), item))
        elif isinstance(item, list):
            for index in paced(range(len(item) - 1, -1, -1)):
                pending.append((item[index], f"{path[:200]}[{index}]", name, marked, record))
        elif text := scalar_text(item):
            yield Field(text, path, name, marked, record)


def _parsed(marks: frozenset[str], text: str, marked: bool) -> Any:
    """Return the structure in a string of a result, or else the string."""
    if marked:
        return _json(text, _keeping_repeats)
    if (value := _json(text, _refusing_repeats if marks else _keeping_repeats)) is not text:
        return value
    # Without a labelled key, a line such as `Error: no mail from x@y.example` would pass for a trusted field.
    if marks and not _key_pattern(marks).search(text):
        return text
    try:
        if not structured.looks_structured(text.strip()):
            raise structured.Unparsed("prose")
        value = structured.parse(text.strip())
    except structured.Unparsed:
        if marks:
            raise _Forged from None
        return text
    if marks and not _has_key(value, marks):
        raise _Forged
    return value


@lru_cache(maxsize=256)
def _key_pattern(marks: frozenset[str]) -> re.Pattern[str]:
    names = "|".join(map(re.escape, sorted(marks)))
    return re.compile(
        rf"""(?:^[ -]{{0,80}}(?:{names}):|['"](?:{names})['"] ?:|[(, ](?:{names})=)""", re.IGNORECASE | re.MULTILINE
    )


def _has_key(value: Any, marks: frozenset[str]) -> bool:
    if isinstance(value, dict):
        return any(key.lower() in marks or _has_key(item, marks) for key, item in value.items())
    return isinstance(value, list) and any(_has_key(item, marks) for item in value)


def _json(text: str, build: Callable[[list[tuple[str, Any]]], dict[str, Any]]) -> Any:
    if text.lstrip()[:1] not in ("{", "["):
        return text
    try:
        msgspec.json.decode(text)  # It refuses what `json` lets through, such as a lone surrogate.
        return json.loads(text, object_pairs_hook=build)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return text


def _keeping_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The reader of the text sees each value of a repeated key, so the checks must too."""
    pause()
    values: dict[str, list[Any]] = {}
    for key, value in pairs:
        values.setdefault(key, []).append(value)
    return {key: found[0] if len(found) == 1 else found for key, found in values.items()}


def _refusing_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    pause()
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise _Forged
    return mapping
