"""The HTTP settings, limits and error handling that all providers share."""

import os
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from time import monotonic
from typing import Any, TypeVar

import httpx
import msgspec

from genie_mesh.core.llm.http_reply import broke_off
from genie_mesh.core.llm.provider import RETRY_PAUSE_S, ProviderFailure
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.network import httpx_options

MAX_REPLY_BYTES = 32 * 2**20
CONNECT_TIMEOUT_S = 5
KEEP_ALIVE_S = 2
"""Idle connections go before the usual 5 s at which servers drop them."""
_STALE_WITHIN_S = 1.0

T = TypeVar("T")


def client_options(url: str, api_key_env: str | None, key_header: str = "authorization") -> dict[str, Any]:
    """Return the arguments for an `httpx.AsyncClient` that talks to this address and no other."""

    async def authorize(request: httpx.Request) -> None:
        # The ollama client would otherwise send an ambient OLLAMA_API_KEY to any host.
        request.headers.pop("authorization", None)
        request.headers.update(key_headers(api_key_env, key_header))

    return httpx_options(url) | {
        "follow_redirects": False,
        "timeout": httpx.Timeout(None, connect=CONNECT_TIMEOUT_S),
        "limits": httpx.Limits(max_connections=None, max_keepalive_connections=20, keepalive_expiry=KEEP_ALIVE_S),
        "headers": {"accept-encoding": "identity"},
        "event_hooks": {"request": [authorize], "response": [_bound]},
    }


def key_headers(api_key_env: str | None, key_header: str) -> dict[str, str]:
    if not (api_key_env and (key := os.environ.get(api_key_env, "").strip())):
        return {}
    if not (key.isascii() and key.isprintable()):
        raise ProviderFailure("bad_key", f"has a key in {api_key_env} that is not printable ASCII")
    return {key_header: f"Bearer {key}" if key_header == "authorization" else key}


def client_for(provider: ProviderSettings) -> httpx.AsyncClient:
    return httpx.AsyncClient(**client_options(provider.endpoint(""), provider.api_key_env, provider.key_header))


@asynccontextmanager
async def post(
    client: httpx.AsyncClient, provider: ProviderSettings, path: str, body: dict[str, Any]
) -> AsyncIterator[httpx.Response]:
    """Yield the successful response to one of the server's own requests, or raise `ProviderFailure`."""
    url, content = provider.endpoint(path), msgspec.json.encode(body)
    with as_failures():
        request = client.build_request("POST", url, content=content, headers=provider.default_headers)
        closed = (httpx.RemoteProtocolError, httpx.ReadError, httpx.WriteError)
        async with aclosing(await resent_if_stale(lambda: client.send(request, stream=True), closed)) as response:
            if not response.is_success:
                raise ProviderFailure.of_status(
                    response.status_code,
                    own_model=body["model"] == provider.model,
                    retry_after=response.headers.get("retry-after", ""),
                )
            yield response


async def resent_if_stale(send: Callable[[], Awaitable[T]], closed: tuple[type[Exception], ...]) -> T:
    """Send a request once more if its connection closes at once, with no answer.

    A server can close a connection just as it is used again. llama.cpp does so after every stream.
    """
    began = monotonic()
    try:
        return await send()
    except closed:
        if monotonic() - began > _STALE_WITHIN_S:
            raise
    return await send()


@contextmanager
def as_failures() -> Iterator[None]:
    """Turn what the network or a garbled reply raises into a `ProviderFailure`."""
    try:
        yield
    except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError, ConnectionError):
        raise unreachable() from None
    except (httpx.HTTPError, OSError):
        raise broke_off() from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ProviderFailure("malformed", "sent a reply that does not follow its API") from None


def unreachable() -> ProviderFailure:
    return ProviderFailure("unreachable", "could not be reached", retry_after_s=RETRY_PAUSE_S)


async def bounded(
    chunks: AsyncIterable[bytes], on_bytes: Callable[[bytes], None] | None = None
) -> AsyncIterator[bytes]:
    size = 0
    async for chunk in chunks:
        size += len(chunk)
        if size > MAX_REPLY_BYTES:
            raise ProviderFailure("too_large", f"sent more than {MAX_REPLY_BYTES} bytes")
        if on_bytes is not None:
            on_bytes(chunk)
        yield chunk


async def _bound(response: httpx.Response) -> None:
    if isinstance(response.stream, httpx.AsyncByteStream):
        response.stream = _BoundedStream(response.stream)


class _BoundedStream(httpx.AsyncByteStream):
    def __init__(self, stream: httpx.AsyncByteStream) -> None:
        self._stream = stream

    def __aiter__(self) -> AsyncIterator[bytes]:
        return bounded(self._stream)

    async def aclose(self) -> None:
        await self._stream.aclose()
