"""Spans that always have ids, and cost an OpenTelemetry span only when one will be exported."""

import random
import re
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from types import TracebackType
from typing import Any, Self

from msgspec import Struct
from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.trace import SpanKind
from opentelemetry.util.types import AttributeValue

from genie_mesh.core.ids import new_id
from genie_mesh.core.telemetry.names import Attr

# In `tracestate`, a value is printable ASCII without a comma or an equals sign.
_MEMBER = re.compile(r"([a-z0-9][a-z0-9_*/@-]{0,255})=[ -+\--<>-~]{1,256}")
_MAX_MEMBERS = 32
_MAX_LENGTH = 512
_LONG_MEMBER = 128


Attributes = Mapping[Any, AttributeValue | None]

_TRACEPARENT = re.compile(r"(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?")
_SAMPLED, _RANDOM = trace.TraceFlags.SAMPLED, trace.TraceFlags.RANDOM_TRACE_ID
_span_ids = random.Random()
"""A span's id is no secret, so it need not cost a system call."""


class TraceContext(Struct, frozen=True, array_like=True, gc=False):
    """A place in a trace, as W3C Trace Context carries it."""

    trace_id: str
    span_id: str
    sampled: bool = True
    state: str = ""
    random: bool = False
    """True if the caller declared the trace id random."""

    @classmethod
    def parse(cls, traceparent: str | None, tracestate: str | None = None) -> Self | None:
        """Parse the trace headers. Return None if `traceparent` is absent or malformed, so that a new trace starts."""
        match = _TRACEPARENT.fullmatch(traceparent.strip(" \t")) if traceparent else None
        if match is None or (match[1] == "00" and match[5]):
            return None
        flags, state = int(match[4], 16), clean_tracestate(tracestate) if tracestate else ""
        return cls(match[2], match[3], bool(flags & _SAMPLED), state, bool(flags & _RANDOM))

    @property
    def flags(self) -> int:
        """The flags that the specification defines. The others must be sent as zero."""
        return (_SAMPLED if self.sampled else 0) | (_RANDOM if self.random else 0)

    def headers(self) -> dict[str, str]:
        headers = {"traceparent": f"00-{self.trace_id}-{self.span_id}-{self.flags:02x}"}
        if self.state:
            headers["tracestate"] = self.state
        return headers

    def to_otel(self) -> trace.SpanContext:
        state = trace.TraceState.from_header([self.state]) if self.state else None
        return trace.SpanContext(
            int(self.trace_id, 16), int(self.span_id, 16), True, trace.TraceFlags(self.flags), state
        )

    def as_parent(self) -> Context:
        return trace.set_span_in_context(trace.NonRecordingSpan(self.to_otel()), Context())


_current: ContextVar[TraceContext | None] = ContextVar("trace", default=None)


def current_trace() -> TraceContext | None:
    return _current.get()


class Span:
    """A span, for use in a `with` block. An error is recorded by its type alone, since its text may hold content."""

    __slots__ = ("_recorded", "_token", "context", "recording")

    def __init__(self, context: TraceContext, recorded: trace.Span | None) -> None:
        self.context = context
        self.recording = recorded is not None
        """False when nobody will read the span, so costly attributes can be skipped."""
        self._recorded = recorded

    def set(self, attributes: Attributes) -> None:
        """Add attributes. Those that are None are unknown, and left out."""
        if self._recorded is not None:
            self._recorded.set_attributes(_known(attributes))

    def continued(self) -> "Span":
        """Return a copy that makes this the current span in another task, without ending it there."""
        return Span(self.context, None)

    def rename(self, name: str) -> None:
        if self._recorded is not None:
            self._recorded.update_name(name)

    def event(self, name: str, attributes: Attributes) -> None:
        if self._recorded is not None:
            self._recorded.add_event(str(name), _known(attributes))

    def fail(self, error_type: str) -> None:
        if self._recorded is not None:
            self._recorded.set_attribute(Attr.ERROR_TYPE.value, error_type)
            self._recorded.set_status(trace.StatusCode.ERROR)

    def __enter__(self) -> Self:
        self._token = _current.set(self.context)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, _error: BaseException | None, _at: TracebackType | None
    ) -> None:
        _current.reset(self._token)
        if self._recorded is not None:
            if kind is not None:
                self.fail(kind.__name__)
            self._recorded.end()


class Tracer:
    """Starts spans. Without a provider it only hands out ids."""

    def __init__(self, provider: trace.TracerProvider | None = None) -> None:
        self._tracer = provider.get_tracer("genie_mesh") if provider else None

    def span(
        self,
        name: str,
        attributes: Attributes | None = None,
        *,
        kind: SpanKind = SpanKind.INTERNAL,
        parent: TraceContext | None = None,
        links: Iterable[TraceContext] = (),
        root: bool = False,
    ) -> Span:
        """Start a child of `parent`, or else of the current span. With `root`, the current span is ignored."""
        if parent is None and not root:
            parent = _current.get()
        if self._tracer is None:
            return Span(_unrecorded_child(parent), None)
        span = self._tracer.start_span(
            str(name),
            parent.as_parent() if parent else Context(),
            kind,
            _known(attributes) if attributes else None,
            [trace.Link(link.to_otel()) for link in links],
        )
        ids = span.get_span_context()
        context = TraceContext(
            f"{ids.trace_id:032x}",
            f"{ids.span_id:016x}",
            ids.trace_flags.sampled,
            parent.state if parent else "",
            parent.random if parent else False,
        )
        return Span(context, span if span.is_recording() else None)


def _unrecorded_child(parent: TraceContext | None) -> TraceContext:
    span_id = _span_ids.getrandbits(64).to_bytes(8).hex()
    if parent is None:
        # Trace Context asks only that the last seven bytes be random, and ids in order keep the indexes cheap.
        return TraceContext(new_id(), span_id)
    return TraceContext(parent.trace_id, span_id, parent.sampled, parent.state, parent.random)


def _known(attributes: Attributes) -> dict[str, AttributeValue]:
    return {str(name): value for name, value in attributes.items() if value is not None}


def clean_tracestate(header: str) -> str:
    """Return `tracestate` as it is passed on. An illegal member, or too many members, discards all of it."""
    members = [member for part in header.split(",") if (member := part.strip(" \t"))]
    if len(members) > _MAX_MEMBERS:
        return ""
    by_key: dict[str, str] = {}
    for member in members:
        if (match := _MEMBER.fullmatch(member)) is None:
            return ""
        # The leftmost entry of a key is the most recent.
        by_key.setdefault(match[1], member)
    return _shortened(list(by_key.values()))


def _shortened(members: list[str]) -> str:
    """Drop whole members until the header fits: long ones first, and then from the end."""
    while len(header := ",".join(members)) > _MAX_LENGTH:
        long_members = [member for member in members if len(member) > _LONG_MEMBER]
        members.remove(long_members[-1] if long_members else members[-1])
    return header
