"""Serves `/mcp` with the official SDK."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

import anyio
from mcp import types
from mcp.server import Server, ServerRequestContext
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.shared.subscriptions import SUBSCRIPTION_ID_META_KEY
from mcp_types.version import HANDSHAKE_PROTOCOL_VERSIONS

from genie_mesh.app.adapters.mcp import refusals
from genie_mesh.app.adapters.mcp.catalogue import Catalogue
from genie_mesh.app.adapters.mcp.changes import MAX_FOR_A_SUBJECT, ClientId, Updated
from genie_mesh.app.adapters.mcp.elicitation import Elicitation, UserDecides, can_show_forms
from genie_mesh.app.adapters.mcp.governed import Governed
from genie_mesh.app.adapters.mcp.handshake import SESSION_HEADER
from genie_mesh.app.adapters.mcp.progress import Progress
from genie_mesh.app.adapters.mcp.server_messages import LEVELS, Channel
from genie_mesh.app.adapters.mcp.upstream_session import Kind
from genie_mesh.app.api.call import Call
from genie_mesh.core.errors import Abandoned, GenieError
from genie_mesh.core.json_value import as_text
from genie_mesh.governance.approvals.queue import ApprovalQueue

T = TypeVar("T")
Context = ServerRequestContext[Any]
Handler = Callable[[Call, Channel, bool, Any], Awaitable[T]]
_MAX_LOG_LEVELS = 10_000
_FIRST_LISTING_S = 10
# Below the five seconds after which some clients give up on a list.
_LISTING_S = 3
# The route has applied the exact limits, and the SDK cannot tell media from text.
_ROOM_FOR_MEDIA = 2**30
_NOTIFICATIONS: dict[str, Any] = {
    "tools": types.ToolListChangedNotification,
    "prompts": types.PromptListChangedNotification,
    "resources": types.ResourceListChangedNotification,
}


class _Server(Server[Any]):
    def get_capabilities(self, *_given: Any, **_named: Any) -> types.ServerCapabilities:
        """State the capabilities, because the SDK cannot tell that the route has its own stream of list changes."""
        return types.ServerCapabilities(
            tools=types.ToolsCapability(list_changed=True),
            prompts=types.PromptsCapability(list_changed=True),
            resources=types.ResourcesCapability(list_changed=True, subscribe=True),
            logging=types.LoggingCapability(),
            completions=types.CompletionsCapability(),
        )


class Gateway:
    def __init__(self, catalogue: Catalogue, governed: Governed, approvals: ApprovalQueue, max_body_bytes: int) -> None:
        self.catalogue = catalogue
        self.in_flight = InFlight()
        self.elicitation = Elicitation(approvals)
        self._governed = governed
        self._log_levels: dict[ClientId, str] = {}
        server = _Server(
            "genie-mesh",
            version=version("genie-mesh"),
            on_list_tools=self._list_tools,
            on_list_prompts=partial(self._list, "prompts", types.ListPromptsResult),
            on_list_resources=partial(self._list, "resources", types.ListResourcesResult),
            on_list_resource_templates=partial(self._list, "resource_templates", types.ListResourceTemplatesResult),
            on_call_tool=self._call_tool,
            on_read_resource=partial(self._fetch, governed.read_resource),
            on_get_prompt=partial(self._fetch, governed.get_prompt),
            on_completion=partial(self._fetch, governed.complete),
            on_subscribe_resource=self._subscribe,
            on_unsubscribe_resource=self._unsubscribe,
            on_subscriptions_listen=self._listen,
            # Only a call's body is read, so no argument has to be repeated in a header. `genie mcp` repeats none.
            get_tool_input_schema=lambda _name: None,
        )
        server.add_request_handler("logging/setLevel", types.SetLevelRequestParams, self._set_level)
        largest = max_body_bytes + _ROOM_FOR_MEDIA
        transport = partial(StreamableHTTPSessionManager, server, stateless=True, max_request_body_size=largest)
        self.transport = transport(json_response=True)
        self.streaming_transport = transport(json_response=False)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        listing = asyncio.create_task(self.catalogue.refresh())
        following = [
            asyncio.create_task(self.catalogue.follow(upstream)) for upstream in self.catalogue.upstreams.common
        ]
        try:
            # Agents on the bus need their tools for the first question, so the start waits a while for the lists.
            await asyncio.wait([listing], timeout=_FIRST_LISTING_S)
            yield
        finally:
            for task in (listing, *following):
                task.cancel()
            await self.in_flight.finished()
            await self.catalogue.upstreams.close()

    async def keep_sessions(self) -> None:
        """Run as a job, since the SDK's task group must live in one task."""
        async with self.transport.run(), self.streaming_transport.run():
            await asyncio.Event().wait()

    def log_level(self, client: ClientId, asked: object) -> str | None:
        """Return the client's log level. A newer client names it in each request, and an older one sets it once."""
        return str(asked) if asked in LEVELS else self._log_levels.get(client)

    async def forget(self, client: ClientId) -> None:
        self._log_levels.pop(client, None)
        for upstream in self.catalogue.upstreams.of(client.subject):
            await upstream.subscriptions.drop(client)

    async def _set_level(self, context: Context, params: types.SetLevelRequestParams) -> types.EmptyResult:
        self._log_levels[_state(context)["client"]] = params.level
        if len(self._log_levels) > _MAX_LOG_LEVELS:
            del self._log_levels[next(iter(self._log_levels))]
        return types.EmptyResult()

    async def _subscribe(self, context: Context, params: types.SubscribeRequestParams) -> Any:
        return await self._fetch(partial(self._governed.subscribe, _state(context)["client"]), context, params)

    async def _unsubscribe(self, context: Context, params: types.UnsubscribeRequestParams) -> types.EmptyResult:
        client = _state(context)["client"]
        for upstream in self.catalogue.upstreams.of(client.subject):
            await upstream.subscriptions.drop(client, params.uri)
        return types.EmptyResult()

    async def _list_tools(self, context: Context, _params: object) -> types.ListToolsResult:
        subject = _state(context)["client"].subject
        await self.catalogue.refresh_tools(subject, _LISTING_S)
        tools = [*self.catalogue.offered(subject).values()]
        if _is_older(context):
            tools = [_tool_for_older_client(tool) for tool in tools]
        return types.ListToolsResult(tools=tools)

    async def _list(self, kind: Kind, result: Any, context: Context, _params: object) -> Any:
        subject = _state(context)["client"].subject
        await self.catalogue.library.refresh(self.catalogue.upstreams.of(subject), kind, wait_s=_LISTING_S)
        return result(**{kind: self.catalogue.library.offered(kind, subject)})

    async def _call_tool(
        self, context: Context, params: types.CallToolRequestParams
    ) -> types.CallToolResult | types.InputRequiredResult:
        try:
            result = await self._handle(self._governed.call_tool, context, params)
        except GenieError as error:
            return refusals.as_result(error)
        if _is_older(context) and isinstance(result, types.CallToolResult):
            return _result_for_older_client(result)
        return result

    async def _fetch(self, handler: Handler[Any], context: Context, params: Any) -> Any:
        try:
            return await self._handle(handler, context, params)
        except GenieError as error:
            if error.rule == "mcp.unknown_resource":
                raise refusals.as_missing(error, params.uri, _is_older(context)) from None
            raise refusals.as_error(error) from None

    def _channel(self, context: Context) -> Channel:
        state = _state(context)

        async def log(message: types.LoggingMessageNotificationParams) -> None:
            notification = types.LoggingMessageNotification(params=message)
            await context.session.send_notification(notification, related_request_id=context.request_id)

        send = state["send_message"] if _is_older(context) else None
        show_form = partial(self.elicitation.show, state["call"], send) if send else None
        return Channel(Progress(context.session.report_progress), state["log_level"], log, show_form)

    async def _handle(self, handler: Handler[T], context: Context, params: Any) -> T | types.InputRequiredResult:
        call: Call = _state(context)["call"]
        channel, send = self._channel(context), _state(context)["send_message"]

        async def asking_on_the_stream() -> T:
            can_ask = send is not None
            while True:
                try:
                    return await handler(call, channel, can_ask, params)
                except UserDecides as held:
                    can_ask = await self.elicitation.ask(call, held.approval_id, send, channel.progress)

        async def asking_in_the_result() -> T | types.InputRequiredResult:
            can_repeat = isinstance(params, types.InputResponseRequestParams)
            can_ask = can_repeat and can_show_forms(context.session.client_capabilities)
            try:
                return await handler(
                    call, channel, can_ask and await self.elicitation.take_answers(call, params), params
                )
            except UserDecides as held:
                return await self.elicitation.as_result(held.approval_id)

        async def work() -> T | types.InputRequiredResult:
            # A session's task outlives the request that started it, so the trace is taken from this one.
            with call.span.continued():
                return await (asking_on_the_stream() if _is_older(context) else asking_in_the_result())

        return await self.in_flight.run(call, context.request_id, work())

    async def _listen(
        self, context: Context, params: types.SubscriptionsListenRequestParams
    ) -> types.SubscriptionsListenResult:
        """Stream changes to a newer client, which sends this request in place of opening the GET stream."""
        meta: dict[str, Any] = {SUBSCRIPTION_ID_META_KEY: context.request_id}
        send = partial(context.session.send_notification, related_request_id=context.request_id)
        call: Call = _state(context)["call"]
        client = ClientId(call.caller.key, secrets.token_hex(16))
        try:
            with self.catalogue.changes.listening(client) as listener:
                uris = await self.in_flight.run(call, context.request_id, self._subscribe_all(client, context, params))
                wanted = params.notifications.model_copy(update={"resource_subscriptions": uris or None})
                accepted = types.SubscriptionsAcknowledgedNotificationParams(notifications=wanted, _meta=meta)
                await send(types.SubscriptionsAcknowledgedNotification(params=accepted))
                async for topic in listener:
                    if isinstance(topic, Updated):
                        update = types.ResourceUpdatedNotificationParams(uri=topic.uri, _meta=meta)
                        await send(types.ResourceUpdatedNotification(params=update))
                    elif topic is not None and getattr(wanted, f"{topic}_list_changed"):
                        await send(_NOTIFICATIONS[topic](params=types.NotificationParams(_meta=meta)))
        except GenieError as error:
            raise refusals.as_error(error) from None
        finally:
            with anyio.CancelScope(shield=True):
                await self.forget(client)
        return types.SubscriptionsListenResult(_meta=meta)

    async def _subscribe_all(
        self, client: ClientId, context: Context, params: types.SubscriptionsListenRequestParams
    ) -> list[str]:
        """Returns the URIs that the gate and the servers accept. The acknowledgement names only those."""
        call, channel, accepted = _state(context)["call"], self._channel(context), []
        for uri in (params.notifications.resource_subscriptions or [])[:MAX_FOR_A_SUBJECT]:
            with suppress(GenieError), call.span.continued():
                await self._governed.subscribe(client, call, channel, False, types.SubscribeRequestParams(uri=uri))
                accepted.append(uri)
        return accepted


