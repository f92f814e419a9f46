"""Turns the YAML that users write into typed settings, or says exactly what is wrong with it."""

import difflib
import math
import re
import reprlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.text import read_text
from genie_mesh.core.files.type_shape import (
    as_listed,
    children,
    describe,
    fields_of,
    item_types,
    shapes,
    struct_for,
    tags_of,
)
from genie_mesh.core.files.yaml_document import MAX_DEPTH, KeyPath, Node, parse_yaml

T = TypeVar("T")
_Problem = tuple[KeyPath, str]

_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_SWITCH_WORDS = {"yes": True, "on": True, "no": False, "off": False}


def load_yaml(path: Path, type_: type[T], *, overlay: Callable[[dict[str, Any]], dict[str, Any]] | None = None) -> T:
    """Read a file as `type_`. `overlay` gets the file's mapping and returns the one to convert."""
    root = parse_yaml(read_text(path), str(path))
    data = _as_meant(root.plain(), type_, root)
    if overlay is not None and isinstance(data, dict):
        data = overlay(data)
    return _convert(data, type_, str(path), root)


def convert_config(data: Any, type_: type[T], source: str) -> T:
    """Apply the checks of `load_yaml` to a plain value. Errors name `source`."""
    return _convert(data, type_, source, None)


def _convert(data: Any, type_: type[T], source: str, root: Node | None) -> T:
    problem = next(_strays(data, type_, ()), None)
    if problem is None:
        data = _as_meant(data, type_, None)
        try:
            return msgspec.convert(data, type_, str_keys=True)
        except (msgspec.ValidationError, InvalidInput) as error:
            problem = _innermost(data, type_, (), error)
    path, text = problem
    line = _line_of(path, root)
    place = source if line is None else f"{source}, line {line}"
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")
    raise InvalidInput(": ".join(filter(None, [place, key, text])))


def _as_meant(value: Any, type_: Any, node: Node | None) -> Any:
    """Resolve ambiguous YAML by the expected type: `1.10` as text, `off` as false, `DENY` as `deny`, and so on."""
    wanted = shapes(type_)
    if isinstance(value, dict):
        value = _with_listed_keys(value, type_)
        struct = struct_for(value, type_)
        optional = {key for key, field in fields_of(struct).items() if not field.required} if struct else ()
        return {
            key: _as_meant(item, item_type, node and node.child(key))
            for key, item, item_type in children(value, type_)
            if not (key in optional and _is_empty_section(item, shapes(item_type)))
        }
    if isinstance(value, list):
        return [_as_meant(item, kind, node and node.child(at)) for at, item, kind in children(value, type_)]
    if _is_empty_section(value, wanted):
        return {} if dict in wanted else []
    if node is not None and node.spelling is not None and value is not None:
        value = _scalar_as_meant(value, node.spelling, wanted)
    elif isinstance(value, str) and str not in wanted and wanted & {int, float} and _NUMBER.fullmatch(value):
        # Templates and JSON exports quote their numbers.
        value = float(value) if "." in value else int(value)
    return as_listed(value, type_)


def _with_listed_keys(value: dict[Any, Any], type_: Any) -> dict[Any, Any]:
    """Correct the case of enumerated keys, and of the tag that selects a struct."""
    key_type = (item_types(type_, dict) or [Any])[0]
    listed = {as_listed(key, key_type): item for key, item in value.items()}
    # Two spellings of one key stay as they are, and are refused.
    listed = listed if len(listed) == len(value) else dict(value)
    for field, tag in tags_of(type_):
        if isinstance(given := listed.get(field), str) and given.strip().lower() == str(tag).lower():
            listed[field] = tag
    return listed


def _scalar_as_meant(value: Any, spelling: str, wanted: set[Any]) -> Any:
    if type(value) in wanted or (type(value) is int and float in wanted):
        return value
    if int in wanted and isinstance(value, float) and value.is_integer():
        return int(value)
    if bool in wanted and spelling.lower() in _SWITCH_WORDS:
        return _SWITCH_WORDS[spelling.lower()]
    return spelling if str in wanted else value


def _is_empty_section(value: Any, wanted: set[Any]) -> bool:
    return value is None and type(None) not in wanted and bool(wanted & {dict, list})


def _strays(value: Any, type_: Any, path: KeyPath) -> Iterator[_Problem]:
    """Find what is invalid for every type: unknown keys, NaN, infinity and excessive nesting."""
    if len(path) > MAX_DEPTH:
        yield path[:1], f"nested deeper than {MAX_DEPTH} levels"
    if isinstance(value, float) and not math.isfinite(value):
        yield path, f"expected a finite number, got {value}"
    if struct := struct_for(value, type_):
        valid = [*fields_of(struct), *filter(None, [struct.__struct_config__.tag_field])]
        for key in value:
            if key not in valid:
                yield (*path, key), _unknown_key(str(key), valid)
    for key, item, item_type in children(value, type_):
        yield from _strays(item, item_type, (*path, key))


def _unknown_key(key: str, valid: list[str]) -> str:
    nearest = difflib.get_close_matches(key.lower(), valid, n=1, cutoff=0)
    if not nearest:
        return "unknown key; this section takes none"
    return f"unknown key; the nearest valid key is {nearest[0]!r} (valid here: {', '.join(valid)})"


def _innermost(value: Any, type_: Any, path: KeyPath, error: Exception) -> _Problem:
    """Locate an error by converting each part alone, because msgspec's error paths leave out mapping keys."""
    key_type = (item_types(type_, dict) or [Any])[0] if isinstance(value, dict) else Any
    for key, item, item_type in children(value, type_):
        if _failure({key: None}, dict[key_type, None]):  # type: ignore[valid-type]
            return (*path, key), f"expected as the key {describe(key_type)}; got {_show(key)}"
        if inner := _failure(item, item_type):
            return _innermost(item, item_type, (*path, key), inner)
    if isinstance(error, InvalidInput) or error.__cause__ is not None:
        return path, str(error.__cause__ or error)
    if struct := struct_for(value, type_):
        missing = [key for key, field in fields_of(struct).items() if field.required and key not in value]
        return path, f"the key {missing[0]!r} is required" if missing else str(error)
    if isinstance(value, dict) and dict in shapes(type_):
        return path, str(error)
    return path, f"expected {describe(type_)}; got {_show(value)}"


def _failure(value: Any, type_: Any) -> Exception | None:
    try:
        msgspec.convert(value, type_, str_keys=True)
    except (msgspec.ValidationError, InvalidInput) as error:
        return error
    return None


def _show(value: Any) -> str:
    if value is None:
        return "nothing"
    return str(value).lower() if isinstance(value, bool) else reprlib.repr(value)


def _line_of(path: KeyPath, node: Node | None) -> int | None:
    """Return None for a value that is not in the file, such as one from the overlay."""
    for key in path:
        node = node and node.child(key)
    return node.line if node else None
