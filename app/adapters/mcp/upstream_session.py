"""One session with an MCP server: the requests that the gateway makes, and the messages that the server sends."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager, suppress
from contextvars import Context, ContextVar
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

from mcp import Client, MCPError, types
from mcp.client.subscriptions import ListenNotSupportedError
from mcp.shared.dispatcher import ProgressFnT
from mcp.shared.subscriptions import ResourceUpdated
from mcp_types.version import HANDSHAKE_PROTOCOL_VERSIONS

from genie_mesh.app.adapters.mcp.changes import Subscriptions
from genie_mesh.app.adapters.mcp.connection import Connection
from genie_mesh.app.adapters.mcp.repairs import Repairs
from genie_mesh.app.config.mcp_servers import McpServerSettings
from genie_mesh.core.errors import UpstreamFailed

log = logging.getLogger(__name__)

T = TypeVar("T")
Kind = Literal["tools", "prompts", "resources", "resource_templates"]

_MAX_ITEMS = 1000
_MAX_PAGES = 1000
_LIST_CHANGES = (
    types.ToolListChangedNotification,
    types.PromptListChangedNotification,
    types.ResourceListChangedNotification,
)
FORMS_REFUSED = types.ErrorData(code=types.INVALID_REQUEST, message="Elicitation not supported")


class Audience(Protocol):
    """Takes what a server sends during one request."""

    wants_logs: bool

    def log(self, message: types.LoggingMessageNotificationParams) -> None: ...

    async def ask(self, form: types.ElicitRequestFormParams) -> types.ElicitResult | types.ErrorData: ...


_audience: ContextVar[Audience | None] = ContextVar("audience")


class UpstreamSession:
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
        self._repairs = Repairs(name)
        self._audiences: list[Audience | None] = []
        self._logs_from: Client | None = None
        self._watching: dict[str, asyncio.Task[None]] = {}
        self._connection = Connection(name, settings, folder, self._connect)

    def another(self, subject: str) -> "UpstreamSession":
        """Return a new session with the same server, for this subject alone."""
        upstream = UpstreamSession(self.name, self.settings, self._folder, subject)
        upstream.has_resources, upstream._repairs = self.has_resources, self._repairs
        return upstream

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
        elif self._connection.is_started:
            with suppress(UpstreamFailed):
                await self._ask(request)

    async def close(self) -> None:
        await self._connection.close()

    async def _ask(self, request: Callable[[Client], Awaitable[T]], method: str | None = None) -> T:
        async def with_logs(client: Client) -> T:
            await self._turn_on_logs(client)
            return await request(client)

        return await self._connection.ask(with_logs, method)

    async def _turn_on_logs(self, client: Client) -> None:
        """Ask for every log message. The gateway filters them, as clients of different levels can share a session."""
        audience = _audience.get(None)
        if audience and audience.wants_logs and self._logs_from is not client:
            self._logs_from = client
            if _is_older(client) and client.server_capabilities.logging is not None:
                request = types.SetLevelRequest(params=types.SetLevelRequestParams(level="debug"))
                with suppress(MCPError):
                    await client.session.send_request(request, types.EmptyResult)

    async def _connect(self, transport: Any, stack: AsyncExitStack) -> Client:
        """Start the SDK's client on a new connection, and renew the subscriptions of the previous one."""
        # With no callbacks for them, the client declares no sampling or roots, and refuses each at once.
        client = await stack.enter_async_context(
            Client(
                self._repairs.around(transport),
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
        stack.callback(asyncio.create_task(self._listen(client)).cancel)
        return client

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
        """Return whom a message is for. Over stdio it names no request, so the subject must have just one open."""
        is_certain = self.subject is not None and len(self._audiences) == 1
        return _audience.get(self._audiences[0] if is_certain else None)

    async def _listen(self, client: Client) -> None:
        """Ask a newer server to report list changes, which it does only on request. Polling covers a lost stream."""
        with suppress(ListenNotSupportedError, MCPError, RuntimeError, TimeoutError):
            async with client.listen(
                tools_list_changed=True, prompts_list_changed=True, resources_list_changed=True
            ) as events:
                async for _ in events:
                    self.changed.set()


async def listings(
    sessions: list[UpstreamSession], kind: Kind, wait_s: float | None = None
) -> list[tuple[UpstreamSession, list[Any]]]:
    """List each session. A server that is away offers nothing, and one slower than `wait_s` is listed later."""

    async def listing_of(upstream: UpstreamSession) -> list[Any] | None:
        try:
            async with asyncio.timeout(wait_s):
                return await upstream.listing(kind)
        except TimeoutError:
            upstream.changed.set()
            return None
        except UpstreamFailed as error:
            log.warning("%s", error)
            return []

    found = await asyncio.gather(*map(listing_of, sessions))
    return [(upstream, listing) for upstream, listing in zip(sessions, found, strict=True) if listing is not None]


def _cancel_all(tasks: dict[str, asyncio.Task[None]]) -> None:
    for task in tasks.values():
        task.cancel()


def _is_older(client: Client) -> bool:
    return client.protocol_version in HANDSHAKE_PROTOCOL_VERSIONS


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
