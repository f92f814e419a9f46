"""The HTTP client for relayed calls. Each governed model call waits for it, and aiohttp adds less delay than httpx."""

import io
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import lru_cache
from typing import Any

import aiohttp
from yarl import URL

from genie_mesh.core import network
from genie_mesh.core.llm import transport
from genie_mesh.core.llm.http_reply import broke_off
from genie_mesh.core.llm.stream_meter import StreamMeter

_MAX_HEADER_BYTES = 64 * 1024
_MAX_BYTES_AT_ONCE = 2**20
_SOCKS_PORT = 1080
_UNREACHABLE = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError)
_CLOSED = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, aiohttp.ClientConnectionResetError)


class RelayedResponse:
    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self.status = response.status
        self.headers: Mapping[str, str] = response.headers
        self.meter: StreamMeter | None = None
        self._content = response.content

    def aiter_bytes(self) -> AsyncIterator[bytes]:
        return transport.bounded(self._content.iter_any(), self.meter.add if self.meter else None)

    async def aread(self) -> bytes:
        return b"".join([chunk async for chunk in self.aiter_bytes()])


class RelayClient:
    """Talks to one provider, with the same settings as `transport.client_options` gives httpx."""

    def __init__(self, url: str, api_key_env: str | None, key_header: str) -> None:
        self._api_key_env = api_key_env
        self._key_header = key_header
        # aiohttp's `trust_env` would look the proxy up in a thread for each request, and send passwords from .netrc.
        self._proxy = network.proxy_for(url)
        self._unreachable: tuple[type[Exception], ...] = _UNREACHABLE
        tls = network.ssl_context_for(url, self._proxy)
        options: dict[str, Any] = {"limit": 0, "keepalive_timeout": transport.KEEP_ALIVE_S, "ssl": tls}
        connector: aiohttp.TCPConnector
        if self._proxy and network.is_socks(self._proxy):
            import aiohttp_socks as socks

            # As with httpx, the proxy resolves the provider's name.
            address = URL(self._proxy)
            address = address.with_scheme("socks5").with_port(address.port or _SOCKS_PORT)
            connector, self._proxy = socks.ProxyConnector.from_url(str(address), rdns=True, **options), None
            self._unreachable += (socks.ProxyError, socks.ProxyConnectionError, socks.ProxyTimeoutError)
        else:
            connector = aiohttp.TCPConnector(**options)
        self._session = aiohttp.ClientSession(
            connector=connector,
            timeout=aiohttp.ClientTimeout(total=None, connect=transport.CONNECT_TIMEOUT_S),
            headers={"accept-encoding": "identity"},
            # All callers share this client, so it keeps no cookies.
            cookie_jar=aiohttp.DummyCookieJar(),
            max_field_size=_MAX_HEADER_BYTES,
        )

    @asynccontextmanager
    async def post(self, url: str, content: bytes, headers: dict[str, str]) -> AsyncIterator[RelayedResponse]:
        """Yield the response, whatever its status, or raise `ProviderFailure`."""
        headers = headers | transport.key_headers(self._api_key_env, self._key_header)

        async def send() -> aiohttp.ClientResponse:
            # aiohttp sends a file in pieces, and gives up the event loop after each.
            data = content if len(content) <= _MAX_BYTES_AT_ONCE else io.BytesIO(content)
            return await self._session.post(
                _address(url), data=data, headers=headers, proxy=self._proxy, allow_redirects=False
            )

        with transport.as_failures():
            try:
                async with await transport.resent_if_stale(send, _CLOSED) as response:
                    yield RelayedResponse(response)
            except self._unreachable:
                raise transport.unreachable() from None
            except (aiohttp.ClientError, aiohttp.http.HttpProcessingError):
                raise broke_off() from None

    async def aclose(self) -> None:
        await self._session.close()


@lru_cache(maxsize=256)
def _address(url: str) -> URL:
    return URL(url).with_user(None)
