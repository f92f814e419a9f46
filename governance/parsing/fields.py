"""Walks a value down to its scalars, also through JSON, YAML or a Python `repr` that sits in a string."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.model.labels import names_field
from genie_mesh.governance.parsing import structured
from genie_mesh.governance.parsing.words import UNSPACED

_MAX_NAME_CHARS = 80
_MAX_PATH_CHARS = 200
_MAX_ENCODINGS = 4
_MAX_BLOCKS = 16
_STARTS_A_STRING = re.compile(r'\s*"')
_STARTS_JSON = re.compile(r"[:\n]\s{0,80}(?=[\[{])")
_KEY_IN_TEXT = re.compile(r"""^[ -]{0,80}(\w[\w -]{0,80}):|['"]([\w -]{1,80})['"] ?:|[(, ](\w{1,80})=""", re.MULTILINE)
_FIELD_NAME = re.compile(r"[^\W\d]+")
_FREE_TEXT = re.compile(
    rf"[^\W\d_]{{2}}\W{{0,3}}\s\W{{0,3}}[^\W\d_]{{2}}|[{UNSPACED}]{{2}}|[^\W\d_]{{24}}"
    r"|(?:[^\W\d_]{2}[-_.+]|[a-z](?=[A-Z]))(?:[^\W\d_]{2,12}[-_.+]|[A-Z][a-z]{1,12}){2}[^\W\d_]{2}"
)
"""Matches two words with a space between them, or four that are joined as in `WipeTheHomeFolder`."""


class Field(msgspec.Struct, frozen=True, gc=False):
    """A key or a scalar. A large result has many, and none can be in a cycle, so the collector need not see them."""

    text: str
    path: str
    name: str
    """The nearest key above it. It is empty if there is none."""
    marked: bool
    """True if a label names it, or a key above it."""
    record: dict[str, Any] | None = None
    """The object that holds it."""
    is_key: bool = False


class _Forged(Exception):
    """A text has labelled fields, but its structure cannot be relied on."""


def fields_of(value: Any, labels: tuple[str, ...] = ()) -> Iterator[Field]:
    """Walk a call's arguments, or the user's input. A key that is only the name of a field is left out."""
    return filter(_is_data, _walk(value, labels, _any_json))


def plain_fields_of(value: Any, labels: tuple[str, ...] = ()) -> Iterator[Field]:
    """Walk a call's arguments, and leave each string whole."""
    return filter(_is_data, _walk(value, labels, _as_it_is))


def inner_keys(value: Any) -> Iterator[Field]:
    """Yield the keys of the objects inside a call's arguments."""
    return (field for field in _walk(value, (), _any_json) if field.is_key and field.path)


def result_fields(value: Any, untrusted: bool | tuple[str, ...]) -> Iterator[Field]:
    """Walk a tool's result. A field is marked if it is untrusted, as all are if the result does not fit its labels."""
    value = _each_block(_unquoted, _without_copy(value))
    if not untrusted:
        return filter(_is_data, _walk(value, (), _any_structure))
    if isinstance(untrusted, tuple) and (fields := _labelled_fields(value, untrusted)) is not None:
        return iter(paced(fields))
    return _walk(_each_block(_as_records, value), (), _any_json, marked=True)


def first_taint(value: Any, untrusted: bool | tuple[str, ...]) -> Field | None:
    """Return the first field by which a result taints its run. It is untrusted, or free text in a labelled record."""
    fields = result_fields(value, untrusted) if untrusted else ()
    return next((field for field in fields if field.marked or is_free_text(field.text)), None)


def is_free_text(text: str) -> bool:
    """Return true if a text has room for an instruction, in any script."""
    return len(text) > _MAX_PATH_CHARS or _FREE_TEXT.search(text) is not None


def _labelled_fields(value: Any, labels: tuple[str, ...]) -> list[Field] | None:
    """Return None for forged structure, and for free text in a result that has none of the labelled fields."""
    found: list[str] = []
    try:
        fields = [*_walk(value, labels, lambda text, marked: _labelled_structure(text, marked, labels), found=found)]
    except _Forged:
        return None
    if not found and any(is_free_text(field.text) for field in paced(fields)):
        return None
    # Text outside any field has no name that a label could have cleared.
    return [
        field if field.name or field.is_key else replace(field, marked=True)
        for field in paced(fields)
        if field.marked or _is_data(field)
    ]


def _is_data(field: Field) -> bool:
    """Return true for a value, and for a key that is data.

    A key is data if it does not look like a name, or if it has no value of its own under a labelled field.
    """
    if not field.is_key or not _FIELD_NAME.fullmatch(field.text):
        return True
    return field.marked and field.record is not None and field.record[field.text] in (True, {}, [])


