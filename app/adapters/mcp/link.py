"""The connection to one MCP server, made again whenever it breaks."""

import asyncio
import logging
import os
import re
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager, suppress
from contextvars import Context, ContextVar
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

import httpx2
import msgspec
from mcp import Client, MCPError, StdioServerParameters, types
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.client.subscriptions import ListenNotSupportedError
from mcp.shared.dispatcher import ProgressFnT
from mcp.shared.subscriptions import ResourceUpdated
from mcp_types.version import HANDSHAKE_PROTOCOL_VERSIONS

from genie_mesh.app.adapters.mcp.handshake import SESSION_HEADER, method_of
from genie_mesh.app.adapters.mcp.subscriptions import Subscriptions
from genie_mesh.app.adapters.mcp.wire import Wire
from genie_mesh.app.config.mcp_servers import McpServerSettings
from genie_mesh.core.errors import UpstreamFailed
from genie_mesh.core.network import httpx_options

log = logging.getLogger(__name__)

T = TypeVar("T")

Kind = Literal["tools", "prompts", "resources", "resource_templates"]

_MAX_ITEMS = 1000
_MAX_PAGES = 1000
# The SDK's default of 1 MiB is less than a screenshot. The gate applies the configured limits.
_MAX_EVENT_BYTES = 128 * 2**20
_LIST_CHANGES = (
    types.ToolListChangedNotification,
    types.PromptListChangedNotification,
    types.ResourceListChangedNotification,
)
# The SDK's answer when a server asks for something that its client did not declare.
_NOT_SUPPORTED = re.compile(r"(?:Sampling|Elicitation|List roots) not supported")
FORMS_REFUSED = types.ErrorData(code=types.INVALID_REQUEST, message="Elicitation not supported")


class Audience(Protocol):
    """Takes what a server sends during one request."""

    wants_logs: bool

    def log(self, message: types.LoggingMessageNotificationParams) -> None: ...

    async def ask(self, form: types.ElicitRequestFormParams) -> types.ElicitResult | types.ErrorData: ...


_audience: ContextVar[Audience | None] = ContextVar("audience")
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


class _HttpClient(httpx2.AsyncClient):
    async def send(self, request: httpx2.Request, **options: Any) -> httpx2.Response:
        """The SDK ends the whole connection at an exception, although only this request is late."""
        try:
            return await super().send(request, **options)
        except httpx2.ReadTimeout:
            return httpx2.Response(504, request=request)


