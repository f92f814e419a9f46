"""Walks a JSON value down to its scalars, also through JSON that sits in a string."""

from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import msgspec

from genie_mesh.governance.flow.values import scalar_text


class Field(NamedTuple):
    text: str
    path: str
    name: str
    """The nearest key above it; empty if there is none."""
    marked: bool
    """It lies under one of the keys that were asked for."""
    record: dict[str, Any] | None
    """The object that holds it."""
    is_key: bool = False


def fields_of(value: Any, marks: Container[str] = ()) -> Iterator[Field]:
    pending: list[tuple[Any, str, str, bool, dict[str, Any] | None]] = [(value, "", "", False, None)]
    while pending:
        item, path, name, marked, record = pending.pop()
        if isinstance(item, str) and item[:1] in ("{", "["):
            item = _decoded(item)
        if isinstance(item, dict):
            for key, child in reversed(item.items()):
                if not key.isidentifier():
                    yield Field(key, path, name, marked, item, is_key=True)
                pending.append((child, f"{path[:200]}.{key}" if path else key, key, marked or key in marks, item))
        elif isinstance(item, list):
            for index in range(len(item) - 1, -1, -1):
                pending.append((item[index], f"{path[:200]}[{index}]", name, marked, record))
        elif text := scalar_text(item):
            yield Field(text, path, name, marked, record)


def _decoded(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return text
