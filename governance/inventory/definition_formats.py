"""Reads tool definitions in the shapes of OpenAI, Anthropic, MCP and the inventory."""

from typing import Any

import msgspec

from genie_mesh.core.errors import InvalidInput
from genie_mesh.governance.labels.definition import Hints, ToolDefinition

MAX_NAME_CHARS = 200
_SCHEMA_KEYS = ("parameters", "input_schema", "inputSchema")
_HINT_KEYS = {"read_only": "readOnlyHint", "destructive": "destructiveHint", "open_world": "openWorldHint"}


def definitions_in(document: Any, source: str) -> list[ToolDefinition]:
    """`document` is a list of definitions, or a request or reply that holds one. Errors name `source`."""
    for key in ("result", "tools", "functions", "items"):
        if isinstance(document, dict) and key in document:
            document = document[key]
    if isinstance(document, dict) and ("name" in document or "function" in document):
        document = [document]
    if not isinstance(document, list):
        raise InvalidInput(f"{source}: expected a list of tools, each with `name`, `description` and `parameters`.")
    found: dict[str, ToolDefinition] = {}
    for number, entry in enumerate(document, 1):
        if _runs_at_the_provider(entry):
            continue
        definition = definition_of(entry, f"{source}, tool {number}")
        if found.setdefault(definition.name, definition) != definition:
            raise InvalidInput(f"{source}, tool {number}: {definition.name!a} is defined twice, in different ways.")
    return list(found.values())


def definition_of(entry: Any, source: str) -> ToolDefinition:
    if isinstance(entry, dict):
        entry = next((entry[key] for key in ("function", "custom") if key in entry), entry)
    if not (isinstance(entry, dict) and isinstance(entry.get("name"), str) and is_a_name(entry["name"])):
        raise InvalidInput(f"{source}: expected an object with a `name` of 1 to {MAX_NAME_CHARS} characters.")
    hints = entry["annotations"] if isinstance(entry.get("annotations"), dict) else {}
    fields = {key: entry[key] for key in ("name", "description", "result_fields", "origin") if entry.get(key)}
    fields["parameters"] = next((entry[key] for key in _SCHEMA_KEYS if entry.get(key)), None)
    try:
        fields["hints"] = msgspec.convert({ours: hints.get(theirs) for ours, theirs in _HINT_KEYS.items()}, Hints)
        return msgspec.convert(fields, ToolDefinition)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"{source}: {error}.") from None


def is_a_name(text: str) -> bool:
    """True if the config could hold it as the name of a tool."""
    return 0 < len(text) <= MAX_NAME_CHARS


def _runs_at_the_provider(entry: Any) -> bool:
    """A built-in tool, such as `{"type": "web_search"}`, has no name to label."""
    if not isinstance(entry, dict) or "name" in entry:
        return False
    return entry.get("type") not in (None, "function", "custom")
