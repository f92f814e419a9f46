"""Takes a client's tool calls, resource reads and prompts through its session."""

import hashlib
from collections.abc import Awaitable, Callable
from typing import Any

from mcp import types
from msgspec.structs import replace

from genie_mesh.agents.tools import Toolbox
from genie_mesh.app.adapters.mcp import documents, results
from genie_mesh.app.adapters.mcp.catalogue import Catalogue
from genie_mesh.app.adapters.mcp.elicitation import UserDecides
from genie_mesh.app.adapters.mcp.handshake import SESSION_HEADER
from genie_mesh.app.adapters.mcp.library import prompting_tool, reading_tool
from genie_mesh.app.adapters.mcp.link import Rejected
from genie_mesh.app.adapters.mcp.progress import Progress
from genie_mesh.app.api.call import Call
from genie_mesh.core.errors import Denied, Held
from genie_mesh.governance.approvals.held_results import ToolResult
from genie_mesh.governance.session.session import Patience
from genie_mesh.governance.session.sessions import Sessions


class Governed:
    def __init__(self, catalogue: Catalogue, sessions: Sessions, toolbox: Toolbox, wait_s: Callable[[], float]) -> None:
        self._catalogue = catalogue
        self._sessions = sessions
        self._toolbox = toolbox
        self._wait_s = wait_s

    async def call_tool(
        self, call: Call, progress: Progress, can_ask: bool, params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        offer = await self._catalogue.current(params.name)
        if offer.withheld is not None:
            raise Denied(offer.withheld, rule="mcp.withheld")

        async def execute(allowed: dict[str, Any]) -> ToolResult:
            try:
                result = await offer.call(allowed, progress.working)
            except Rejected as error:
                return results.of_rejection(error)
            return ToolResult(results.plain(result), results.envelope_of(result))

        allowed = await self._decided(call, progress, can_ask, params.name, params.arguments or {}, execute, offer.tool)
        return results.fitted(results.with_values(allowed.envelope, allowed.content), offer.tool)

    async def read_resource(
        self, call: Call, progress: Progress, can_ask: bool, params: types.ReadResourceRequestParams
    ) -> types.ReadResourceResult:
        link = await self._catalogue.library.resource_server(params.uri)

        async def execute(allowed: dict[str, Any]) -> ToolResult:
            return documents.from_resource(await link.read(allowed["uri"]))

        listed = self._catalogue.library.is_listed(params.uri)
        return documents.to_resource(
            await self._decided(
                call, progress, can_ask, reading_tool(link), {"uri": params.uri}, execute, listed=listed
            )
        )

    async def get_prompt(
        self, call: Call, progress: Progress, can_ask: bool, params: types.GetPromptRequestParams
    ) -> types.GetPromptResult:
        link = await self._catalogue.library.prompt_server(params.name)

        async def execute(allowed: dict[str, Any]) -> ToolResult:
            name = params.name.removeprefix(link.settings.prefix)
            return documents.from_prompt(await link.prompt(name, allowed["arguments"]))

        arguments = {"name": params.name, "arguments": params.arguments or {}}
        return documents.to_prompt(
            await self._decided(call, progress, can_ask, prompting_tool(link), arguments, execute)
        )

    async def _decided(
        self,
        call: Call,
        progress: Progress,
        can_ask: bool,
        name: str,
        arguments: dict[str, Any],
        execute: Callable[[Any], Awaitable[ToolResult]],
        tool: types.Tool | None = None,
        *,
        listed: bool = False,
    ) -> ToolResult:
        """`tool` is None for a resource or a prompt, whose text no label can make trusted.

        With `can_ask`, a hold that the client's user may decide is raised as `UserDecides`.
        """
        request, run_id = call.session_request("mcp"), call.named_run()
        if run_id is None and SESSION_HEADER not in call.headers:
            # All such clients of a token share a run. Only its connection tells one client's loop from another's.
            request = replace(request, client=str(call.client))

        async def observed(allowed: Any) -> ToolResult:
            return await self._toolbox.observed(
                name,
                request.agent_id,
                lambda: execute(allowed),
                lambda made: tool is not None and made.envelope["is_error"],
            )

        async with self._sessions.open(run_id or _run_of(call), request) as session:
            try:
                return await session.call_tool(
                    name,
                    arguments,
                    observed,
                    (tool and tool.description) or "",
                    untrusted=tool is None,
                    listed=listed,
                    patience=Patience(self._wait_s(), progress.waiting, can_ask),
                )
            except Held as held:
                if can_ask and held.approval_id and await session.user_may_decide(held.approval_id):
                    raise UserDecides(held.approval_id) from None
                raise


def _run_of(call: Call) -> str:
    """With no run named, the session is the run. For a client that has no session, the token is."""
    session = call.headers.get(SESSION_HEADER) or call.headers.get("authorization", "")
    return "mcp-" + hashlib.sha256(f"{call.caller.subject} {session}".encode()).hexdigest()[:32]
