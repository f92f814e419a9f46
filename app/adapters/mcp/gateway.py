"""Serves `/mcp` with the official SDK."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

from mcp import types
from mcp.server import Server, ServerRequestContext
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.shared.subscriptions import SUBSCRIPTION_ID_META_KEY
from mcp_types.version import HANDSHAKE_PROTOCOL_VERSIONS

from genie_mesh.app.adapters.mcp import older_clients, refusals
from genie_mesh.app.adapters.mcp.catalogue import Catalogue
from genie_mesh.app.adapters.mcp.elicitation import Elicitation, UserDecides, can_show_forms
from genie_mesh.app.adapters.mcp.governed import Governed
from genie_mesh.app.adapters.mcp.in_flight import InFlight
from genie_mesh.app.adapters.mcp.link import Kind
from genie_mesh.app.adapters.mcp.progress import Progress
from genie_mesh.app.api.call import Call
from genie_mesh.core.errors import GenieError
from genie_mesh.governance.approvals.queue import ApprovalQueue

T = TypeVar("T")

Context = ServerRequestContext[Any]
Handler = Callable[[Call, Progress, bool, Any], Awaitable[T]]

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
        """The SDK cannot tell that the route has its own stream of list changes."""
        return types.ServerCapabilities(
            tools=types.ToolsCapability(list_changed=True),
            prompts=types.PromptsCapability(list_changed=True),
            resources=types.ResourcesCapability(list_changed=True, subscribe=False),
        )


class Gateway:
    def __init__(self, catalogue: Catalogue, governed: Governed, approvals: ApprovalQueue, max_body_bytes: int) -> None:
        self.catalogue = catalogue
        self.in_flight = InFlight()
        self.elicitation = Elicitation(approvals)
        self._governed = governed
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
            on_subscriptions_listen=self._listen,
            # Only a call's body is read, so no argument has to be repeated in a header. `genie mcp` repeats none.
            get_tool_input_schema=lambda _name: None,
        )
        largest = max_body_bytes + _ROOM_FOR_MEDIA
        transport = partial(StreamableHTTPSessionManager, server, stateless=True, max_request_body_size=largest)
        self.transport = transport(json_response=True)
        self.streaming_transport = transport(json_response=False)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        listing = asyncio.create_task(self.catalogue.refresh())
        following = [asyncio.create_task(self.catalogue.follow(link)) for link in self.catalogue.links]
        try:
            # So that agents on the bus have their tools from the first question, unless a server is slow.
            await asyncio.wait([listing], timeout=_FIRST_LISTING_S)
            yield
        finally:
            for task in (listing, *following):
                task.cancel()
            await self.in_flight.finished()
            await self.catalogue.close()

    async def keep_sessions(self) -> None:
        """Run as a job, since the SDK's task group must live in one task."""
        async with self.transport.run(), self.streaming_transport.run():
            await asyncio.Event().wait()

    async def _list_tools(self, context: Context, _params: object) -> types.ListToolsResult:
        await self.catalogue.refresh_tools(_LISTING_S)
        tools = [*self.catalogue.offered().values()]
        return types.ListToolsResult(tools=[*map(older_clients.tool_of, tools)] if _is_older(context) else tools)

    async def _list(self, kind: Kind, result: Any, _context: Context, _params: object) -> Any:
        await self.catalogue.library.refresh(kind, wait_s=_LISTING_S)
        return result(**{kind: self.catalogue.library.offered(kind)})

    async def _call_tool(
        self, context: Context, params: types.CallToolRequestParams
    ) -> types.CallToolResult | types.InputRequiredResult:
        try:
            result = await self._handle(self._governed.call_tool, context, params)
        except GenieError as error:
            return refusals.as_result(error)
        return (
            older_clients.result_of(result)
            if _is_older(context) and isinstance(result, types.CallToolResult)
            else result
        )

    async def _fetch(self, handler: Handler[Any], context: Context, params: types.InputResponseRequestParams) -> Any:
        try:
            return await self._handle(handler, context, params)
        except GenieError as error:
            raise refusals.as_error(error) from None

    async def _handle(
        self, handler: Handler[T], context: Context, params: types.InputResponseRequestParams
    ) -> T | types.InputRequiredResult:
        call: Call = context.request.scope["state"]["call"]  # type: ignore[union-attr]

        progress, send = Progress(context.session.report_progress), call.scope["state"]["send_message"]

        async def asking_on_the_stream() -> T:
            can_ask = send is not None
            while True:
                try:
                    return await handler(call, progress, can_ask, params)
                except UserDecides as held:
                    can_ask = await self.elicitation.ask(call, held.approval_id, send, progress)

        async def asking_in_the_result() -> T | types.InputRequiredResult:
            can_ask = can_show_forms(context.session.client_capabilities)
            try:
                return await handler(
                    call, progress, can_ask and await self.elicitation.take_answers(call, params), params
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
        """The protocol's newest form has this request in place of the GET stream."""
        meta: dict[str, Any] = {SUBSCRIPTION_ID_META_KEY: context.request_id}
        send = partial(context.session.send_notification, related_request_id=context.request_id)
        wanted = params.notifications.model_copy(update={"resource_subscriptions": None})
        accepted = types.SubscriptionsAcknowledgedNotificationParams(notifications=wanted, _meta=meta)
        try:
            with self.catalogue.changes.listening() as listener:
                await send(types.SubscriptionsAcknowledgedNotification(params=accepted))
                async for topic in listener:
                    if topic is not None and getattr(wanted, f"{topic}_list_changed"):
                        await send(_NOTIFICATIONS[topic](params=types.NotificationParams(_meta=meta)))
        except GenieError as error:
            raise refusals.as_error(error) from None
        return types.SubscriptionsListenResult(_meta=meta)


def _is_older(context: Context) -> bool:
    return context.protocol_version in HANDSHAKE_PROTOCOL_VERSIONS
