"""The items that the input and the output of a response are made of."""

from collections.abc import Sequence
from typing import Any, Literal

import msgspec
from msgspec import Struct

from genie_mesh.app.adapters.llm.content import (
    Body,
    Redact,
    arguments_of,
    hosted,
    hosted_mcp_tool,
    redacted_arguments,
    validated,
)
from genie_mesh.app.adapters.llm.opaque_fields import with_the_rest_redacted
from genie_mesh.core.json_value import as_text
from genie_mesh.core.section import Name
from genie_mesh.governance.model.conversation import HostedResult

_ARGUMENT_FIELDS = ("arguments", "action", "operation", "args")
_BATCH = "actions"
"""A computer call may have this list beside its one `action`, and a client may carry out either."""
_NO_CALLS = (
    "message",
    "reasoning",
    "mcp_call",
    "web_search_call",
    "x_search_call",
    "tool_search_call",
    "file_search_call",
    "code_interpreter_call",
    "image_generation_call",
)
"""Without a `call_id`, no client runs these, whatever fields they have."""
_LABELS = ("id", "type", "call_id", "status", "name", "namespace", "caller", "async")


class Item(Struct):
    """The fields that the proxy reads, whatever the item's type."""

    type: Name | None = None
    id: str | None = None
    role: Literal["system", "developer", "user", "assistant"] | None = None
    content: str | list[Body] | None = None
    call_id: str | None = None
    name: Name | None = None
    arguments: Any = None
    input: Any = None
    action: Any = None
    operation: Any = None
    args: Any = None

    @property
    def kind(self) -> str:
        """A message and a reference may leave out their type."""
        return self.type or ("message" if self.role else "item_reference")

    @property
    def is_result(self) -> bool:
        return self.kind.endswith("_output") or self.kind == "mcp_approval_response"

    @property
    def is_call(self) -> bool:
        """A call that the client is to make has an id for its result. An unknown item with arguments may be one too."""
        if self.is_result or self.call_id is not None:
            return not self.is_result
        has_arguments = any(getattr(self, name) is not None for name in ("input", *_ARGUMENT_FIELDS))
        return self.kind == "mcp_approval_request" or (has_arguments and self.kind not in _NO_CALLS)

    @property
    def is_hosted(self) -> bool:
        """An item of a type that we do not know is taken for the work of a hosted tool, which is untrusted."""
        is_clients = self.is_call and (self.call_id is not None or self.kind == "mcp_approval_request")
        return self.kind not in ("message", "reasoning") and not is_clients

    @property
    def tool(self) -> str:
        return self.name or self.kind.removesuffix("_output").removesuffix("_call")


def items_in(given: Sequence[Any]) -> list[Item]:
    return validated([*map(_as_read, given)], list[Item])


def item_of(given: Body) -> Item:
    """Read an item of a reply. A wrong shape is then the provider's fault, and not the client's."""
    return msgspec.convert(_as_read(given), Item)


def _as_read(item: Any) -> Any:
    """Only a message must have a role and a content of the shapes that we know."""
    if not isinstance(item, dict) or item.get("type") in (None, "message", "agent_message"):
        return item
    return item | {"role": None, "content": None, "name": item.get("name") or None}


def hosted_result(item: Item, given: Body) -> HostedResult:
    if item.kind == "mcp_call":
        return hosted(hosted_mcp_tool(given.get("server_label"), item.name), given)
    tool = item.kind.removesuffix("_output").removesuffix("_call")
    # A client can run a tool of such a type too, and its labels say nothing about the provider's.
    is_clients_too = item.call_id is not None and tool != "tool_search"
    return hosted(f"hosted.{item.name or tool}" if is_clients_too else tool, given)


def call_arguments(call: Body) -> Body | None:
    """Return None if the arguments are not a JSON object."""
    field = _argument_field(call)
    if field is None:
        return {name: value for name, value in call.items() if name not in _LABELS}
    value = call[field]
    arguments = arguments_of(value) if isinstance(value, str) else value if isinstance(value, dict) else None
    if arguments is None or not call.get(_BATCH):
        return arguments
    return None if _BATCH in arguments else arguments | {_BATCH: call[_BATCH]}


def write_arguments(call: Body, arguments: Body) -> None:
    if (field := _argument_field(call)) is None:
        call |= arguments
        return
    if call.get(_BATCH):
        arguments = arguments.copy()
        call[_BATCH] = arguments.pop(_BATCH)
    call[field] = as_text(arguments) if isinstance(call[field], str) else arguments


def argument_fields(call: Body) -> list[str]:
    if (field := _argument_field(call)) is None:
        return [name for name in call if name not in _LABELS]
    return [field, *([_BATCH] if call.get(_BATCH) else [])]


def redacted_call(call: Body, redact: Redact) -> Body:
    if isinstance(text := call.get("arguments"), str):
        call = with_the_rest_redacted(call, redact, "arguments", *_LABELS)
        return call | {"arguments": redacted_arguments(text, redact)}
    return call | {name: redact(value) for name, value in call.items() if name not in _LABELS}


def _argument_field(call: Body) -> str | None:
    """A custom tool has none, and its arguments are then `{"input": ...}`, as in the chat API."""
    return next((name for name in _ARGUMENT_FIELDS if call.get(name) is not None), None)
