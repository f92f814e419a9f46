"""Records every tool that was offered or called through any adapter. It keeps shapes and names, and no content."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import islice
from typing import Any, Literal, NamedTuple

import msgspec
from sqlalchemy import BigInteger, Column, Double, Row, String, Table, func, select, tuple_

from genie_mesh.core.clock import Clock, moment
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.types import ToolSpec
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of, paged
from genie_mesh.core.storage.tally import ADDS, Tally
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import current_team, of_team
from genie_mesh.governance.model.labels import ToolLabels
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.parsing.fields import fields_of, result_fields

_MAX_DESCRIPTION_CHARS = 1000

_FIELD_NAME = re.compile(r"[a-z_][A-Za-z_-]{0,38}\d{0,2}")
"""A key can be content, such as a person's name or an id. Those rarely have this form."""
_MAX_FIELDS = 200
_MAX_PARSED_CHARS = 5000
_MAX_PROPERTIES = 50
_MAX_DEPTH = 3
_JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", list: "array", dict: "object"}

seen_tools = Table(
    "seen_tools",
    metadata,
    Column("name", String, primary_key=True),
    Column("first_seen_by", String, nullable=False),
    Column("seen_at", Double, nullable=False),
    team_column(primary_key=True),
)
tool_definitions = Table(
    "tool_definitions",
    metadata,
    Column("name", String, primary_key=True),
    Column("description", String, nullable=False),
    Column("parameters", String, nullable=False),
    team_column(primary_key=True),
)
tool_counts = Table(
    "tool_counts",
    metadata,
    Column("tool", String, primary_key=True),
    Column("kind", String, primary_key=True),
    Column("name", String, primary_key=True),
    Column("amount", BigInteger, nullable=False),
    team_column(primary_key=True),
    info=ADDS,
)

MAX_TOOLS = 5000
MAX_TOOLS_OF_A_SUBJECT = 1000
_MAX_NAMES_OF_A_KIND = 100
_REFRESH_S = 3600
_FIRST_RESULTS, _THEN_EVERY = 10, 100

_Kind = Literal["decision", "agent", "argument", "field", "container"]


class SeenTool(msgspec.Struct):
    name: str
    description: str
    parameters: dict[str, Any]
    """The shape of its JSON Schema. If no definition was seen, it is made of the arguments of its calls."""
    result_fields: list[str]
    result_containers: list[str]
    """The other keys in its results, such as that of a list of records. Drafts of labels do not use them."""
    agents: list[str]
    calls: int
    holds: int
    labelled: bool
    labels: ToolLabels | None
    origin: str | None
    """Its MCP server."""
    seen_at: datetime
    """When it was last offered or called, to within an hour."""


class _Known(msgspec.Struct):
    first_seen_by: str
    seen_at: float = 0.0
    defined_at: float = 0.0
    results: int = 0
    names: defaultdict[str, set[str]] = msgspec.field(default_factory=lambda: defaultdict(set))


