"""The prompts and resources that the configured servers offer just now, and which of them may be used."""

import asyncio
import hashlib
import logging
import re
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mcp import types

from genie_mesh.app.adapters.mcp.changes import Changes
from genie_mesh.app.adapters.mcp.upstream_session import Kind, UpstreamSession, listings
from genie_mesh.app.adapters.mcp.upstreams import Upstreams
from genie_mesh.core.errors import Denied, NotFound
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.approvals.tool_pins import ToolPins

log = logging.getLogger(__name__)

KINDS: tuple[Kind, ...] = ("prompts", "resources", "resource_templates")
STEP_NAMES = ("read_resource", "get_prompt", "get_completions", "read_log", "read_form", "answer_form")
"""The gate sees what is not a tool call under one of these names, followed by a dot and the server's name."""

_KEY_FIELDS = {"prompts": "name", "resources": "uri", "resource_templates": "uri_template"}
# These are scanned and pinned. A size or a date changes with the content, and needs no approval.
_DESCRIBING = {"name", "title", "description", "arguments", "uri", "uri_template", "mime_type"}
_MAX_PIN_CHARS = 200
_MAX_LINKED = 10_000
_DATE = re.compile(r"[0-9TZ:.+ -]{1,40}")


class Entry(NamedTuple):
    server: str
    item: Any
    """The prompt, resource or template, as clients see it."""
    withheld: str | None


