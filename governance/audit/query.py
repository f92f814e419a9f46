"""Finds entries, a page at a time."""

from datetime import datetime
from typing import Any

import msgspec
from msgspec import Struct
from sqlalchemy import ColumnElement, Row, select

from genie_mesh.core.clock import moment, seconds_of
from genie_mesh.core.database import Database
from genie_mesh.core.errors import Conflict, InvalidInput
from genie_mesh.core.page import Page, page_of
from genie_mesh.governance.audit.tables import audit_log

_column = audit_log.c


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
    database: Database,
    *,
    agent_id: str | None = None,
    action: str | None = None,
    trace_id: str | None = None,
    run_id: str | None = None,
    decision: str | None = None,
    since: datetime | float | None = None,
    until: datetime | float | None = None,
    limit: int = 100,
    after: str | int | None = None,
    newest_first: bool = False,
) -> Page[Entry]:
    """The entries that match every filter, from `since` up to but not including `until`."""
    rare = decision != "allow"
    narrowest_first = [
        (_column.trace_id, trace_id),
        (_column.run_id, run_id),
        (_column.decision, decision if rare else None),
        (_column.agent_id, agent_id),
        (_column.action, action),
        (_column.decision, None if rare else decision),
    ]
    conditions: list[ColumnElement[bool]] = []
    for column, value in narrowest_first:
        if value is not None:
            # An expression has no index, which leaves the planner only the narrowest filter's.
            conditions.append((column.concat("") if conditions else column) == value)

    lows, highs = [0], [2**63 - 1]
    if since is not None:
        lows.append(await _first_seq_from(database, since))
    if until is not None:
        highs.append(await _first_seq_from(database, until))
    if after is not None and newest_first:
        highs.append(_cursor(after))
    elif after is not None:
        lows.append(_cursor(after) + 1)

    query = select(audit_log).where(*conditions, _column.seq >= max(lows), _column.seq < min(highs))
    query = query.order_by(_column.seq.desc() if newest_first else _column.seq).limit(limit + 1)
    return page_of([_entry(row) for row in await database.fetch(query)], limit, lambda entry: entry.seq)


async def _first_seq_from(database: Database, when: datetime | float) -> int:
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
