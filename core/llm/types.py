"""What is asked of a model and what comes back, whichever provider serves it."""

from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from genie_mesh.core.errors import GenieError, UpstreamFailed
from genie_mesh.core.json_value import as_text
from genie_mesh.core.telemetry.tracing import TraceContext

OTHER_MODEL = "other"
"""Stands in telemetry for a model name that a caller made up."""
CANCELLED = "cancelled"
"""The `Attempt.error` of a call that its caller gave up."""
SEND_BACK = "send_back"
"""The key of an assistant's message that holds `Completion.send_back`, under the name of the provider that wrote it."""


class ToolSpec(Struct, frozen=True):
    """A tool that the model may ask for."""

    name: str
    description: str
    parameters: dict[str, Any]
    """The JSON Schema of its arguments."""


class ToolCall(Struct, frozen=True):
    """The model's wish to call a tool."""

    id: str
    name: str
    arguments: dict[str, Any]

    def in_chat_shape(self) -> dict[str, Any]:
        function = {"name": self.name, "arguments": as_text(self.arguments)}
        return {"id": self.id, "type": "function", "function": function}


class StoredHistory(Struct, frozen=True):
    """A history that a provider keeps for the next call."""

    provider: str
    model: str | None
    """As the client named it."""
    tokens: int


class Prompt(Struct, frozen=True):
    messages: list[dict[str, Any]]
    """In the OpenAI chat shape, including an assistant's `tool_calls` and the role `tool`."""
    tools: list[ToolSpec] = []
    model: str | None = None
    """Providers with this model or name go first. If there are none, all are asked for this model."""
    json_schema: dict[str, Any] | None = None
    """Asks for JSON of this shape. Not every server obeys, so the caller still validates."""
    max_tokens: int | None = None
    """Defaults to `llm.max_output_tokens`."""
    temperature: float | None = None
    kinds: tuple[str, ...] = ()
    """For a relayed call: the kinds of provider that speak its protocol. If it is empty, any provider will do."""
    operation: Literal["chat", "embeddings", "count_tokens"] = "chat"
    priced_only: bool = False
    """True under a cost budget, where a model without a price must not be asked."""
    encoding: Callable[[], bytes] | None = None
    """Set by `sizing.encoded_once`, after which the messages and tools must not change."""
    stored: StoredHistory | None = None
    """For a relayed call: the history that its provider keeps, and that the model reads before the messages."""


class Usage(Struct, frozen=True):
    """Token counts as the provider reported them. None is unknown."""

    input_tokens: int | None = None
    output_tokens: int | None = None
    reasoning_tokens: int | None = None
    """The part of `output_tokens` that was spent on thinking."""
    cached_tokens: int = 0
    """The part of `input_tokens` that was read from the provider's cache."""
    cache_write_tokens: int = 0
    """The part of `input_tokens` that was written to the provider's cache."""
    cache_write_1h_tokens: int = 0
    """The part of `cache_write_tokens` that is kept for an hour."""
    web_searches: int = 0
    file_searches: int = 0
    tier: str | None = None
    """The provider's name for the service tier that it used, such as `priority`."""
    model: str | None = None
    """The model that used the tokens, where the counts name one."""
    parts: tuple["Usage", ...] = ()
    """If the call took several turns that are billed apart, the usage of each. The other fields hold their sum."""


class TextDelta(NamedTuple):
    """A piece of text in a streamed reply."""

    key: Hashable
    """Says which of the reply's texts it continues. Each protocol has keys of its own."""
    text: str
    follows: Hashable = None
    """The key of a text that has ended, and that the client must have whole before this one begins."""
    verbatim: bool = False
    """True for a signed text, which redaction would make invalid."""


class Completion(Struct, frozen=True):
    text: str
    tool_calls: list[ToolCall]
    provider: str
    model: str
    finish_reason: str | None
    usage: Usage
    cost_micros: int | None
    """Millionths of a currency unit. None if the model has no price or the usage is unknown."""
    send_back: dict[str, Any] = {}
    """Fields that this provider needs in the assistant's message in the next round, such as signed reasoning."""


class Attempt(Struct, frozen=True):
    """One request to one provider, however it ended."""

    provider: str
    model: str
    agent_id: str
    run_id: str
    duration_s: float
    first_chunk_s: float | None
    usage: Usage
    cost_micros: int | None
    error: str | None
    """A word from a small set, such as `timeout`, `http_503` or `cancelled`. None on success."""
    trace: TraceContext


class LlmUnavailable(UpstreamFailed):
    """No provider gave a completion."""


class UpstreamRefused(GenieError):
    """A provider's own error. The proxy's client gets it with the provider's status."""

    def __init__(self, status: int, body: str, headers: dict[str, str], provider_at_fault: bool) -> None:
        super().__init__(body)
        self.status = status
        self.headers = headers
        self.provider_at_fault = provider_at_fault
