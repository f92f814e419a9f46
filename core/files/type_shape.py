"""Describes what a type annotation requires, in terms that the author of a YAML file understands."""

from collections.abc import Iterator, Mapping
from datetime import date
from enum import EnumMeta
from functools import cache
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec
from msgspec import Meta, Struct

_NOUNS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    date: "a date written as YYYY-MM-DD",
    dict: "a mapping",
    list: "a list",
    type(None): "null",
}
_BOUNDS = {
    "gt": "above {}",
    "ge": "at least {}",
    "lt": "below {}",
    "le": "at most {}",
    "min_length": "length at least {}",
    "max_length": "length at most {}",
    "pattern": "matching {}",
}


def alternatives(type_: Any) -> list[Any]:
    """The members of a union, without their constraints."""
    if get_origin(type_) is Annotated:
        return alternatives(get_args(type_)[0])
    if get_origin(type_) in (Union, UnionType):
        return [member for part in get_args(type_) for member in alternatives(part)]
    return [type_]


def shapes(type_: Any) -> set[Any]:
    """The plain types (`dict`, `list`, `str`...) in which a value of this type is written."""
    return {_shape(member) for member in alternatives(type_)}


def struct_for(value: object, type_: Any) -> type[Struct] | None:
    """The struct that a mapping is to become; in a tagged union, the one that its tag names."""
    if not isinstance(value, dict):
        return None
    structs = [member for member in alternatives(type_) if _is_struct(member)]
    if len(structs) == 1:
        return structs[0]  # type: ignore[no-any-return]
    tagged = (s for s in structs if value.get(s.__struct_config__.tag_field) == s.__struct_config__.tag)
    return next(tagged, None)


def tags_of(type_: Any) -> list[tuple[str, Any]]:
    """The tag field and the tag of each struct in a tagged union."""
    configs = (member.__struct_config__ for member in alternatives(type_) if _is_struct(member))
    return [(config.tag_field, config.tag) for config in configs if config.tag_field]


def as_listed(value: Any, type_: Any) -> Any:
    """The enumerated value that differs from `value` only in case or outer spaces, or else `value` itself."""
    members = alternatives(type_)
    choices = [choice for member in members for choice in _choices(member) if isinstance(choice, str)]
    if not isinstance(value, str) or value in choices or str in members:
        return value
    return next((choice for choice in choices if choice.lower() == value.strip().lower()), value)


@cache
def fields_of(struct: type[Struct]) -> dict[str, msgspec.structs.FieldInfo]:
    return {field.encode_name: field for field in msgspec.structs.fields(struct)}


def children(value: object, type_: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Key, value and wanted type of each item in a mapping or list. The type is `Any` where none is known."""
    if isinstance(value, dict):
        struct = struct_for(value, type_)
        fields = fields_of(struct) if struct else {}
        default = (item_types(type_, dict) or [Any])[-1]
        for key, item in value.items():
            yield key, item, fields[key].type if key in fields else default
    elif isinstance(value, list | tuple):
        types = item_types(type_, list) or [Any]
        for index, item in enumerate(value):
            yield index, item, types[min(index, len(types) - 1)]


def item_types(type_: Any, shape: type) -> list[Any]:
    """The parameters of the type's mapping or list member."""
    members = (member for member in alternatives(type_) if _shape(member) is shape)
    return [argument for argument in get_args(next(members, None)) if argument is not ...]


def describe(type_: Any) -> str:
    """Describe the type in words, such as "a whole number, at least 1"."""
    if get_origin(type_) is Annotated:
        base, *notes = get_args(type_)
        bounds = [
            words.format(bound)
            for note in notes
            if isinstance(note, Meta)
            for name, words in _BOUNDS.items()
            if (bound := getattr(note, name)) is not None
        ]
        return ", ".join([describe(base), *bounds])
    if get_origin(type_) in (Union, UnionType):
        return " or ".join(dict.fromkeys(describe(member) for member in get_args(type_)))
    if choices := _choices(type_):
        return "one of " + ", ".join(map(str, choices))
    shape = _shape(type_)
    return _NOUNS.get(shape) or f"a {getattr(shape, '__name__', 'value')}"


def _shape(member: Any) -> Any:
    if choices := _choices(member):
        return type(choices[0])
    origin = get_origin(member) or member
    if _is_struct(origin) or origin in (dict, Mapping):
        return dict
    if isinstance(origin, type) and origin not in (str, bytes) and hasattr(origin, "__iter__"):
        return list
    return origin


def _choices(member: Any) -> tuple[Any, ...]:
    if isinstance(member, EnumMeta):
        return tuple(member._value2member_map_)
    return get_args(member) if get_origin(member) is Literal else ()


def _is_struct(member: Any) -> bool:
    return isinstance(member, type) and issubclass(member, Struct)