class Library:
    def __init__(self, upstreams: Upstreams, pins: ToolPins, changes: Changes) -> None:
        self._upstreams = upstreams
        self._pins = pins
        self._changes = changes
        self._listed: dict[Kind, WeakKeyDictionary[UpstreamSession, dict[str, Entry]]] = {
            kind: WeakKeyDictionary() for kind in KINDS
        }
        self._linked: dict[bytes, str] = {}

    def offered(self, kind: Kind, subject: str | None) -> list[Any]:
        return [entry.item for entry in self._entries(kind, subject).values() if entry.withheld is None]

    async def refresh(self, sessions: list[UpstreamSession], *kinds: Kind, wait_s: float | None = None) -> None:
        for kind in kinds:
            for upstream, listing in await listings(sessions, kind, wait_s):
                await self._update(kind, upstream, listing)

    async def named(self, kind: Kind, key: str, subject: str) -> tuple[UpstreamSession, Any]:
        """Return a prompt or a template with its server. It is listed again first, so that it cannot change unseen."""
        known = self._entries(kind, subject).get(key)
        await self.refresh([self._session_with(known.server, subject)] if known else self._upstreams.of(subject), kind)
        if (entry := self._entries(kind, subject).get(key)) is None:
            if kind == "prompts":
                raise NotFound(f"No MCP server offers a prompt named {key[:200]}.", rule="mcp.unknown_prompt")
            raise NotFound(f"No MCP server offers a template named {key[:200]}.", rule="mcp.unknown_template")
        return self._usable(entry, subject), entry.item

    def note_links(self, upstream: UpstreamSession, subject: str, blocks: list[types.ContentBlock]) -> None:
        """Remember which server gave each link, because a result can link to a resource that is in no list."""
        for block in blocks:
            if isinstance(block, types.ResourceLink) and upstream.has_resources:
                self._linked[_digest(subject, block.uri)] = upstream.name
                if len(self._linked) > _MAX_LINKED:
                    del self._linked[next(iter(self._linked))]

    async def resource_server(self, uri: str, subject: str) -> tuple[UpstreamSession, bool]:
        """Return the server of a resource, and whether it gave that URI itself. Such a URI carries no data to it."""
        entry = self._entry_for(uri, subject)
        if entry is None or entry.withheld is not None:
            await self.refresh(self._upstreams.of(subject), "resources", "resource_templates")
            entry = self._entry_for(uri, subject)
        linked_by = self._linked.get(_digest(subject, uri))
        if entry is not None:
            return self._usable(entry, subject), isinstance(entry.item, types.Resource) or linked_by == entry.server
        if linked_by is not None:
            return self._session_with(linked_by, subject), True
        # A URI is never tried on one server after another.
        candidates = [upstream for upstream in self._upstreams.of(subject) if upstream.has_resources]
        if len(candidates) != 1:
            raise NotFound("No MCP server lists that resource or a template for it.", rule="mcp.unknown_resource")
        return candidates[0], False

    def _session_with(self, server: str, subject: str) -> UpstreamSession:
        return next(upstream for upstream in self._upstreams.of(subject) if upstream.name == server)

    def _usable(self, entry: Entry, subject: str) -> UpstreamSession:
        if entry.withheld is not None:
            raise Denied(entry.withheld, rule="mcp.withheld")
        return self._session_with(entry.server, subject)

    def _entries(self, kind: Kind, subject: str | None) -> dict[str, Entry]:
        """Return the subject's items. Until its session is listed, they are those of the gateway's own session."""
        listed, found = self._listed[kind], {}
        for upstream in self._upstreams.of(subject):
            found.update(listed.get(upstream, listed.get(self._upstreams.common_to(upstream), {})))
        return found

    def _entry_for(self, uri: str, subject: str) -> Entry | None:
        """The listed resource, or else the template whose fixed beginning matches the most of the URI."""
        if listed := self._entries("resources", subject).get(uri):
            return listed
        templates = self._entries("resource_templates", subject)
        starts = {key.partition("{")[0]: entry for key, entry in reversed(templates.items())}
        matches = [start for start in starts if uri.startswith(start)]
        return starts[max(matches, key=len)] if matches else None

    async def _update(self, kind: Kind, upstream: UpstreamSession, listing: list[Any]) -> None:
        items, known = {}, self._entries(kind, upstream.subject) | self._entries(kind, None)
        for listed in listing:
            item = listed.model_copy(
                update={"name": upstream.settings.prefix + listed.name} if kind == "prompts" else {}
            )
            key = getattr(item, _KEY_FIELDS[kind])
            if key in known and known[key].server != upstream.name:
                log.warning("one of the %s of %s is left out: another server offers it too", kind, upstream.name)
            else:
                items[key] = item
        vetted = await asyncio.gather(*(self._vet(kind, key, upstream, item) for key, item in items.items()))
        before = self.offered(kind, upstream.subject)
        self._listed[kind][upstream] = dict(zip(items, vetted, strict=True))
        if before != self.offered(kind, upstream.subject):
            self._changes.announce("prompts" if kind == "prompts" else "resources", upstream.subject)

    async def _vet(self, kind: Kind, key: str, upstream: UpstreamSession, listed: Any) -> Entry:
        # A URI can hold private data, and the pin's name is stored.
        is_plain = kind == "prompts" and len(key) <= _MAX_PIN_CHARS and key.isprintable()
        name = key if is_plain else hashlib.sha256(key.encode()).hexdigest()[:32]
        item = type(listed).model_validate(listed.model_dump(include=_DESCRIBING, exclude_none=True))
        definition = item.model_dump(mode="json", by_alias=True, exclude_none=True)
        trace = Tracer().span("").context
        withheld = await self._pins.vet(f"{kind[:-1]}:{name}", upstream.name, definition, trace)
        # With a pin of its own, a doubtful `_meta` is left off and the item stays usable.
        if listed.meta and await self._pins.vet(f"{kind[:-1]}_meta:{name}", upstream.name, listed.meta, trace) is None:
            item.meta = listed.meta
        return Entry(upstream.name, item.model_copy(update=_without_text(listed)), withheld)


def _without_text(listed: Any) -> dict[str, Any]:
    """The fields that hold no free text, and so need no scan."""
    fields = {name: value for name in ("size", "annotations") if (value := getattr(listed, name, None)) is not None}
    if "annotations" in fields and not _DATE.fullmatch(listed.annotations.last_modified or ""):
        fields["annotations"] = listed.annotations.model_copy(update={"last_modified": None})
    return fields


def _digest(subject: str, uri: str) -> bytes:
    return hashlib.sha256(repr((subject, uri)).encode()).digest()