class Inventory:
    """A tool or a name that does not fit the limits is left out."""

    def __init__(
        self,
        database: Database,
        journal: Journal,
        clock: Clock,
        mask: Callable[[str], str],
        labels_of: Callable[[str], ToolLabels | None],
        origin_of: Callable[[str], str | None],
    ) -> None:
        self.tally = Tally(tool_counts, journal)
        self._database = database
        self._journal = journal
        self._clock = clock
        self._mask = mask
        self._labels_of = labels_of
        self._origin_of = origin_of
        self._known: defaultdict[str, dict[str, _Known]] = defaultdict(dict)
        """By team and name. Each team has the limits to itself."""
        self._added_by: Counter[tuple[str, str]] = Counter()

    async def load(self) -> None:
        rows = await self._database.fetch(select(seen_tools))
        self._known.clear()
        for row in rows:
            self._known[row.team][row.name] = _Known(row.first_seen_by, row.seen_at)
        self._added_by = Counter((row.team, row.first_seen_by) for row in rows)
        for row in await self._database.fetch(select(tool_counts)):
            if known := self._known[row.team].get(row.tool):
                known.names[row.kind].add(row.name)

    def has(self, tool: str) -> bool:
        return tool in self._known[current_team()]

    def define(self, subject: str, tools: Iterable[ToolSpec]) -> None:
        now = self._clock()
        for tool in tools:
            if (known := self._see(tool.name, subject)) and abs(now - known.defined_at) > _REFRESH_S:
                known.defined_at = now
                description = self._mask(tool.description[:_MAX_DESCRIPTION_CHARS]).replace("\0", "")
                parameters = as_text(_schema_shape(tool.parameters, self._mask))
                self._journal.put(
                    tool_definitions, {"name": tool.name, "description": description, "parameters": parameters}
                )

    def on_decision(self, decision: Decision) -> None:
        step = decision.step
        if step.tool is None or step.scanned is None or (known := self._see(step.tool, step.caller.subject)) is None:
            return
        if step.kind == "tool_call":
            self._count(step.tool, known, "decision", [decision.outcome])
            self._count(step.tool, known, "agent", [step.agent])
            self._count(step.tool, known, "argument", map(" ".join, _argument_types(step.scan.value)))
            return
        known.results += 1
        if known.results <= _FIRST_RESULTS or known.results % _THEN_EVERY == 0:
            keys = field_names(step.scan.value)
            self._count(step.tool, known, "field", keys.fields)
            self._count(step.tool, known, "container", keys.containers)

    async def search(self, limit: int, after: str | None, order: Order = "asc") -> Page[SeenTool]:
        """List the tools by name. If several teams are visible, their tools of the same name are added together."""
        self.tally.flush()
        await self._journal.caught_up()
        defined = seen_tools.outerjoin(tool_definitions, seen_tools.c.name == tool_definitions.c.name)
        merged = (seen_tools.c.seen_at, tool_definitions.c.description, tool_definitions.c.parameters)
        query = select(seen_tools.c.name, *(func.max(column).label(column.name) for column in merged))
        query = query.select_from(defined).group_by(seen_tools.c.name)
        rows = await self._database.fetch(paged(query, seen_tools.c.name, limit, after, order))
        counts: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        counted = select(tool_counts).where(tool_counts.c.tool.in_([row.name for row in rows]))
        # The rows are ordered, so that ties between counts fall the same way each time.
        for row in await self._database.fetch(counted.order_by(tool_counts.c.name)):
            counts[row.tool, row.kind][row.name] += row.amount
        return page_of([self._shown(row, counts) for row in rows], limit, lambda tool: tool.name)

    def _shown(self, row: Row[*tuple[Any, ...]], counts: defaultdict[tuple[str, str], Counter[str]]) -> SeenTool:
        name = row.name
        labels = self._labels_of(name)
        return SeenTool(
            name=name,
            description=row.description or "",
            parameters=msgspec.json.decode(row.parameters) if row.parameters else _schema(counts[name, "argument"]),
            result_fields=sorted(counts[name, "field"]),
            result_containers=sorted(counts[name, "container"]),
            agents=[agent for agent, _ in counts[name, "agent"].most_common()],
            calls=counts[name, "decision"].total(),
            holds=counts[name, "decision"]["hold"],
            labelled=labels is not None,
            labels=labels,
            origin=self._origin_of(name),
            seen_at=moment(row.seen_at),
        )

    async def keep_up(self) -> None:
        self.tally.flush()

    async def forget_unseen(self, since: float) -> None:
        if await self._database.purge(seen_tools, seen_tools.c.seen_at < since):
            kept = select(seen_tools.c.name, seen_tools.c.team)
            for name in (tool_definitions.c.name, tool_counts.c.tool):
                await self._database.purge(name.table, tuple_(name, name.table.c.team).not_in(kept))
            await self.load()

    def _see(self, tool: str, subject: str) -> _Known | None:
        own = self._known[current_team()]
        if (known := own.get(tool)) is None:
            has_room = len(own) < MAX_TOOLS and self._added_by[of_team(subject)] < MAX_TOOLS_OF_A_SUBJECT
            if not (has_room and 0 < len(tool) <= 200 and tool.isprintable()):
                return None
            known = own[tool] = _Known(subject)
            self._added_by[of_team(subject)] += 1
        if (now := self._clock()) - known.seen_at > _REFRESH_S:
            known.seen_at = now
            self._journal.put(seen_tools, {"name": tool, "first_seen_by": known.first_seen_by, "seen_at": now})
        return known

    def _count(self, tool: str, known: _Known, kind: _Kind, names: Iterable[str]) -> None:
        counted = known.names[kind]
        for name in names:
            if name in counted or len(counted) < _MAX_NAMES_OF_A_KIND:
                counted.add(name)
                self.tally.add((tool, kind, name))


def _schema(arguments: Counter[str]) -> dict[str, Any]:
    """An argument that was seen with several types has the commonest."""
    typed = (each.split() for each, _ in reversed(arguments.most_common()))
    return {"type": "object", "properties": {name: {"type": kind} for name, kind in sorted(dict(typed).items())}}


def _schema_shape(schema: Any, mask: Callable[[str], str], depth: int = 0) -> dict[str, Any]:
    """Keep a JSON Schema's names, types and descriptions. Defaults, examples and lists of values could be content."""
    if not isinstance(schema, dict):
        return {}
    shape: dict[str, Any] = {
        name: schema[name][:40] for name in ("type", "format") if isinstance(schema.get(name), str)
    }
    if isinstance(schema.get("description"), str):
        shape["description"] = mask(schema["description"][:200])
    if depth < _MAX_DEPTH and "items" in schema:
        shape["items"] = _schema_shape(schema["items"], mask, depth + 1)
    if depth < _MAX_DEPTH and isinstance(properties := schema.get("properties"), dict):
        first = islice(properties.items(), _MAX_PROPERTIES)
        shape["properties"] = {mask(name[:100]): _schema_shape(each, mask, depth + 1) for name, each in first}
    return shape


def _argument_types(args: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in islice(args.items(), _MAX_PROPERTIES):
        if _FIELD_NAME.fullmatch(name) and type(value) in _JSON_TYPES:
            yield name, _JSON_TYPES[type(value)]


class ResultKeys(NamedTuple):
    fields: set[str]
    """The keys that hold a text or a number."""
    containers: set[str]
    """The other keys, such as that of a list of records."""


def field_names(result: Any) -> ResultKeys:
    """Return the keys near the start of a result, which may also be JSON, YAML or a `repr` in a string."""
    if isinstance(result, list) and result and isinstance(result[0], str):
        result = result[0]
    is_short_text = isinstance(result, str) and len(result) <= _MAX_PARSED_CHARS
    fields = [*islice(result_fields(result, False) if is_short_text else fields_of(result), _MAX_FIELDS)]
    # Only the walk of an untrusted result yields every key. Under a key, a long text is parsed only if it is JSON.
    walked = islice(result_fields(result if is_short_text else {"": result}, True), 2 * _MAX_FIELDS)
    keys = {field.text for field in walked if field.is_key}
    keys.update(key for field in fields for key in islice(field.record or (), _MAX_PROPERTIES))
    names = {field.name for field in fields}
    return ResultKeys({*filter(_FIELD_NAME.fullmatch, names)}, {*filter(_FIELD_NAME.fullmatch, keys - names)})