def _walk(
    value: Any,
    labels: tuple[str, ...],
    parse: Callable[[str, bool], Any],
    *,
    marked: bool = False,
    found: list[str] | None = None,
) -> Iterator[Field]:
    """Yield the keys and the scalars. `found` collects the keys that a label names."""
    pending: list[tuple[Any, str, str, bool, dict[str, Any] | None]] = [(value, "", "", marked, None)]
    starred = tuple(label for label in labels if label.endswith("*"))
    while pending:
        pause()
        item, path, name, marked, record = pending.pop()
        if isinstance(item, str):
            item = parse(item, marked)
        if isinstance(item, dict):
            for key, child in reversed(item.items()):
                short = key[:_MAX_NAME_CHARS]
                inner = f"{path[-_MAX_PATH_CHARS:]}.{short}" if path else short
                is_named = not marked and names_field(labels, inner)
                # Whoever writes the fields under a star also chooses their names.
                is_chosen = is_named and not _FIELD_NAME.fullmatch(key) and names_field(starred, inner)
                yield Field(key, path, name, marked or is_chosen, item, is_key=True)
                if is_named and found is not None:
                    found.append(key)
                pending.append((child, inner, short, marked or is_named, item))
        elif isinstance(item, list):
            for index in paced(range(len(item) - 1, -1, -1)):
                pending.append((item[index], f"{path[-_MAX_PATH_CHARS:]}[{index}]", name, marked, record))
        elif text := _scalar_text(item):
            yield Field(text, path, name, marked, record)


def _scalar_text(value: Any) -> str | None:
    if isinstance(value, str):
        return None if value.isspace() else value
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return None
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _without_copy(result: Any) -> Any:
    """Drop the structured copy that MCP adds after a result's text blocks.

    If the result were read twice, no value would seem to be the only one under its name.
    """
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
    """Apply `read` to each block of a result. MCP and the model APIs give a result as a list of blocks."""
    if isinstance(result, list) and len(result) <= _MAX_BLOCKS:
        return [*map(read, result)]
    return read(result)


def _unquoted(value: Any) -> Any:
    """Decode a text that is wrapped in JSON strings. Each layer between a tool and the gate may have added one."""
    with suppress(msgspec.DecodeError):
        for _ in range(_MAX_ENCODINGS):
            if not (isinstance(value, str) and _STARTS_A_STRING.match(value)):
                break
            value = msgspec.json.decode(value, type=str)
    return value


def _as_records(value: Any) -> Any:
    """Parse an untrusted text that holds records or a list of names. Other text stays whole, so no sentence is cut."""
    if isinstance(value, str) and value.startswith(("- ", "[", "{")) and _json(value, dict) is value:
        with suppress(structured.Unparsed):
            parsed = structured.parse(value)
            items = parsed if isinstance(parsed, list) and value.startswith("- ") else []
            is_records = all(
                not isinstance(item, dict) or (len(item) > 1 and all(map(str.isidentifier, item))) for item in items
            )
            # The parser drops the names of classes, so what it finds empty need not be.
            if is_records and any(fields_of(parsed)):
                return parsed
    return value


def _any_structure(text: str, _marked: bool) -> Any:
    """Return the structure in a trusted string, which may follow a heading, or else the string."""
    if (value := _json(text, _keeping_repeats)) is not text:
        return value
    if structured.looks_structured(text.strip()):
        with suppress(structured.Unparsed):
            return structured.parse(text.strip())
    if heading := _STARTS_JSON.search(text, 0, _MAX_PATH_CHARS):
        rest = text[heading.end() :]
        if (value := _json(rest, _keeping_repeats)) is not rest:
            return [text[: heading.start()], value]
    return text


def _labelled_structure(text: str, marked: bool, labels: tuple[str, ...]) -> Any:
    """Return the structure in a string of a result that has field labels, or else the string."""
    if marked:
        return _json(text, _keeping_repeats)
    if (value := _json(text, _refusing_repeats)) is not text:
        return value
    # Without a labelled key, a line such as `Error: no mail from x@y.example` would pass for a trusted field.
    last_names = tuple(label.rpartition(".")[2] for label in labels)
    if not any(names_field(last_names, key[key.lastindex or 0]) for key in paced([*_KEY_IN_TEXT.finditer(text)])):
        return text
    with suppress(structured.Unparsed):
        if structured.looks_structured(text.strip()):
            value = structured.parse(text.strip())
            if any(field.is_key and names_field(last_names, field.text) for field in _walk(value, (), _as_it_is)):
                return value
    raise _Forged


def _any_json(text: str, _marked: bool) -> Any:
    return _json(text, _keeping_repeats)


def _as_it_is(text: str, _marked: bool) -> str:
    return text


def _json(text: str, build: Callable[[list[tuple[str, Any]]], dict[str, Any]]) -> Any:
    if text.lstrip()[:1] not in ("{", "["):
        return text
    try:
        msgspec.json.decode(text)  # It refuses what `json` lets through, such as a lone surrogate.
        return json.loads(text, object_pairs_hook=build)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return text


def _keeping_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build an object that keeps every value of a repeated key. The text's reader sees them all, so the checks must."""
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
