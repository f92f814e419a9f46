"""The tools that the configured servers offer just now, and which of them may be used."""

import asyncio
import logging
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from mcp import types
from mcp.shared.dispatcher import ProgressFnT

from genie_mesh.agents.tools import Tool, Toolbox, ToolFailed
from genie_mesh.app.adapters.mcp.changes import Changes
from genie_mesh.app.adapters.mcp.library import KINDS, Library, prompting_tool, reading_tool
from genie_mesh.app.adapters.mcp.link import Link, listings
from genie_mesh.app.adapters.mcp.results import for_an_agent
from genie_mesh.core.errors import GenieError, UpstreamFailed
from genie_mesh.core.llm.types import ToolSpec
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.approvals.tool_pins import ToolPins

log = logging.getLogger(__name__)

_BETWEEN_CHANGES_S = 0.2


class Offer(NamedTuple):
    link: Link
    tool: types.Tool
    """Under the name that clients see."""
    withheld: str | None

    async def call(self, arguments: Mapping[str, Any], progress: ProgressFnT | None = None) -> types.CallToolResult:
        return await self.link.call(self.tool.name.removeprefix(self.link.settings.prefix), arguments, progress)


class Catalogue:
    def __init__(self, links: list[Link], pins: ToolPins, toolbox: Toolbox, origins: dict[str, str]) -> None:
        """The catalogue keeps `origins` up to date with the server of each tool."""
        self.links = links
        self.offers: dict[str, Offer] = {}
        self._pins = pins
        self._toolbox = toolbox
        self._origins = origins
        self._local = frozenset(self._toolbox.tools)
        self.changes = Changes()
        self.library = Library(links, pins, self.changes)
        reserved = {name_of(link): link.name for link in links for name_of in (reading_tool, prompting_tool)}
        self._taken = self._local.union(reserved)
        origins.update(reserved)

    def offered(self) -> dict[str, types.Tool]:
        return {name: offer.tool for name, offer in self.offers.items() if offer.withheld is None}

    async def refresh(self) -> None:
        await self.refresh_tools()
        await self.library.refresh(*KINDS)

    async def follow(self, link: Link) -> None:
        """List again whenever the server reports a change. Clients hear of it only if what they may use has changed."""
        while await link.changed.wait():
            link.changed.clear()
            try:
                await self._update(link, await link.tools())
                await self.library.refresh(*KINDS, only=link)
            except GenieError as error:
                log.warning("%s", error)
            await asyncio.sleep(_BETWEEN_CHANGES_S)

    async def refresh_tools(self, wait_s: float | None = None) -> None:
        for link, listing in await listings(self.links, "tools", wait_s):
            await self._update(link, listing)

    async def current(self, name: str) -> Offer:
        """Asked for again before each call, so that a description cannot change unseen."""
        if known := self.offers.get(name):
            await self._update(known.link, await known.link.tools())
        else:
            await self.refresh_tools()
        if name not in self.offers:
            raise UpstreamFailed(f"No MCP server offers a tool named {name}.", rule="mcp.unknown_tool")
        return self.offers[name]

    async def close(self) -> None:
        await asyncio.gather(*(link.close() for link in self.links))

    async def _update(self, link: Link, listing: list[types.Tool]) -> None:
        fresh = {}
        trace = Tracer().span("").context
        for listed in listing:
            name = link.settings.prefix + listed.name
            taken = name in self._taken or (name in self.offers and self.offers[name].link is not link)
            if taken or not (0 < len(name) <= 200 and name.isprintable()):
                log.warning(
                    "a tool of %s is left out: its name %r is taken or unusable; set a `prefix`", link.name, name[:200]
                )
                continue
            definition = listed.model_dump(mode="json", by_alias=True, exclude_none=True)
            withheld = await self._pins.vet(name, link.name, definition, trace)
            fresh[name] = Offer(link, listed.model_copy(update={"name": name}), withheld)
        before = self.offered()
        self.offers = {name: offer for name, offer in self.offers.items() if offer.link is not link} | fresh
        self._origins.update(dict.fromkeys(fresh, link.name))
        if self.offered() != before:
            self.changes.announce("tools")
        usable = {name: self._as_tool(tool) for name, tool in self.offered().items()}
        self._toolbox.tools = {name: self._toolbox.tools[name] for name in self._local} | usable

    def _as_tool(self, tool: types.Tool) -> Tool:
        return Tool(
            ToolSpec(tool.name, tool.description or "", tool.input_schema), partial(self._call_for_an_agent, tool.name)
        )

    async def _call_for_an_agent(self, name: str, arguments: Mapping[str, Any]) -> Any:
        offer = await self.current(name)
        if offer.withheld is not None:
            raise ToolFailed(offer.withheld)
        result = await offer.call(arguments)
        if result.is_error:
            raise ToolFailed(f"The tool {name} reported an error.")
        return for_an_agent(result)