class Link:
    def __init__(self, name: str, settings: McpServerSettings, folder: Path | None, subject: str | None = None) -> None:
        self.name = name
        self.subject = subject
        """Whose session this is, or None for the gateway's own."""
        self.settings = settings
        self.changed = asyncio.Event()
        """Set when the server says that one of its lists changed, or was too slow to give one."""
        self.has_resources = False
        self.subscriptions = Subscriptions(self._unsubscribe)
        self._folder = folder
        self._wire = Wire(name)
        self._audiences: list[Audience | None] = []
        self._logs_from: Client | None = None
        self._watching: dict[str, asyncio.Task[None]] = {}
        self._is_closed = False
        self._client: asyncio.Future[Client | None] | None = None
        self._hang_up = asyncio.Event()
        self._holders: set[asyncio.Task[None]] = set()

    def another(self, subject: str) -> "Link":
        link = Link(self.name, self.settings, self._folder, subject)
        link.has_resources, link._wire = self.has_resources, self._wire
        return link

    @contextmanager
    def heard_by(self, audience: Audience | None) -> Iterator[None]:
        """Says who gets the log messages and forms that the server sends for the request in this block."""
        token = _audience.set(audience)
        self._audiences.append(audience)
        try:
            yield
        finally:
            self._audiences.remove(audience)
            _audience.reset(token)

    async def tools(self) -> list[types.Tool]:
        return await self.listing("tools")

    async def listing(self, kind: Kind) -> list[Any]:
        return await self._ask(lambda client: _list_all(client, kind))

    async def call(
        self, tool: str, arguments: Mapping[str, Any], progress: ProgressFnT | None = None
    ) -> types.CallToolResult:
        return await self._ask(
            lambda client: client.call_tool(tool, dict(arguments), progress_callback=progress), "tools/call"
        )

    async def read(self, uri: str) -> types.ReadResourceResult:
        return await self._ask(lambda client: client.read_resource(uri), "resources/read")

    async def prompt(self, name: str, arguments: Mapping[str, str]) -> types.GetPromptResult:
        return await self._ask(lambda client: client.get_prompt(name, dict(arguments)), "prompts/get")

    async def complete(
        self, ref: types.PromptReference | types.ResourceTemplateReference, argument: Any, context: Any
    ) -> types.Completion:
        async def request(client: Client) -> types.Completion:
            if client.server_capabilities.completions is None:
                return types.Completion(values=[])
            return (await client.complete(ref, argument, context or None)).completion

        return await self._ask(request)

    async def subscribe(self, uri: str) -> None:
        await self._ask(lambda client: self._subscribe(client, uri))

    async def _subscribe(self, client: Client, uri: str) -> None:
        if _is_older(client):
            request = types.SubscribeRequest(params=types.SubscribeRequestParams(uri=uri))
            await client.session.send_request(request, types.EmptyResult)
        elif uri not in self._watching or self._watching[uri].done():
            accepted = asyncio.get_running_loop().create_future()
            self._watching[uri] = asyncio.create_task(self._watch(client, uri, accepted), context=Context())
            if not await asyncio.shield(accepted):
                raise MCPError(types.METHOD_NOT_FOUND, "The server did not accept the subscription.")

    async def _watch(self, client: Client, uri: str, accepted: "asyncio.Future[bool]") -> None:
        try:
            with suppress(MCPError, RuntimeError, TimeoutError):
                async with client.listen(resource_subscriptions=[uri]) as events:
                    accepted.set_result(True)
                    async for event in events:
                        if isinstance(event, ResourceUpdated):
                            self.subscriptions.updated(uri)
        finally:
            if not accepted.done():
                accepted.set_result(False)

    async def _unsubscribe(self, uri: str) -> None:
        async def request(client: Client) -> None:
            if _is_older(client):
                message = types.UnsubscribeRequest(params=types.UnsubscribeRequestParams(uri=uri))
                await client.session.send_request(message, types.EmptyResult)

        if watching := self._watching.pop(uri, None):
            watching.cancel()
        elif self._client is not None:
            with suppress(UpstreamFailed):
                await self._ask(request)

    async def close(self) -> None:
        self._is_closed = True
        self._hang_up.set()
        if self._client is not None and not self._client.done():
            for holder in self._holders:
                holder.cancel()
        await asyncio.gather(*self._holders, return_exceptions=True)

    async def _ask(self, request: Callable[[Client], Awaitable[T]], method: str | None = None) -> T:
        """`method` names the part of the request that may have an effect. It is never carried out twice."""
        try:
            return await self._ask_once(request, method)
        except _NotStarted:
            return await self._ask_once(request, method)

    async def _ask_once(self, request: Callable[[Client], Awaitable[T]], method: str | None) -> T:
        if self._is_closed:
            raise UpstreamFailed(f"The session with the MCP server {self.name} is closed.", rule="mcp.server")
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
            async with asyncio.timeout(self.settings.timeout_s):
                if (client := await asyncio.shield(connecting)) is None:
                    raise ConnectionError
                await self._turn_on_logs(client)
                return await request(client)
        except Exception as error:
            if (expired or _is_broken(error)) and self._client is connecting:
                self._client = None
                hang_up.set()
            may_resend = method in expired if method else expired or (was_connected and _is_broken(error))
            if may_resend:
                raise _NotStarted(f"The MCP server {self.name} ended its session.", rule="mcp.server") from None
            raise self._failure(error) from None
        finally:
            _expired.reset(token)

    async def _turn_on_logs(self, client: Client) -> None:
        """Clients of different levels can share a session, so the server sends all and the gateway filters."""
        audience = _audience.get(None)
        if audience and audience.wants_logs and self._logs_from is not client:
            self._logs_from = client
            if _is_older(client) and client.server_capabilities.logging is not None:
                request = types.SetLevelRequest(params=types.SetLevelRequestParams(level="debug"))
                with suppress(MCPError):
                    await client.session.send_request(request, types.EmptyResult)

    def _failure(self, error: Exception) -> UpstreamFailed:
        """The server's own message has not been gated, so it is not passed on."""
        if not isinstance(error, MCPError):
            return UpstreamFailed(f"The MCP server {self.name} failed with {type(error).__name__}.", rule="mcp.server")
        if error.code == types.MISSING_REQUIRED_CLIENT_CAPABILITY or _NOT_SUPPORTED.fullmatch(error.message):
            return UpstreamFailed(
                f"The MCP server {self.name} asked for sampling, roots or a form that cannot be shown to this client.",
                rule="mcp.server_request",
            )
        if _is_broken(error):
            return UpstreamFailed(f"The MCP server {self.name} closed the connection.", rule="mcp.server")
        return Rejected(self.name, error)

    async def _hold(self, ready: "asyncio.Future[Client | None]", hang_up: asyncio.Event) -> None:
        """The SDK's contexts must be left by the task that entered them."""
        try:
            async with AsyncExitStack() as stack:
                transport = await self._transport(stack)
                # With no callbacks for them, the client declares no sampling or roots, and refuses each at once.
                client = await stack.enter_async_context(
                    Client(
                        self._wire.around(transport),
                        cache=None,
                        message_handler=self._on_message,
                        elicitation_callback=self._on_form,
                        log_level="debug",
                    )
                )
                self.has_resources = client.server_capabilities.resources is not None
                self._watching = {}
                stack.callback(_cancel_all, self._watching)
                for uri in self.subscriptions.uris:
                    with suppress(MCPError, TimeoutError):
                        await asyncio.wait_for(self._subscribe(client, uri), self.settings.timeout_s)
                ready.set_result(client)
                stack.callback(asyncio.create_task(self._listen(client)).cancel)
                await hang_up.wait()
        except Exception as error:
            log.warning("the connection to the MCP server %s failed", self.name, exc_info=error)
        finally:
            if not ready.done():
                ready.set_result(None)
            if self._client is ready:
                self._client = None

    async def _on_message(self, message: object) -> None:
        if isinstance(message, _LIST_CHANGES):
            self.changed.set()
        elif isinstance(message, types.ResourceUpdatedNotification) and message.params.uri not in self._watching:
            self.subscriptions.updated(message.params.uri)
        elif isinstance(message, types.LoggingMessageNotification) and (audience := self._addressee()):
            audience.log(message.params)

    async def _on_form(
        self, context: object, params: types.ElicitRequestParams
    ) -> types.ElicitResult | types.ErrorData:
        audience = self._addressee()
        if audience is None or not isinstance(params, types.ElicitRequestFormParams):
            return FORMS_REFUSED
        return await audience.ask(params)

    def _addressee(self) -> Audience | None:
        """Over stdio a message does not name its request. It is placed only if the subject has just one open."""
        is_certain = self.subject is not None and len(self._audiences) == 1
        return _audience.get(self._audiences[0] if is_certain else None)

    async def _listen(self, client: Client) -> None:
        """A server of the protocol's newest form reports changes only when asked. Polling covers a lost stream."""
        with suppress(ListenNotSupportedError, MCPError, RuntimeError, TimeoutError):
            async with client.listen(
                tools_list_changed=True, prompts_list_changed=True, resources_list_changed=True
            ) as events:
                async for _ in events:
                    self.changed.set()

    async def _transport(self, stack: AsyncExitStack) -> Any:
        settings = self.settings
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


