"""The HTTP client for relayed calls. Each governed model call waits for it, and aiohttp adds less delay than httpx."""

import io
import urllib.request
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

import aiohttp
import httpx
from yarl import URL

from genie_mesh.core.llm import transport
from genie_mesh.core.llm.events import broke_off
from genie_mesh.core.llm.stream_meter import StreamMeter

_MAX_HEADER_BYTES = 64 * 1024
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
    """Talks to one provider, with the same manners as `transport.client_options` gives httpx."""

    def __init__(self, url: str, api_key_env: str | None, key_header: str) -> None:
        address = URL(url)
        is_remote = not transport.is_this_machine(address.host)
        self._api_key_env = api_key_env
        self._key_header = key_header
        # aiohttp's `trust_env` would look the proxy up in a thread for each request, and send passwords from .netrc.
        self._proxy = _proxy_for(address) if is_remote else None
        connector = aiohttp.TCPConnector(
            limit=0,
            keepalive_timeout=transport.KEEP_ALIVE_S,
            # Both clients must trust the same certificates.
            ssl=httpx.create_ssl_context(trust_env=is_remote) if is_remote or address.scheme == "https" else True,
        )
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
            address, data = URL(url).with_user(None), io.BytesIO(content)
            return await self._session.post(
                address, data=data, headers=headers, proxy=self._proxy, allow_redirects=False
            )

        with transport.as_failures():
            try:
                async with await transport.resent_if_stale(send, _CLOSED) as response:
                    yield RelayedResponse(response)
            except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
                raise transport.unreachable() from None
            except (aiohttp.ClientError, aiohttp.http.HttpProcessingError):
                raise broke_off() from None

    async def aclose(self) -> None:
        await self._session.close()


def _proxy_for(address: URL) -> str | None:
    proxies = urllib.request.getproxies()
    proxy = proxies.get(address.scheme) or proxies.get("all")
    if not proxy or urllib.request.proxy_bypass(f"{address.host}:{address.port}"):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"
