"""Converts between the audit format and table rows, which anyone with database access may have edited."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import msgspec
from sqlalchemy import Connection, select

from genie_mesh.core.storage.writes import Writes
from genie_mesh.governance.audit.format import Damaged, Record, Seal, SealKind, stamp
from genie_mesh.governance.audit.tables import ENTRY_COLUMNS, audit_seal

ENTRIES = f"SELECT {', '.join(column.name for column in ENTRY_COLUMNS)} FROM audit_log"
ENTRIES_WITH_TEAM = ENTRIES.replace(" FROM", ", team FROM")

_Text = str | None
_EntryRow = tuple[int, float, str, _Text, str, str, _Text, _Text, _Text, _Text, _Text, _Text, str, str]
_SealRow = tuple[SealKind, int, str, float, str, _Text, str]
# The writer puts the team last.
_TEAM = re.compile(r'[{,]"team":"([^"\\]*)"\}\Z')
_UNREADABLE = (ValueError, OverflowError, OSError, msgspec.ValidationError)


def records_of(rows: Sequence[Sequence[Any]]) -> list[Record | Damaged]:
    try:
        typed = msgspec.convert(rows, list[_EntryRow])
        return [Record(row[0], stamp(row[1]), *row[2:]) for row in typed]
    except _UNREADABLE:
        if len(rows) == 1:
            return [Damaged(f"The row with seq {rows[0][0]} holds a value that the log never writes.")]
        return [record for row in rows for record in records_of([row])]


def records_checked_for_team(rows: Sequence[Sequence[Any]]) -> list[Record | Damaged]:
    """The column `team` is not hashed, but it decides who finds an entry. So it must agree with the entry."""
    records = records_of([row[:-1] for row in rows])
    return [
        Damaged(f"The row with seq {row[0]} is filed under another team than its entry names.")
        if isinstance(record, Record) and _team_named_in(record.details or "") != row[-1]
        else record
        for row, record in zip(rows, records, strict=True)
    ]


def _team_named_in(details: str) -> str:
    named = _TEAM.search(details) if '"team"' in details else None
    return named[1] if named else ""


def seal_of(row: Sequence[Any]) -> Seal | Damaged:
    try:
        kind, seq, digest, seconds, key, other_key, signature = msgspec.convert(tuple(row), _SealRow)
        return Seal(kind, seq, digest, stamp(seconds), key, other_key, signature)
    except _UNREADABLE:
        return Damaged("A seal holds a value that the log never writes.")


def newest_seal(connection: Connection, kind: SealKind, key: str) -> Seal | None:
    """The last seal of a kind, if this key signed it."""
    query = select(audit_seal).where(audit_seal.c.kind == kind).order_by(audit_seal.c.seq.desc()).limit(1)
    row = connection.execute(query).first()
    seal = seal_of(row) if row else None
    return seal if isinstance(seal, Seal) and seal.key == key and seal.is_authentic() else None


def store_seal(connection: Connection, seal: Seal) -> None:
    with Writes(connection) as writes:
        put_seal(writes, seal)


def put_seal(writes: Writes, seal: Seal) -> None:
    seconds = datetime.fromisoformat(seal.timestamp).timestamp()
    row = (seal.kind, seal.seq, seal.hash, seconds, seal.key, seal.other_key, seal.signature)
    writes.put(audit_seal, [dict(zip(audit_seal.c.keys(), row, strict=True))])
