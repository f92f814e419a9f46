"""Reduces a tool's definition, arguments and results to their shapes, so that no content is stored."""

import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from genie_mesh.governance.parsing.fields import fields_of, result_fields

MAX_DESCRIPTION_CHARS = 1000

_FIELD_NAME = re.compile(r"[a-z_][A-Za-z_-]{0,38}\d{0,2}")
"""A key can be content, such as a person's name or an id. Those rarely have this form."""
_MAX_FIELDS = 200
_MAX_PARSED_CHARS = 5000
_MAX_PROPERTIES = 50
_MAX_DEPTH = 3
_JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", list: "array", dict: "object"}


def schema_shape(schema: Any, mask: Callable[[str], str], depth: int = 0) -> dict[str, Any]:
    """Keep a JSON Schema's names, types and descriptions. Defaults, examples and lists of values could be content."""
    if not isinstance(schema, dict):
        return {}
    shape: dict[str, Any] = {
        name: schema[name][:40] for name in ("type", "format") if isinstance(schema.get(name), str)
    }
    if isinstance(schema.get("description"), str):
        shape["description"] = mask(schema["description"][:200])
    if depth < _MAX_DEPTH and "items" in schema:
        shape["items"] = schema_shape(schema["items"], mask, depth + 1)
    if depth < _MAX_DEPTH and isinstance(properties := schema.get("properties"), dict):
        first = islice(properties.items(), _MAX_PROPERTIES)
        shape["properties"] = {mask(name[:100]): schema_shape(each, mask, depth + 1) for name, each in first}
    return shape


def argument_types(args: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in islice(args.items(), _MAX_PROPERTIES):
        if _FIELD_NAME.fullmatch(name) and type(value) in _JSON_TYPES:
            yield name, _JSON_TYPES[type(value)]


class ResultKeys(NamedTuple):
    fields: set[str]
    """The keys that hold a text or a number."""
    containers: set[str]
    """The other keys, such as that of a list of records."""


def field_names(result: Any) -> ResultKeys:
    """Return the keys near the start of a result, which may also be JSON, YAML or a `repr` in a string."""
    if isinstance(result, list) and result and isinstance(result[0], str):
        result = result[0]
    is_short_text = isinstance(result, str) and len(result) <= _MAX_PARSED_CHARS
    fields = [*islice(result_fields(result, False) if is_short_text else fields_of(result), _MAX_FIELDS)]
    # Only the walk of an untrusted result yields every key. Under a key, a long text is parsed only if it is JSON.
    walked = islice(result_fields(result if is_short_text else {"": result}, True), 2 * _MAX_FIELDS)
    keys = {field.text for field in walked if field.is_key}
    keys.update(key for field in fields for key in islice(field.record or (), _MAX_PROPERTIES))
    names = {field.name for field in fields}
    return ResultKeys({*filter(_FIELD_NAME.fullmatch, names)}, {*filter(_FIELD_NAME.fullmatch, keys - names)})
