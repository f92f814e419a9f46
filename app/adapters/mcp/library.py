"""The prompts and resources that the configured servers offer just now, and which of them may be used."""

import asyncio
import hashlib
import logging
from typing import Any, NamedTuple

from genie_mesh.app.adapters.mcp.changes import Changes
from genie_mesh.app.adapters.mcp.link import Kind, Link, listings
from genie_mesh.core.errors import Denied, NotFound
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.approvals.tool_pins import ToolPins

log = logging.getLogger(__name__)

KINDS: tuple[Kind, ...] = ("prompts", "resources", "resource_templates")

_KEY_FIELDS = {"prompts": "name", "resources": "uri", "resource_templates": "uri_template"}
# Only these are scanned, pinned and passed on. A size or a date changes with the content, and needs no approval.
_DESCRIBING = {"name", "title", "description", "arguments", "uri", "uri_template", "mime_type"}
_MAX_PIN_CHARS = 200


def reading_tool(link: Link) -> str:
    """The name under which the gate sees a read of one of this server's resources."""
    return f"read_resource.{link.name}"


def prompting_tool(link: Link) -> str:
    return f"get_prompt.{link.name}"


class Entry(NamedTuple):
    link: Link
    item: Any
    """The prompt, resource or template, as clients see it."""
    withheld: str | None

    def usable_link(self) -> Link:
        if self.withheld is not None:
            raise Denied(self.withheld, rule="mcp.withheld")
        return self.link


class Library:
    def __init__(self, links: list[Link], pins: ToolPins, changes: Changes) -> None:
        self._links = links
        self._pins = pins
        self._changes = changes
        self._entries: dict[Kind, dict[str, Entry]] = {kind: {} for kind in KINDS}

    def offered(self, kind: Kind) -> list[Any]:
        return [entry.item for entry in self._entries[kind].values() if entry.withheld is None]

    async def refresh(self, *kinds: Kind, only: Link | None = None, wait_s: float | None = None) -> None:
        for kind in kinds:
            for link, listing in await listings([only] if only else self._links, kind, wait_s):
                await self._update(kind, link, listing)

    async def prompt_server(self, name: str) -> Link:
        known = self._entries["prompts"].get(name)
        await self.refresh("prompts", only=known.link if known else None)
        if name not in self._entries["prompts"]:
            raise NotFound(f"No MCP server offers a prompt named {name[:200]}.", rule="mcp.unknown_prompt")
        return self._entries["prompts"][name].usable_link()

    async def resource_server(self, uri: str) -> Link:
        entry = self._entry_for(uri)
        if entry is None or entry.withheld is not None:
            await self.refresh("resources", "resource_templates")
            entry = self._entry_for(uri)
        if entry is not None:
            return entry.usable_link()
        # A tool can link to a resource that is in no list. Its URI is never tried on one server after another.
        candidates = [link for link in self._links if link.has_resources]
        if len(candidates) != 1:
            raise NotFound("No MCP server lists that resource or a template for it.", rule="mcp.unknown_resource")
        return candidates[0]

    def is_listed(self, uri: str) -> bool:
        return uri in self._entries["resources"]

    def _entry_for(self, uri: str) -> Entry | None:
        """The listed resource, or else the template whose fixed beginning matches the most of the URI."""
        if listed := self._entries["resources"].get(uri):
            return listed
        starts = {key.partition("{")[0]: entry for key, entry in reversed(self._entries["resource_templates"].items())}
        matches = [start for start in starts if uri.startswith(start)]
        return starts[max(matches, key=len)] if matches else None

    async def _update(self, kind: Kind, link: Link, listing: list[Any]) -> None:
        items = {}
        for listed in listing:
            fields = listed.model_dump(include=_DESCRIBING, exclude_none=True)
            if kind == "prompts":
                fields["name"] = link.settings.prefix + listed.name
            key = fields[_KEY_FIELDS[kind]]
            if key in self._entries[kind] and self._entries[kind][key].link is not link:
                log.warning("one of the %s of %s is left out: another server offers it too", kind, link.name)
            else:
                items[key] = type(listed).model_validate(fields)
        vetted = await asyncio.gather(*(self._vet(kind, key, link, item) for key, item in items.items()))
        before = {key: entry.item for key, entry in self._entries[kind].items() if entry.withheld is None}
        others = {key: entry for key, entry in self._entries[kind].items() if entry.link is not link}
        self._entries[kind] = others | dict(zip(items, vetted, strict=True))
        if before != {key: entry.item for key, entry in self._entries[kind].items() if entry.withheld is None}:
            self._changes.announce("prompts" if kind == "prompts" else "resources")

    async def _vet(self, kind: Kind, key: str, link: Link, item: Any) -> Entry:
        # A URI can hold private data, and the pin's name is stored.
        is_plain = kind == "prompts" and len(key) <= _MAX_PIN_CHARS and key.isprintable()
        name = key if is_plain else hashlib.sha256(key.encode()).hexdigest()[:32]
        definition = item.model_dump(mode="json", by_alias=True, exclude_none=True)
        trace = Tracer().span("").context
        return Entry(link, item, await self._pins.vet(f"{kind[:-1]}:{name}", link.name, definition, trace))