async def listings(links: list[Link], kind: Kind, wait_s: float | None = None) -> list[tuple[Link, list[Any]]]:
    """A server that is away offers nothing. One that takes longer than `wait_s` is left out, to be listed later."""

    async def listing_of(link: Link) -> list[Any] | None:
        try:
            async with asyncio.timeout(wait_s):
                return await link.listing(kind)
        except TimeoutError:
            link.changed.set()
            return None
        except UpstreamFailed as error:
            log.warning("%s", error)
            return []

    found = await asyncio.gather(*map(listing_of, links))
    return [(link, listing) for link, listing in zip(links, found, strict=True) if listing is not None]


async def _note_expiry(response: httpx2.Response) -> None:
    """The SDK hides the HTTP status, and only a 404 proves that the server did not act on the request."""
    request = response.request
    if response.status_code in (400, 404) and request.method == "POST" and SESSION_HEADER in request.headers:
        method = method_of(msgspec.json.decode(request.content))
        # Many servers answer 400 for a session that they do not know. The list that precedes each call shows it.
        if response.status_code == 404 or method == "tools/list":
            _expired.get([]).append(method)


def _cancel_all(tasks: dict[str, asyncio.Task[None]]) -> None:
    for task in tasks.values():
        task.cancel()


def _is_older(client: Client) -> bool:
    return client.protocol_version in HANDSHAKE_PROTOCOL_VERSIONS


def _is_broken(error: Exception) -> bool:
    """A late or malformed answer fails only its own request. Hanging up would fail all others, and lose state."""
    if isinstance(error, MCPError):
        # Servers use the same code for errors of their own.
        return (error.code, error.message) == (types.CONNECTION_CLOSED, "Connection closed")
    return not isinstance(error, (TimeoutError, RuntimeError, ValueError))


async def _list_all(client: Client, kind: Kind) -> list[Any]:
    if kind != "tools" and getattr(client.server_capabilities, "prompts" if kind == "prompts" else "resources") is None:
        return []
    found: list[Any] = []
    # A cursor is opaque, so an empty one leads to a page too. One that comes twice would never end.
    cursor: str | None = None
    used: set[str | None] = set()
    while cursor not in used and len(found) < _MAX_ITEMS and len(used) < _MAX_PAGES:
        used.add(cursor)
        try:
            page = await getattr(client, f"list_{kind}")(cursor=cursor)
        except MCPError as error:
            # Some servers end a list with an empty cursor, and then refuse it.
            if error.code == types.METHOD_NOT_FOUND or (cursor == "" and error.code == types.INVALID_PARAMS):
                break
            raise
        found += getattr(page, kind)
        cursor = page.next_cursor
    return found[:_MAX_ITEMS]
