"""What is kept of a span, whichever convention described it."""

from typing import Any, Literal

from msgspec import Struct

SpanKind = Literal["agent", "chain", "llm", "tool"]


class ToolUse(Struct, omit_defaults=True):
    """A tool call, its result or both. A field is None if the span did not capture it."""

    id: str | None = None
    name: str | None = None
    args: Any = None
    result: Any = None

    @property
    def arguments(self) -> dict[str, Any] | None:
        """The arguments as an object, which is what the gate takes."""
        return self.args if self.args is None or isinstance(self.args, dict) else {"input": self.args}


class Shown(Struct, omit_defaults=True):
    """Something in a model's input messages: the user's words, an earlier call, or its result."""

    kind: Literal["input", "tool_call", "tool_result"]
    key: str
    """This value is the same in every span that repeats this part of the conversation."""
    content: Any = None
    """None if an earlier span of the trace has it."""
    tool: str | None = None
    call_id: str | None = None
    replies_to: str | None = None
    """For a user message, the model's answer that came before it."""


class Span(Struct, kw_only=True, omit_defaults=True, eq=False):
    id: str
    parent: str | None = None
    is_root: bool = False
    """True if the span has no parent, or if its parent is in another process."""
    start_ns: int
    end_ns: int
    error: str | None = None
    kind: SpanKind | None = None
    """None for a span that only groups other spans."""
    agent: str | None = None
    service: str | None = None
    end_user: str | None = None
    provider: str | None = None
    models: list[str] = []
    """The model that answered, followed by the model that was requested."""
    input_tokens: int | None = None
    output_tokens: int | None = None
    asked: str | None = None
    answered: str | None = None
    tool: ToolUse | None = None
    requested: list[ToolUse] = []
    """The calls that a model asked for."""
    returned: list[ToolUse] = []
    """The results that a model was newly shown."""
    shown: list[Shown] = []
    """The conversation so far, in order."""

    @property
    def may_be_hop(self) -> bool:
        return bool(self.asked or self.answered) if self.kind == "chain" else self.kind is not None

    @property
    def has_usage(self) -> bool:
        return self.input_tokens is not None or self.output_tokens is not None


class Batch(Struct):
    """The spans of one request by trace id, and those that were rejected."""

    traces: dict[str, list[Span]] = {}
    rejected: int = 0
    reasons: set[str] = set()

    def reject(self, spans: int, reason: str) -> None:
        self.rejected += spans
        self.reasons.add(reason)
