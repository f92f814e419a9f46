"""What is known of a tool before it has labels, and what is drafted for it."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct


class Hints(Struct, frozen=True):
    """An MCP server's annotations. They can make a draft stricter, never looser."""

    read_only: bool | None = None
    destructive: bool | None = None
    open_world: bool | None = None


class ToolDefinition(Struct, frozen=True):
    name: str
    description: str | None = ""
    parameters: dict[str, Any] | None = None
    """The JSON Schema of its arguments."""
    result_fields: Sequence[str] = ()
    """The names of the fields that were seen in its results."""
    hints: Hints = Hints()
    origin: str | None = None
    """The MCP server that offers it."""


class Draft(Struct):
    labels: dict[str, Any] = {}
    """As under `tools` in the config."""
    reasons: dict[str, str] = {}
    """By label. A label that was left out on purpose, such as the `effect` of a read, has a reason too."""
    unsure: dict[str, str] = {}
    """By label: what the operator should check."""

    def note(self, label: str, value: Any, reason: str, doubt: str | None = None) -> None:
        if value:
            self.labels[label] = value
        self.reasons[label] = reason
        if doubt:
            self.unsure[label] = doubt
