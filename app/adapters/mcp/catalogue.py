"""The tools that the configured servers offer just now, and which of them may be used."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mcp import types
from mcp.shared.dispatcher import ProgressFnT

from genie_mesh.agents.toolbox import ON_BEHALF_OF, Tool, Toolbox, ToolFailed
from genie_mesh.app.adapters.mcp.changes import Changes
from genie_mesh.app.adapters.mcp.library import KINDS, STEP_NAMES, Library
from genie_mesh.app.adapters.mcp.plain_values import for_an_agent
from genie_mesh.app.adapters.mcp.upstream_session import UpstreamSession, listings
from genie_mesh.app.adapters.mcp.upstreams import Upstreams
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import GenieError, UpstreamFailed
from genie_mesh.core.llm.types import ToolSpec
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.approvals.tool_pins import ToolPins

log = logging.getLogger(__name__)

_BETWEEN_CHANGES_S = 0.2


class Offer(NamedTuple):
    tool: types.Tool
    """The tool, under the name that clients see."""
    withheld: str | None
    """Why the tool may not be used, or None if it may."""

    async def call(
        self, upstream: UpstreamSession, arguments: Mapping[str, Any], progress: ProgressFnT | None = None
    ) -> types.CallToolResult:
        return await upstream.call(self.tool.name.removeprefix(upstream.settings.prefix), arguments, progress)


class Catalogue:
    def __init__(
        self, sessions: list[UpstreamSession], pins: ToolPins, toolbox: Toolbox, origins: dict[str, str], clock: Clock
    ) -> None:
        """The catalogue keeps `origins` up to date with the server of each tool."""
        self._offers: WeakKeyDictionary[UpstreamSession, dict[str, Offer]] = WeakKeyDictionary()
        self._pins = pins
        self._toolbox = toolbox
        self._origins = origins
        self._local = frozenset(self._toolbox.tools)
        self.changes = Changes()
        self.upstreams = Upstreams(sessions, self.changes, clock, self.follow)
        self.library = Library(self.upstreams, pins, self.changes)
        reserved = {f"{name}.{upstream.name}": upstream.name for upstream in sessions for name in STEP_NAMES}
        self._taken = self._local.union(reserved)
        origins.update(reserved)

    def offered(self, subject: str | None) -> dict[str, types.Tool]:
        offers = [offer for upstream in self.upstreams.of(subject) for offer in self._offers_of(upstream).values()]
        return {offer.tool.name: offer.tool for offer in offers if offer.withheld is None}

    async def refresh(self) -> None:
        await self.upstreams.close_idle()
        await self.refresh_tools(None)
        await self.library.refresh(self.upstreams.common, *KINDS)

    async def follow(self, upstream: UpstreamSession) -> None:
        """List again whenever the server reports a change. Clients hear of it only if what they may use has changed."""
        while await upstream.changed.wait():
            upstream.changed.clear()
            try:
                await self._update(upstream, await upstream.tools())
                await self.library.refresh([upstream], *KINDS)
            except GenieError as error:
                log.warning("%s", error)
            await asyncio.sleep(_BETWEEN_CHANGES_S)

    async def refresh_tools(self, subject: str | None, wait_s: float | None = None) -> None:
        for upstream, listing in await listings(self.upstreams.of(subject), "tools", wait_s):
            await self._update(upstream, listing)

    @asynccontextmanager
    async def current(self, name: str, subject: str) -> AsyncIterator[tuple[UpstreamSession, Offer]]:
        """Give the subject's session and the tool. It is listed again first, so that it cannot change unseen."""
        if self._server_of(name, subject) is None:
            await self.refresh_tools(subject)
        if server := self._server_of(name, subject):
            with self.upstreams.using(server, subject) as upstream:
                await self._update(upstream, await upstream.tools())
                if offer := self._offers[upstream].get(name):
                    yield upstream, offer
                    return
        raise UpstreamFailed(f"No MCP server offers a tool named {name}.", rule="mcp.unknown_tool")

    def _offers_of(self, upstream: UpstreamSession) -> dict[str, Offer]:
        """Return a session's tools. Until it has been listed, they are those of the gateway's own session."""
        return self._offers.get(upstream, self._offers.get(self.upstreams.common_to(upstream), {}))

    def _server_of(self, name: str, subject: str | None) -> UpstreamSession | None:
        return next((upstream for upstream in self.upstreams.of(subject) if name in self._offers_of(upstream)), None)

    async def _update(self, upstream: UpstreamSession, listing: list[types.Tool]) -> None:
        fresh = {}
        trace = Tracer().span("").context
        for listed in listing:
            name = upstream.settings.prefix + listed.name
            owners = (self._server_of(name, subject) for subject in (None, upstream.subject))
            taken = name in self._taken or any(owner and owner.name != upstream.name for owner in owners)
            if taken or not (0 < len(name) <= 200 and name.isprintable()):
                log.warning(
                    "a tool of %s is left out: its name %r is taken or unusable; set a `prefix`",
                    upstream.name,
                    name[:200],
                )
                continue
            definition = listed.model_dump(mode="json", by_alias=True, exclude_none=True)
            withheld = await self._pins.vet(name, upstream.name, definition, trace)
            fresh[name] = Offer(listed.model_copy(update={"name": name}), withheld)
        before = self.offered(upstream.subject)
        self._offers[upstream] = fresh
        self._origins.update(dict.fromkeys(fresh, upstream.name))
        if self.offered(upstream.subject) != before:
            self.changes.announce("tools", upstream.subject)
        usable = {name: self._as_tool(tool) for name, tool in self.offered(None).items()}
        self._toolbox.tools = {name: self._toolbox.tools[name] for name in self._local} | usable

    def _as_tool(self, tool: types.Tool) -> Tool:
        return Tool(
            ToolSpec(tool.name, tool.description or "", tool.input_schema), partial(self._call_for_an_agent, tool.name)
        )

    async def _call_for_an_agent(self, name: str, arguments: Mapping[str, Any]) -> Any:
        async with self.current(name, ON_BEHALF_OF.get()) as (upstream, offer):
            if offer.withheld is not None:
                raise ToolFailed(offer.withheld)
            with upstream.heard_by(None):
                result = await offer.call(upstream, arguments)
        if result.is_error:
            raise ToolFailed(f"The tool {name} reported an error.")
        return for_an_agent(result)
