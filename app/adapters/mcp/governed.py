"""Takes a client's tool calls, resource reads, subscriptions, prompts and completions through its session."""

import hashlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from mcp import types
from msgspec.structs import replace

from genie_mesh.agents.toolbox import Toolbox
from genie_mesh.app.adapters.mcp import plain_values, refusals
from genie_mesh.app.adapters.mcp.catalogue import Catalogue
from genie_mesh.app.adapters.mcp.changes import ClientId, Subscription
from genie_mesh.app.adapters.mcp.connection import Rejected
from genie_mesh.app.adapters.mcp.elicitation import UserDecides
from genie_mesh.app.adapters.mcp.handshake import SESSION_HEADER
from genie_mesh.app.adapters.mcp.server_messages import Channel, Relay
from genie_mesh.app.adapters.mcp.upstream_session import UpstreamSession
from genie_mesh.app.api.call import Call
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Denied, GenieError, Held, NotFound, UpstreamFailed
from genie_mesh.governance.approvals.held_results import ToolResult
from genie_mesh.governance.session.session import Patience
from genie_mesh.governance.session.sessions import Sessions


class Governed:
    def __init__(
        self, catalogue: Catalogue, sessions: Sessions, toolbox: Toolbox, wait_s: Callable[[], float], clock: Clock
    ) -> None:
        self._clock = clock
        self._catalogue = catalogue
        self._sessions = sessions
        self._toolbox = toolbox
        self._wait_s = wait_s

    async def call_tool(
        self, call: Call, channel: Channel, can_ask: bool, params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        async with self._catalogue.current(params.name, call.caller.key) as (upstream, offer):
            if offer.withheld is not None:
                raise Denied(offer.withheld, rule="mcp.withheld")

            async def execute(upstream: UpstreamSession, allowed: dict[str, Any]) -> ToolResult:
                try:
                    return plain_values.from_tool_result(await offer.call(upstream, allowed, channel.progress.working))
                except Rejected as error:
                    return plain_values.from_rejection(error)

            allowed, refusal = await self._decided(
                call, channel, can_ask, upstream, params.name, params.arguments or {}, execute, offer.tool
            )
        result = plain_values.fitted(plain_values.to_tool_result(allowed), offer.tool)
        self._catalogue.library.note_links(upstream, call.caller.key, result.content)
        return refusals.added_to(result, refusal) if refusal else result

    async def read_resource(
        self, call: Call, channel: Channel, can_ask: bool, params: types.ReadResourceRequestParams
    ) -> types.ReadResourceResult:
        server, listed = await self._catalogue.library.resource_server(params.uri, call.caller.key)

        async def execute(upstream: UpstreamSession, allowed: dict[str, Any]) -> ToolResult:
            try:
                return plain_values.from_resource(await upstream.read(allowed["uri"]))
            except Rejected as error:
                if error.code in refusals.NO_SUCH_RESOURCE:
                    raise NotFound(
                        f"The MCP server {upstream.name} has no such resource.", rule="mcp.unknown_resource"
                    ) from None
                raise

        name, arguments = f"read_resource.{server.name}", {"uri": params.uri}
        allowed, _ = await self._decided(call, channel, can_ask, server, name, arguments, execute, listed=listed)
        return plain_values.to_resource(allowed)

    async def subscribe(
        self, client: ClientId, call: Call, channel: Channel, can_ask: bool, params: types.SubscribeRequestParams
    ) -> types.EmptyResult:
        """The URI is gated as for a read. An update repeats only the client's own URI, so it needs no check."""
        server, listed = await self._catalogue.library.resource_server(params.uri, client.subject)
        tell = partial(self._catalogue.changes.announce_update, client, params.uri)

        async def execute(upstream: UpstreamSession, allowed: dict[str, Any]) -> ToolResult:
            upstream.subscriptions.add(client, params.uri, Subscription(allowed["uri"], self._clock(), tell))
            try:
                await upstream.subscribe(allowed["uri"])
            except UpstreamFailed:
                await upstream.subscriptions.drop(client, params.uri)
                raise
            return ToolResult([], None)

        name, arguments = f"read_resource.{server.name}", {"uri": params.uri, "subscribe": True}
        await self._decided(call, channel, can_ask, server, name, arguments, execute, listed=listed)
        return types.EmptyResult()

    async def get_prompt(
        self, call: Call, channel: Channel, can_ask: bool, params: types.GetPromptRequestParams
    ) -> types.GetPromptResult:
        server, _ = await self._catalogue.library.named("prompts", params.name, call.caller.key)

        async def execute(upstream: UpstreamSession, allowed: dict[str, Any]) -> ToolResult:
            name = params.name.removeprefix(upstream.settings.prefix)
            return plain_values.from_prompt(await upstream.prompt(name, allowed["arguments"]))

        arguments = {"name": params.name, "arguments": params.arguments or {}}
        allowed, _ = await self._decided(
            call, channel, can_ask, server, f"get_prompt.{server.name}", arguments, execute
        )
        result = plain_values.to_prompt(allowed)
        self._catalogue.library.note_links(server, call.caller.key, [each.content for each in result.messages])
        return result

    async def complete(
        self, call: Call, channel: Channel, _can_ask: bool, params: types.CompleteRequestParams
    ) -> types.CompleteResult:
        ref, library = params.ref, self._catalogue.library
        if isinstance(ref, types.PromptReference):
            server, item = await library.named("prompts", ref.name, call.caller.key)
            ref = types.PromptReference(name=ref.name.removeprefix(server.settings.prefix))
        else:
            server, item = await library.named("resource_templates", ref.uri, call.caller.key)
            ref = types.ResourceTemplateReference(uri=ref.uri)

        async def execute(upstream: UpstreamSession, allowed: dict[str, Any]) -> ToolResult:
            found = await upstream.complete(ref, allowed["argument"], allowed["context"])
            return ToolResult(found.values, [found.total, found.has_more])

        arguments = {
            "name": item.name,
            "argument": {"name": params.argument.name, "value": params.argument.value},
            "context": (params.context and params.context.arguments) or {},
        }
        allowed, _ = await self._decided(
            call, channel, False, server, f"get_completions.{server.name}", arguments, execute
        )
        total, has_more = allowed.envelope
        return types.CompleteResult(completion=types.Completion(values=allowed.content, total=total, has_more=has_more))

    async def _decided(
        self,
        call: Call,
        channel: Channel,
        can_ask: bool,
        server: UpstreamSession,
        name: str,
        arguments: dict[str, Any],
        execute: Callable[[UpstreamSession, Any], Awaitable[ToolResult]],
        tool: types.Tool | None = None,
        *,
        listed: bool = False,
    ) -> tuple[ToolResult, GenieError | None]:
        """Decide the call, carry it out with `execute`, and decide its result.

        Return the result, and the refusal if the gate stopped a form of the server's or the user's answer to it.
        `tool` is None for a resource or a prompt, whose text no label can make trusted.
        With `can_ask`, a hold that the client's user may decide is raised as `UserDecides`.
        """
        request, run_id = call.session_request("mcp"), call.named_run()
        if run_id is None and SESSION_HEADER not in call.headers:
            # All such clients of a token share a run. Only its connection tells one client's loop from another's.
            request = replace(request, client=str(call.client))
        open_session = partial(self._sessions.open, run_id or _run_of(call), request)
        relay = Relay(server.name, channel, open_session, Patience(self._wait_s(), channel.progress.waiting))

        async def relayed(upstream: UpstreamSession, allowed: Any) -> ToolResult:
            async with relay:
                with upstream.heard_by(relay):
                    return await execute(upstream, allowed)

        async def observed(upstream: UpstreamSession, allowed: Any) -> ToolResult:
            return await self._toolbox.observed(
                name,
                request.agent_id,
                lambda: relayed(upstream, allowed),
                lambda made: tool is not None and plain_values.is_error(made),
            )

        async with open_session() as session:
            try:
                with self._catalogue.upstreams.using(server, call.caller.key) as upstream:
                    result = await session.call_tool(
                        name,
                        arguments,
                        partial(observed, upstream),
                        (tool and tool.description) or "",
                        untrusted=tool is None,
                        listed=listed,
                        patience=Patience(self._wait_s(), channel.progress.waiting, can_ask),
                    )
            except Held as held:
                if can_ask and held.approval_id and await session.user_may_decide(held.approval_id):
                    raise UserDecides(held.approval_id) from None
                raise
        return result, relay.refusal


def _run_of(call: Call) -> str:
    """Return the run of a client that names none. Each MCP session is a run, or each token if there is no session."""
    session = call.headers.get(SESSION_HEADER) or call.headers.get("authorization", "")
    return "mcp-" + hashlib.sha256(f"{call.caller.key} {session}".encode()).hexdigest()[:32]
