"""A connection to NATS that reconnects without limit."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import msgspec
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error

from genie_mesh.core.errors import TooLarge

log = logging.getLogger(__name__)

AWAY = (Error, OSError)
"""The errors that a call raises when NATS or the receiver is unavailable."""
RETRY_S = 0.25

_MAX_PAYLOAD_BY_DEFAULT = 1 << 20
_ROOM_FOR_HEADERS = 512


class NatsConnection:
    def __init__(self, url: str) -> None:
        self._servers = url.split(",")
        self._client = Client()
        self._troubles: set[str] = set()

    @property
    def client(self) -> Client:
        """Raise while NATS is away, so that no message is buffered and then sent when it is stale."""
        if not self._client.is_connected:
            raise ConnectionError("NATS is away")
        return self._client

    def encode(self, value: msgspec.Struct) -> bytes:
        encoded = msgspec.msgpack.encode(value)
        limit = self._client.max_payload or _MAX_PAYLOAD_BY_DEFAULT
        if len(encoded) + _ROOM_FOR_HEADERS > limit:
            raise TooLarge(
                f"A message of {len(encoded)} bytes does not fit in the max_payload of NATS, which is {limit}.",
                rule="limits.nats_payload",
            )
        return encoded

    @asynccontextmanager
    async def open(self, *subscriptions: tuple[str, Callable[[Msg], Awaitable[None]]]) -> AsyncIterator[None]:
        """Keep the connection up during the block, which starts without waiting for NATS."""
        keeping = asyncio.create_task(self._keep(subscriptions))
        try:
            yield
        finally:
            keeping.cancel()
            await asyncio.wait([keeping])
            with suppress(*AWAY):
                await asyncio.wait_for(self._client.close(), 2)

    async def _keep(self, subscriptions: tuple[tuple[str, Callable[[Msg], Awaitable[None]]], ...]) -> None:
        """Connect again whenever the client gives up, as it does after an error such as a refused password."""
        while True:
            try:
                await self._client.connect(
                    self._servers,
                    error_cb=self._troubled,
                    reconnected_cb=self._connected,
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=RETRY_S,  # type: ignore[arg-type]
                    ping_interval=2,
                )
                for subject, receive in subscriptions:
                    await self._client.subscribe(subject, cb=receive)
                await self._connected()
                while not self._client.is_closed:  # noqa: ASYNC110
                    await asyncio.sleep(RETRY_S)
            except AWAY as error:
                await self._troubled(error)
                with suppress(*AWAY):
                    await self._client.close()
            await asyncio.sleep(RETRY_S)
            self._client = Client()

    async def _connected(self) -> None:
        self._troubles.clear()
        log.info("connected to NATS")

    async def _troubled(self, error: Exception) -> None:
        # The error's text is left out because it may quote the URL.
        trouble = "it refused the credentials" if "authorization" in str(error).lower() else type(error).__name__
        if trouble not in self._troubles:
            log.warning("trouble with NATS, still trying: %s", trouble)
        self._troubles.add(trouble)
