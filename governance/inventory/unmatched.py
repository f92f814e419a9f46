"""Finds labels that name no field or argument that the inventory has seen, which are often misspelt."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from genie_mesh.governance.inventory.inventory import SeenTool
from genie_mesh.governance.model.labels import names_field, parts_of


class Unmatched(NamedTuple):
    tool: str
    label: Literal["untrusted", "targets"]
    entry: str
    seen: list[str]
    """The names that it was compared with."""


def unmatched_labels(tool: SeenTool) -> Iterator[Unmatched]:
    if tool.labels is None:
        return
    if tool.result_fields and not isinstance(tool.labels.untrusted, bool):
        keys = sorted({*tool.result_fields, *tool.result_containers})
        for entry in tool.labels.untrusted:
            if not _names_one_of(entry, keys):
                yield Unmatched(tool.name, "untrusted", entry, keys)
    if tool.calls:
        arguments = sorted(set(_argument_names(tool.parameters)))
        for entry in tool.labels.targets:
            if not all(_names_one_of(part, arguments) for part in parts_of(entry) or [entry]):
                yield Unmatched(tool.name, "targets", entry, arguments)


def _names_one_of(entry: str, names: list[str]) -> bool:
    """The inventory keeps bare keys, so a path is compared by its last part."""
    last = entry.rpartition(".")[2]
    return any(names_field((entry, last), name) for name in names)


def _argument_names(schema: dict[str, Any]) -> Iterator[str]:
    if "items" in schema:
        yield from _argument_names(schema["items"])
    for name, inner in schema.get("properties", {}).items():
        yield name
        yield from _argument_names(inner)
