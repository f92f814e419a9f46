"""Reads a provider's reply, which is one JSON object or a stream of them."""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, Protocol

import msgspec

from genie_mesh.core.llm.provider import ProviderFailure, ReportedError

DONE = {"type": "done"}
"""Stands for the `[DONE]` that ends a stream of OpenAI's chat API."""


class HttpResponse(Protocol):
    """What the readers need of a response, whichever client received it."""

    @property
    def headers(self) -> Mapping[str, str]: ...

    def aiter_bytes(self) -> AsyncIterator[bytes]: ...

    async def aread(self) -> bytes: ...


def is_stream(response: HttpResponse) -> bool:
    """Some servers ignore `stream`, so the response says which form it has."""
    return str(response.headers.get("content-type", "")).startswith("text/event-stream")


async def whole_reply(response: HttpResponse) -> dict[str, Any]:
    return _decoded(await response.aread())


async def reply_events(response: HttpResponse, on_chunk: Callable[[], None]) -> AsyncIterator[dict[str, Any]]:
    async for data in _server_events(response):
        on_chunk()
        yield DONE if data == b"[DONE]" else _decoded(data)


def reported_error(error: Any) -> ProviderFailure:
    """A provider may begin its stream before it finds that the request is wrong."""
    if isinstance(error, dict) and (error.get("code") or error.get("type")):
        return ReportedError(error)
    return ProviderFailure("reply_error", "reported an error in its reply")


def broke_off() -> ProviderFailure:
    return ProviderFailure("broke_off", "broke off before the end of its reply")


async def _server_events(response: HttpResponse) -> AsyncIterator[bytes]:
    """Splits bytes, because `aiter_lines` also splits at U+2028, which JSON strings may hold."""
    pending = bytearray()
    async for received in response.aiter_bytes():
        pending += received
        if b"\n" in received:
            *lines, pending = pending.split(b"\n")
            for line in lines:
                if line.startswith(b"data:") and (data := line[5:].strip()):
                    yield bytes(data)


def _decoded(data: bytes) -> dict[str, Any]:
    value = msgspec.json.decode(data, type=dict[str, Any])
    if value.get("error") or value.get("type") == "error":
        raise reported_error(value.get("error") or value)
    return value
