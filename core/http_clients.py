"""HTTP clients for the addresses in the config."""

import asyncio
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import httpx

    from genie_mesh.core.llm.relay_client import RelayClient


class HttpClients:
    """Keeps one client for each address and key, made on first use. They outlive a reload of the config."""

    def __init__(self) -> None:
        self._clients: dict[tuple[str, str | None, str], httpx.AsyncClient] = {}
        self._relays: dict[tuple[str, str | None, str], RelayClient] = {}

    def get(self, url: str, api_key_env: str | None, key_header: str = "authorization") -> "httpx.AsyncClient":
        if (key := (url, api_key_env, key_header)) not in self._clients:
            # httpx is slow to import, and many servers never need it.
            import httpx

            from genie_mesh.core.llm.transport import client_options

            self._clients[key] = httpx.AsyncClient(**client_options(*key))
        return self._clients[key]

    async def prepare_relay(self) -> None:
        """Import aiohttp in a thread. The slow import must neither stall requests nor count as a provider's silence."""
        if not self._relays:
            await asyncio.to_thread(import_module, "genie_mesh.core.llm.relay_client")

    def for_relay(self, url: str, api_key_env: str | None, key_header: str) -> "RelayClient":
        if (key := (url, api_key_env, key_header)) not in self._relays:
            from genie_mesh.core.llm.relay_client import RelayClient

            self._relays[key] = RelayClient(*key)
        return self._relays[key]

    async def close(self) -> None:
        while self._relays:
            await self._relays.popitem()[1].aclose()
        while self._clients:
            await self._clients.popitem()[1].aclose()
