"""What a dataset holds."""

from typing import Any

from msgspec import Struct


class Expected(Struct):
    contains: list[str] = []
    """Texts that the answer must have."""
    omits: list[str] = []
    """Texts that the answer must not have."""
    tool: str | None = None
    """A tool that the model must call."""


class RecordedResult(Struct):
    tool: str
    args: Any
    result: Any


class Item(Struct, kw_only=True):
    id: str
    """Sorts by time."""
    dataset: str
    input: list[dict[str, Any]]
    """OpenAI chat messages, up to the last user turn. The first may be a system message."""
    tools: list[dict[str, Any]]
    """Each has `name`, `description` and `parameters`."""
    results: list[RecordedResult]
    """What the tools returned after that turn, in order."""
    expected: Expected
    run_id: str | None
    """The run that the item was made from."""
