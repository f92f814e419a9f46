"""The connection to one MCP server. It is made at the first request, and made again whenever it breaks."""

import asyncio
import logging
import os
import re
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from contextvars import Context, ContextVar
from pathlib import Path
from typing import Any, TypeVar

import httpx2
import msgspec
from mcp import Client, MCPError, StdioServerParameters, types
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client

from genie_mesh.app.adapters.mcp.handshake import SESSION_HEADER, method_of
from genie_mesh.app.config.mcp_servers import McpServerSettings
from genie_mesh.core.errors import UpstreamFailed
from genie_mesh.core.network import httpx_options

log = logging.getLogger(__name__)

T = TypeVar("T")
Connect = Callable[[Any, AsyncExitStack], Awaitable[Client]]
"""Starts the SDK's client on a transport. What it puts on the stack ends with the connection."""
# The SDK's default of 1 MiB is less than a screenshot. The gate applies the configured limits.
_MAX_EVENT_BYTES = 128 * 2**20
# The SDK's answer when a server asks for something that its client did not declare.
_NOT_SUPPORTED = re.compile(r"(?:Sampling|Elicitation|List roots) not supported")
_expired: ContextVar[list[str | None]] = ContextVar("expired")
"""The methods of the current request that the server turned away because their session had expired."""


class Rejected(UpstreamFailed):
    """The server answered with a JSON-RPC error."""

    def __init__(self, server: str, error: MCPError) -> None:
        super().__init__(f"The MCP server {server} failed with MCPError {error.code}.", rule="mcp.server")
        self.code = error.code
        self.said = error.message
        """The server's own message, which only the gate may pass on."""


class _NotStarted(UpstreamFailed):
    """The request has had no effect, so it can be sent again on a new connection."""


class Connection:
    def __init__(self, name: str, settings: McpServerSettings, folder: Path | None, connect: Connect) -> None:
        self._name = name
        self._settings = settings
        self._folder = folder
        self._connect = connect
        self._is_closed = False
        self._client: asyncio.Future[Client | None] | None = None
        self._hang_up = asyncio.Event()
        self._holders: set[asyncio.Task[None]] = set()

    @property
    def is_started(self) -> bool:
        """True while the connection is open or being made."""
        return self._client is not None

    async def close(self) -> None:
        self._is_closed = True
        self._hang_up.set()
        if self._client is not None and not self._client.done():
            for holder in self._holders:
                holder.cancel()
        await asyncio.gather(*self._holders, return_exceptions=True)

    async def ask(self, request: Callable[[Client], Awaitable[T]], method: str | None = None) -> T:
        """Make a request, and make it again on a new connection if the old one had ended.

        `method` names the part of the request that may have an effect. That part is never carried out twice.
        """
        try:
            return await self._ask_once(request, method)
        except _NotStarted:
            return await self._ask_once(request, method)

    async def _ask_once(self, request: Callable[[Client], Awaitable[T]], method: str | None) -> T:
        if self._is_closed:
            raise UpstreamFailed(f"The session with the MCP server {self._name} is closed.", rule="mcp.server")
        if self._client is None:
            self._client, self._hang_up = asyncio.get_running_loop().create_future(), asyncio.Event()
            # The connection outlives this request, so it must not inherit its audience.
            holder = asyncio.create_task(self._hold(self._client, self._hang_up), context=Context())
            self._holders.add(holder)
            holder.add_done_callback(self._holders.discard)
        connecting, hang_up = self._client, self._hang_up
        was_connected = connecting.done()
        expired: list[str | None] = []
        token = _expired.set(expired)
        try:
            async with asyncio.timeout(self._settings.timeout_s):
                if (client := await asyncio.shield(connecting)) is None:
                    raise ConnectionError
                return await request(client)
        except Exception as error:
            if (expired or _is_broken(error)) and self._client is connecting:
                self._client = None
                hang_up.set()
            was_lost = bool(expired) or (was_connected and _is_broken(error))
            may_resend = method in expired if method else was_lost
            if may_resend:
                raise _NotStarted(f"The MCP server {self._name} ended its session.", rule="mcp.server") from None
            raise self._failure(error) from None
        finally:
            _expired.reset(token)

    def _failure(self, error: Exception) -> UpstreamFailed:
        """Describe the error without the server's own message, which has not been gated."""
        if not isinstance(error, MCPError):
            return UpstreamFailed(f"The MCP server {self._name} failed with {type(error).__name__}.", rule="mcp.server")
        if error.code == types.MISSING_REQUIRED_CLIENT_CAPABILITY or _NOT_SUPPORTED.fullmatch(error.message):
            return UpstreamFailed(
                f"The MCP server {self._name} asked for sampling, roots or a form that cannot be shown to this client.",
                rule="mcp.server_request",
            )
        if _is_broken(error):
            return UpstreamFailed(f"The MCP server {self._name} closed the connection.", rule="mcp.server")
        return Rejected(self._name, error)

    async def _hold(self, ready: "asyncio.Future[Client | None]", hang_up: asyncio.Event) -> None:
        """Keep one connection open until `hang_up`. The SDK's contexts must be left by the task that entered them."""
        try:
            async with AsyncExitStack() as stack:
                ready.set_result(await self._connect(await self._transport(stack), stack))
                await hang_up.wait()
        except Exception as error:
            log.warning("the connection to the MCP server %s failed", self._name, exc_info=error)
        finally:
            if not ready.done():
                ready.set_result(None)
            if self._client is ready:
                self._client = None

    async def _transport(self, stack: AsyncExitStack) -> Any:
        settings = self._settings
        if settings.command is not None:
            env = {name: os.environ[name] for name in settings.pass_env if name in os.environ}
            program = StdioServerParameters(
                command=settings.command[0], args=[*settings.command[1:]], env=env, cwd=self._folder
            )
            # What the server prints has not been masked, so it stays out of our log.
            return stdio_client(program, stack.enter_context(Path(os.devnull).open("w")))  # noqa: ASYNC230
        key = os.environ.get(settings.api_key_env or "", "").strip()
        http = _HttpClient(
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=settings.timeout_s,
            event_hooks={"response": [_note_expiry]},
            **httpx_options(settings.url or ""),
        )
        await stack.enter_async_context(http)
        return streamable_http_client(settings.url or "", http_client=http, max_sse_event_size=_MAX_EVENT_BYTES)


class _HttpClient(httpx2.AsyncClient):
    async def send(self, request: httpx2.Request, **options: Any) -> httpx2.Response:
        """Turn a timeout into a 504, because the SDK would end the whole connection at an exception."""
        try:
            return await super().send(request, **options)
        except httpx2.ReadTimeout:
            return httpx2.Response(504, request=request)


async def _note_expiry(response: httpx2.Response) -> None:
    """Note a request whose session had expired. The SDK hides the status, which shows that it had no effect."""
    request = response.request
    if response.status_code in (400, 404) and request.method == "POST" and SESSION_HEADER in request.headers:
        method = method_of(msgspec.json.decode(request.content))
        # Many servers answer 400 for a session that they do not know. The list that precedes each call shows it.
        if response.status_code == 404 or method == "tools/list":
            _expired.get([]).append(method)


def _is_broken(error: Exception) -> bool:
    """True if the connection is lost. A late or malformed answer fails only its own request."""
    if isinstance(error, MCPError):
        # Servers use the same code for errors of their own.
        return (error.code, error.message) == (types.CONNECTION_CLOSED, "Connection closed")
    return not isinstance(error, (TimeoutError, RuntimeError, ValueError))
