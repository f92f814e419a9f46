"""Finds entries, a page at a time."""

from datetime import datetime
from typing import Any, Protocol

import msgspec
from msgspec import Struct
from sqlalchemy import Executable, Row, Select, select

from genie_mesh.core.clock import moment, seconds_of
from genie_mesh.core.errors import Conflict, InvalidInput
from genie_mesh.core.storage.database import Rows
from genie_mesh.core.storage.page import Page, page_of
from genie_mesh.governance.audit.tables import ENTRY_COLUMNS, audit_log

_column = audit_log.c
_PROBE = 1000


class Reader(Protocol):
    """The part of a database that a search needs."""

    async def fetch(self, query: Executable, /) -> Rows: ...

    async def fetch_one(self, query: Executable, /) -> Row[*tuple[Any, ...]] | None: ...


class Entry(Struct, frozen=True):
    """One thing that was decided or done."""

    seq: int
    timestamp: datetime
    actor: str
    agent_id: str | None
    action: str
    decision: str
    run_id: str | None
    trace_id: str | None
    rule: str | None
    reason: str | None
    policy_hash: str | None
    details: dict[str, Any]
    previous_hash: str
    hash: str


async def search(
    database: Reader,
    *,
    agent_id: str | None = None,
    action: str | None = None,
    trace_id: str | None = None,
    run_id: str | None = None,
    decision: str | None = None,
    rule: str | None = None,
    actor: str | None = None,
    since: datetime | float | None = None,
    until: datetime | float | None = None,
    limit: int = 100,
    after: str | int | None = None,
    newest_first: bool = False,
) -> Page[Entry]:
    """Return the entries that match every filter, from `since` up to but not including `until`."""
    lows, highs = [0], [2**63 - 1]
    if since is not None:
        lows.append(await _first_seq_from(database, since))
    if until is not None:
        highs.append(await _first_seq_from(database, until))
    if after is not None and newest_first:
        highs.append(_cursor(after))
    elif after is not None:
        lows.append(_cursor(after) + 1)

    order = _column.seq.desc() if newest_first else _column.seq.asc()
    query = select(*ENTRY_COLUMNS).where(_column.seq >= max(lows), _column.seq < min(highs)).order_by(order)

    given = {
        "trace_id": trace_id,
        "run_id": run_id,
        "agent_id": agent_id,
        "action": action,
        "decision": decision,
        "rule": rule,
        "actor": actor,
    }
    filters = {name: value for name, value in given.items() if value is not None}
    leading = await _sparsest(database, query, filters, newest_first)
    for name, value in filters.items():
        # An expression has no index, which leaves the planner only the leading filter's.
        query = query.where((_column[name] if name == leading else _column[name].concat("")) == value)
    query = query.limit(limit + 1)
    return page_of([_entry(row) for row in await database.fetch(query)], limit, lambda entry: entry.seq)


async def _sparsest(
    database: Reader, query: Select[*tuple[Any, ...]], filters: dict[str, str], newest_first: bool
) -> str | None:
    """Choose the filter whose first matches reach furthest into the log, because its index skips the most."""
    if len(filters) < 2:
        return next(iter(filters), None)
    reach = {}
    for name, value in filters.items():
        probe = query.with_only_columns(_column.seq).where(_column[name] == value).offset(_PROBE).limit(1)
        row = await database.fetch_one(probe)
        if row is None:
            return name
        reach[name] = -row.seq if newest_first else row.seq
    return max(reach, key=reach.__getitem__)


async def _first_seq_from(database: Reader, when: datetime | float) -> int:
    seconds = seconds_of(when) if isinstance(when, datetime) else when
    query = select(_column.seq).where(_column.timestamp >= seconds).order_by(_column.timestamp, _column.seq)
    row = await database.fetch_one(query.limit(1))
    return int(row.seq) if row else 2**63 - 1


def _cursor(after: str | int) -> int:
    text = str(after)
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise InvalidInput("`after` must be the `next` of an earlier page.")
    return int(text)


def _entry(row: Row[*tuple[Any, ...]]) -> Entry:
    try:
        parsed = {"timestamp": moment(row.timestamp), "details": msgspec.json.decode(row.details or "{}")}
        return msgspec.convert(dict(zip(Entry.__struct_fields__, row, strict=True)) | parsed, Entry)
    except (TypeError, ValueError, OverflowError, msgspec.DecodeError):
        raise Conflict(f"Audit entry {row.seq} is damaged. Run `genie audit verify`.") from None
