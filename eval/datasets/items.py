"""The items of a dataset: as people give them, which is a `Draft`, and as they are stored."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from genie_mesh.core.errors import InvalidInput, TooLarge
from genie_mesh.core.section import Name, RunId

MAX_ITEM_BYTES = 1024 * 1024
_ROLES = ("system", "developer", "user", "assistant", "tool")

_Text = Annotated[str, Meta(min_length=1)]
_Texts = _Text | Annotated[list[_Text], Meta(max_length=100)]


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
    """Ids sort by the time at which the items were added."""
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


class Expectation(Struct, forbid_unknown_fields=True):
    contains: _Texts = []
    """One or more texts that the answer must have."""
    omits: _Texts = []
    """One or more texts that the answer must not have."""
    tool: Name | None = None
    """A tool that the model must call."""


class Draft(Struct, forbid_unknown_fields=True):
    input: str | list[dict[str, Any]] | None = None
    """A text, or OpenAI chat messages that end with a user's."""
    expected: Expectation | None = None
    tools: list[dict[str, Any]] = []
    """Each has `name`, `description` and `parameters`. OpenAI's and Anthropic's forms work too."""
    results: list[RecordedResult] = []
    run_id: RunId | None = None

    def item(self, item_id: str, dataset: str) -> Item:
        given = self.expected or Expectation()
        item = Item(
            id=item_id,
            dataset=dataset,
            input=_messages(self.input),
            tools=[*map(_tool, self.tools)],
            results=self.results,
            expected=Expected(_listed(given.contains), _listed(given.omits), given.tool),
            run_id=self.run_id,
        )
        if len(msgspec.json.encode(item)) > MAX_ITEM_BYTES:
            raise TooLarge(f"An item holds at most {MAX_ITEM_BYTES:,} bytes.")
        return item


def _listed(texts: str | list[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else texts


def _messages(given: str | list[dict[str, Any]] | None) -> list[dict[str, Any]]:
    if not given or (isinstance(given, str) and given.isspace()):
        raise InvalidInput("`input` is missing or empty.")
    if isinstance(given, str):
        return [{"role": "user", "content": given}]
    for number, message in enumerate(given, 1):
        if message.get("role") not in _ROLES:
            raise InvalidInput(f"Message {number} of `input` needs one of the roles {', '.join(_ROLES)}.")
        if not (isinstance(message.get("content"), (str, list)) or message.get("tool_calls")):
            raise InvalidInput(f"Message {number} of `input` needs a text or a list of parts as its `content`.")
    if given[-1]["role"] != "user":
        raise InvalidInput("`input` must end with a user's message. Put what the answer should be in `expected`.")
    return given


def _tool(given: dict[str, Any]) -> dict[str, Any]:
    inner = given.get("function") or given.get("custom")
    tool = inner if isinstance(inner, dict) else given
    name, description = tool.get("name"), tool.get("description") or ""
    parameters = tool.get("parameters") or tool.get("input_schema") or {"type": "object", "properties": {}}
    if not (name and isinstance(name, str) and isinstance(description, str) and isinstance(parameters, dict)):
        raise InvalidInput("Each of `tools` needs a `name`. Its `description` is a text, its `parameters` an object.")
    return {"name": name, "description": description, "parameters": parameters}
