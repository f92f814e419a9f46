"""Reads and answers the bodies of OTLP/HTTP requests, which are protobuf or JSON, and plain or gzipped."""

import base64
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
from google.protobuf import json_format  # type: ignore[import-untyped]
from google.protobuf.message import DecodeError  # type: ignore[import-untyped]
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
    ExportTraceServiceResponse,
)
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue
from opentelemetry.proto.trace.v1 import trace_pb2

from genie_mesh.core.clock import DAY_S
from genie_mesh.core.errors import GenieError, InvalidInput, TooLarge
from genie_mesh.core.json_value import parse_json
from genie_mesh.eval.traces.conventions import describe
from genie_mesh.eval.traces.spans import Batch, Span
from genie_mesh.governance.checks.limits import LimitSettings

PROTOBUF, JSON = "application/x-protobuf", "application/json"
MAX_INFLATION = 8
"""A gzipped body may inflate to `limits.max_otlp_bytes`, or this many times `limits.max_body_bytes` if more."""
MAX_BATCH_SPANS = 10_000

_MAX_AHEAD_S = DAY_S
_MAX_ERROR_CHARS = 2000
_ID_FIELDS = ("traceId", "spanId", "parentSpanId", "trace_id", "span_id", "parent_span_id")


class UnsupportedMedia(GenieError):
    """The body's type or encoding is not one of OTLP's."""

    status = 415


def read_batch(body: bytes, media_type: str, encoding: str, limits: LimitSettings, now: float) -> Batch:
    if media_type not in (PROTOBUF, JSON):
        raise UnsupportedMedia(f"Content-Type must be {PROTOBUF} or {JSON}.")
    if encoding == "gzip":
        body = _inflated(body, max(limits.max_otlp_bytes, MAX_INFLATION * limits.max_body_bytes))
    elif encoding != "identity":
        raise UnsupportedMedia("Content-Encoding must be gzip, or absent.")
    request = _from_json(parse_json(body, limits.max_depth)) if media_type == JSON else _from_protobuf(body)
    _require_few(sum(len(scope.spans) for source in request.resource_spans for scope in source.scope_spans))
    batch = Batch()
    for source in request.resource_spans:
        service = _mapping(source.resource.attributes).get("service.name")
        for span in (span for scope in source.scope_spans for span in scope.spans):
            if problem := _problem(span, now):
                batch.reject(1, problem)
            else:
                batch.traces.setdefault(span.trace_id.hex(), []).append(_span(span, service))
    return batch


def response_to(batch: Batch, media_type: str) -> bytes:
    response = ExportTraceServiceResponse()
    if batch.rejected:
        response.partial_success.rejected_spans = batch.rejected
        response.partial_success.error_message = " ".join(sorted(batch.reasons))
    if media_type == JSON:
        return msgspec.json.encode(json_format.MessageToDict(response))
    return bytes(response.SerializeToString())


def _inflated(body: bytes, limit: int) -> bytes:
    try:
        plain = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InvalidInput(f"The body is not valid gzip: {error}.") from None
    if len(plain) > limit:
        detail = f"The body inflates to over {limit} bytes. Send smaller batches, or raise limits.max_otlp_bytes."
        raise TooLarge(detail, rule="limits.size")
    return plain


def _require_few(spans: int) -> None:
    if spans > MAX_BATCH_SPANS:
        raise TooLarge(f"A request may hold {MAX_BATCH_SPANS} spans.", rule="limits.size")


def _from_protobuf(body: bytes) -> ExportTraceServiceRequest:
    request = ExportTraceServiceRequest()
    try:
        request.ParseFromString(body)
    except DecodeError:
        raise InvalidInput("The body is not a protobuf ExportTraceServiceRequest, or nests too deep.") from None
    return request


def _from_json(document: Any) -> ExportTraceServiceRequest:
    if not isinstance(document, dict):
        raise InvalidInput("The body must be a JSON object with `resourceSpans`.")
    sources = _listed([document], "resourceSpans", "resource_spans")
    spans = list(_listed(_listed(sources, "scopeSpans", "scope_spans"), "spans"))
    _require_few(len(spans))
    for span in spans:
        span.pop("links", None)
        span.update({name: _as_base64(span[name]) for name in _ID_FIELDS if span.get(name) is not None})
    request = ExportTraceServiceRequest()
    try:
        json_format.ParseDict(document, request, ignore_unknown_fields=True)
    except (json_format.ParseError, TypeError, ValueError, OverflowError) as error:
        raise InvalidInput(f"The body is not an OTLP trace request: {str(error)[:400]}") from None
    return request


def _listed(parents: Iterable[dict[str, Any]], *names: str) -> Iterator[dict[str, Any]]:
    for parent in parents:
        for name in names:
            items = parent.get(name) or []
            if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
                raise InvalidInput(f"{name}: expected a list of objects.")
            yield from items


def _as_base64(hex_id: Any) -> str:
    """OTLP writes ids in hex, but protobuf's JSON uses base64. A bad id rejects only its own span."""
    try:
        raw = bytes.fromhex(hex_id)
    except (TypeError, ValueError):
        raw = b"?"
    return base64.b64encode(raw).decode()


def _problem(span: trace_pb2.Span, now: float) -> str | None:
    sizes = len(span.trace_id), len(span.span_id), len(span.parent_span_id) or 8
    if sizes != (16, 8, 8) or not any(span.trace_id) or not any(span.span_id):
        return "A trace id must be 16 bytes and a span id 8 (in JSON, as hex), and not all zeros."
    if not 0 < span.start_time_unix_nano <= span.end_time_unix_nano <= (now + _MAX_AHEAD_S) * 1e9:
        return "A span needs a start, and an end that is neither before it nor over a day from now."
    return None


def _span(given: trace_pb2.Span, service: Any) -> Span:
    span = Span(
        id=given.span_id.hex(),
        parent=given.parent_span_id.hex() if any(given.parent_span_id) else None,
        is_root=not any(given.parent_span_id) or bool(given.flags & trace_pb2.SPAN_FLAGS_CONTEXT_IS_REMOTE_MASK),
        start_ns=given.start_time_unix_nano,
        end_ns=given.end_time_unix_nano,
    )
    attributes = _mapping(given.attributes)
    events = [(event.name, _mapping(event.attributes)) for event in given.events]
    if given.status.code == trace_pb2.Status.STATUS_CODE_ERROR:
        raised = next((fields.get("exception.message") for name, fields in events if name == "exception"), None)
        told = given.status.message or raised or attributes.get("error.type") or "The span failed."
        span.error = _storable(str(told))[:_MAX_ERROR_CHARS]
    describe(span, _storable(given.name), service, attributes, events)
    return span


def _mapping(pairs: Iterable[KeyValue]) -> dict[str, Any]:
    return {_storable(pair.key): _value(pair.value) for pair in pairs}


def _value(value: AnyValue) -> Any:
    match value.WhichOneof("value"):
        case "string_value":
            return _storable(value.string_value)
        case "array_value":
            return [_value(item) for item in value.array_value.values]
        case "kvlist_value":
            return _mapping(value.kvlist_value.values)
        case "bool_value" | "int_value" | "double_value" as field:
            return getattr(value, field)
    return None


def _storable(text: str) -> str:
    return text.replace("\0", "\N{REPLACEMENT CHARACTER}")
