"""Serves `/mcp` with the official SDK, and takes each call and result through the gate."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from mcp import types
from mcp.server import Server, ServerRequestContext
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from genie_mesh.app.mcp import results
from genie_mesh.app.mcp.catalogue import Catalogue
from genie_mesh.core.errors import Denied, GenieError, Held
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.gate.step import Step, StepKind

if TYPE_CHECKING:
    from genie_mesh.app.http.call import Call
    from genie_mesh.app.services import Services

_FIRST_LISTING_S = 10


class Gateway:
    def __init__(self, services: "Services") -> None:
        self.catalogue = Catalogue(services)
        self._services = services
        server: Server[Any] = Server(
            "genie-mesh", version=version("genie-mesh"), on_list_tools=self._list, on_call_tool=self._call
        )
        self.sessions = StreamableHTTPSessionManager(
            server, json_response=True, max_request_body_size=services.settings.limits.max_body_bytes
        )

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        listing = asyncio.create_task(self.catalogue.refresh())
        try:
            # So that agents on the bus have their tools from the first question, unless a server is slow.
            await asyncio.wait([listing], timeout=_FIRST_LISTING_S)
            yield
        finally:
            listing.cancel()
            await self.catalogue.close()

    async def keep_sessions(self) -> None:
        """Run as a job, since the SDK's task group must live in one task."""
        async with self.sessions.run():
            await asyncio.Event().wait()

    async def _list(self, _context: ServerRequestContext[Any], _params: object) -> types.ListToolsResult:
        await self.catalogue.refresh()
        # Redaction may turn a number into a placeholder, which the tool's own output schema would then refuse.
        offered = [offer.tool for offer in self.catalogue.offers.values() if offer.withheld is None]
        return types.ListToolsResult(tools=[tool.model_copy(update={"output_schema": None}) for tool in offered])

    async def _call(
        self, context: ServerRequestContext[Any], params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        call: Call = context.request.scope["state"]["call"]  # type: ignore[union-attr]
        try:
            # A session's task outlives the request that started it, so the trace is taken from this one.
            with call.span.continued():
                return await self._governed(call, params.name, params.arguments or {})
        except GenieError as error:
            approval_id = error.approval_id if isinstance(error, Held) else None
            waits = f" It waits for approval {approval_id}; make the same call again once that is given." * bool(
                approval_id
            )
            text = types.TextContent(type="text", text=f"Refused ({error.rule}): {error.detail}{waits}")
            told = {"genie": {"rule": error.rule, "approval_id": approval_id}}
            return types.CallToolResult(content=[text], is_error=True, _meta=told)

    async def _governed(self, call: "Call", tool: str, arguments: dict[str, Any]) -> types.CallToolResult:
        services, named = self._services, call.run_headers()
        offer = await self.catalogue.current(tool)
        if offer.withheld is not None:
            raise Denied(offer.withheld, rule="mcp.withheld")
        run_id = named.run_id or _run_of(call)
        async with services.runs.writing(run_id, call.caller, "mcp", call.span.context, named.workflow) as run:

            async def clear(kind: StepKind, content: Any) -> Any:
                step = Step(kind=kind, agent=named.agent, caller=call.caller, content=content, tool=tool)
                return (await services.checkpoint.decide(step, run)).require_allowed()

            allowed = await clear("tool_call", arguments)
            await services.checkpoint.durable()
            async with services.runs.away(run), services.switches.guard(scopes.GLOBAL, scopes.of_agent(named.agent)):
                result = await services.toolbox.observed(
                    tool, named.agent, lambda: offer.call(allowed), lambda made: made.is_error
                )
            return results.with_values(result, await clear("tool_result", results.plain(result)))


def _run_of(call: "Call") -> str:
    """With no run named, the session is the run; and in the protocol's stateless form, the token."""
    session = call.headers.get("mcp-session-id") or call.headers.get("authorization", "")
    return "mcp-" + hashlib.sha256(f"{call.caller.subject} {session}".encode()).hexdigest()[:32]
