"""The items that the input and the output of a response are made of."""

from collections.abc import Sequence
from typing import Any, Literal

from msgspec import Struct

from genie_mesh.app.adapters.llm.content import arguments_of, hosted, hosted_mcp_tool, redacted_arguments, validated
from genie_mesh.app.adapters.llm.converter import Body, Redact
from genie_mesh.core.json_value import as_text
from genie_mesh.core.section import Name
from genie_mesh.governance.model.conversation import HostedResult

_ARGUMENT_FIELDS = ("arguments", "action", "operation")
_BATCH = "actions"
"""A computer call may have this list beside its one `action`, and a client may carry out either."""
_LABELS = ("id", "type", "call_id", "status", "name", "namespace", "caller", "async")


class Item(Struct):
    """The fields that the proxy reads, whatever the item's type."""

    type: Name | None = None
    id: str | None = None
    role: Literal["system", "developer", "user", "assistant"] | None = None
    content: str | list[Body] | None = None
    call_id: str | None = None
    name: Name | None = None

    @property
    def kind(self) -> str:
        """A message and a reference may leave out their type."""
        return self.type or ("message" if self.role else "item_reference")

    @property
    def is_result(self) -> bool:
        return self.kind.endswith("_output") or self.kind == "mcp_approval_response"

    @property
    def is_call(self) -> bool:
        """A call that the client is to make has an id for its result. A hosted tool's call has none."""
        return self.kind == "mcp_approval_request" or (self.call_id is not None and not self.is_result)

    @property
    def is_hosted(self) -> bool:
        """An item of a type that we do not know is taken for the work of a hosted tool, which is untrusted."""
        return self.kind not in ("message", "reasoning") and not self.is_call

    @property
    def tool(self) -> str:
        return self.name or self.kind.removesuffix("_output").removesuffix("_call")


def items_in(given: Sequence[Any]) -> list[Item]:
    return validated(given, list[Item])


def hosted_result(item: Item, given: Body) -> HostedResult:
    if item.kind == "mcp_call":
        return hosted(hosted_mcp_tool(given.get("server_label"), item.name), given)
    tool = item.kind.removesuffix("_output").removesuffix("_call")
    # A client can run a tool of such a type too, and its labels say nothing about the provider's.
    is_clients_too = item.call_id is not None and tool != "tool_search"
    return hosted(f"hosted.{item.name or tool}" if is_clients_too else tool, given)


def call_arguments(call: Body) -> Body | None:
    """Return None if they are not a JSON object."""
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


def redacted_call(call: Body, redact: Redact) -> Body:
    if isinstance(text := call.get("arguments"), str):
        return call | {"arguments": redacted_arguments(text, redact)}
    return call | {name: redact(value) for name, value in call.items() if name not in _LABELS}


def _argument_field(call: Body) -> str | None:
    """A custom tool has none, and its arguments are then `{"input": ...}`, as in the chat API."""
    return next((name for name in _ARGUMENT_FIELDS if call.get(name) is not None), None)