class InFlight:
    """The requests that this server is working on, so that their clients can cancel them."""

    def __init__(self) -> None:
        self._tasks: dict[asyncio.Task[Any], tuple[str, str | None, object]] = {}

    async def run(self, call: Call, request_id: object, work: Coroutine[Any, Any, T]) -> T:
        """Await `work` until the client cancels it or goes away.

        The SDK cancels every await of a handler again and again. In a task of its own, the work can still save its run.
        """
        task = asyncio.create_task(work)
        self._tasks[task] = (call.caller.key, call.headers.get(SESSION_HEADER), request_id)
        task.add_done_callback(self._tasks.pop)
        try:
            await asyncio.wait([task, call.scope["state"]["gone"]], return_when=asyncio.FIRST_COMPLETED)
        finally:
            if not task.cancelling():
                task.cancel()
        if not task.done() or task.cancelled():
            raise Abandoned("The client cancelled the request.", rule="mcp.cancelled")
        return task.result()

    def cancel(self, call: Call, request_id: object) -> None:
        """Cancel a request. Its id is unique only within a session, so a client without one must disconnect instead."""
        if session := call.headers.get(SESSION_HEADER):
            for task, key in self._tasks.items():
                if key == (call.caller.key, session, request_id) and not task.cancelling():
                    task.cancel()

    async def finished(self) -> None:
        await asyncio.gather(*self._tasks, return_exceptions=True)


def _state(context: Context) -> Any:
    """Return what the route has noted about the request."""
    return context.request.scope["state"]  # type: ignore[union-attr]


def _is_older(context: Context) -> bool:
    """True for a client that starts with `initialize`. The protocol's newest form has no such handshake."""
    return context.protocol_version in HANDSHAKE_PROTOCOL_VERSIONS


def _tool_for_older_client(tool: types.Tool) -> types.Tool:
    """Older clients accept only an object as structured output, so any other output schema is left off."""
    if tool.output_schema is None or tool.output_schema.get("type") == "object":
        return tool
    return tool.model_copy(update={"output_schema": None})


def _result_for_older_client(result: types.CallToolResult) -> types.CallToolResult:
    """Older clients get structured output that is not an object as text."""
    structured = result.structured_content
    if structured is None or isinstance(structured, dict):
        return result
    content = result.content or [types.TextContent(type="text", text=as_text(structured))]
    return result.model_copy(update={"content": content, "structured_content": None})
