"""Stores the spans of unfinished traces. The store is encrypted and bounded, expires, and survives a restart."""

from collections.abc import Collection, Mapping

import msgspec
from msgspec import Struct
from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Double,
    Index,
    Integer,
    LargeBinary,
    String,
    Table,
    bindparam,
    func,
    select,
)

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import OverLimit
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.eval.traces.messages import drop_repeats
from genie_mesh.eval.traces.spans import Batch, Span
from genie_mesh.governance.model.caller import Caller

otlp_traces = Table(
    "otlp_traces",
    metadata,
    Column("owner", String, primary_key=True),
    Column("trace_id", String, primary_key=True),
    Column("last_seen", Double, nullable=False, index=True),
    Column("due_at", Double, index=True),
    Column("size", Integer, nullable=False),
    Column("sealed", LargeBinary, nullable=False),
    team_column(primary_key=True),
    Index(None, "owner", "last_seen", "size"),
    info={"sealed_with": "trace_id"},
)

QUIET_S = 10
"""This is twice the interval at which the OpenTelemetry SDKs send batches."""
KEEP_S = 3600
MAX_TRACE_SPANS = 2000
MAX_TRACE_BYTES = 16 * 2**20
MAX_SUBJECT_TRACES = 10_000
MAX_SUBJECT_BYTES = 256 * 2**20

_PROMPT_SPANS = 200
_SWEEP_BATCH = 100
_DUE = (
    select(*otlp_traces.c["team", "owner", "trace_id"])
    .where(otlp_traces.c.due_at <= bindparam("now"))
    .order_by(otlp_traces.c.due_at)
    .limit(_SWEEP_BATCH)
)


class Trace(Struct):
    id: str
    caller: Caller
    spans: list[Span]


class Waiting:
    """A trace is due when it has unrecorded spans and the wait for further spans has ended."""

    def __init__(self, database: Database, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._keys = keys
        self._clock = clock

    async def add(
        self, caller: Caller, traces: Mapping[str, list[Span]], recorded: Collection[str], batch: Batch
    ) -> list[str]:
        """Returns the traces to record at once. `recorded` names those that have a run already."""

        def add_all(connection: Connection) -> list[str]:
            _make_room(connection, caller.subject)
            given = (Trace(trace_id, caller, spans) for trace_id, spans in traces.items())
            return [trace.id for trace in given if self._add(connection, trace, trace.id in recorded, batch)]

        return await self._database.transact(add_all)

    async def read(self, owner: str, trace_id: str) -> tuple[Trace, int] | None:
        """Return the trace and its size. The size shows later whether the trace has grown."""
        row = await self._database.fetch_one(select(otlp_traces).where(_named(owner, trace_id)))
        return None if row is None else (self._unsealed(row.sealed, trace_id), row.size)

    async def size(self, owner: str, trace_id: str) -> int | None:
        row = await self._database.fetch_one(select(otlp_traces.c.size).where(_named(owner, trace_id)))
        return None if row is None else int(row.size)

    async def due(self) -> dict[str, list[tuple[str, str]]]:
        """Return, for each team, pairs of an owner and a trace id."""
        due: dict[str, list[tuple[str, str]]] = {}
        for row in await self._database.look_up(_DUE, {"now": self._clock()}):
            due.setdefault(row.team, []).append((row.owner, row.trace_id))
        return due

    async def settle(self, sizes: Mapping[tuple[str, str], int]) -> None:
        """Mark these traces as recorded, unless they have grown since they were read."""

        def settle_all(connection: Connection) -> None:
            for key, size in sizes.items():
                connection.execute(
                    otlp_traces.update().where(_named(*key), otlp_traces.c.size == size), {"due_at": None}
                )

        if sizes:
            await self._database.transact(settle_all)

    async def forget(self, owner: str, trace_id: str) -> None:
        await self._database.purge(otlp_traces, _named(owner, trace_id))

    async def forget_old(self) -> None:
        old = otlp_traces.c.last_seen < self._clock() - KEEP_S
        await self._database.purge(otlp_traces, old & otlp_traces.c.due_at.is_(None))

    def _add(self, connection: Connection, given: Trace, has_run: bool, batch: Batch) -> bool:
        owner, now = given.caller.subject, self._clock()
        row = connection.execute(select(otlp_traces).where(_named(owner, given.id))).first()
        known = {span.id: span for span in self._unsealed(row.sealed, given.id).spans} if row else {}
        if has_run and not any(span.may_be_hop for span in known.values()):
            batch.reject(len(given.spans), "The trace is closed: its run is recorded, and its spans are forgotten.")
            return False
        new = {span.id: span for span in reversed(given.spans) if span.id not in known}
        if not new:
            return False
        spans = [*known.values(), *new.values()]
        drop_repeats(spans)
        plain = msgspec.json.encode(Trace(given.id, given.caller, spans))
        if len(spans) > MAX_TRACE_SPANS or len(plain) > MAX_TRACE_BYTES:
            batch.reject(len(new), f"A trace may hold {MAX_TRACE_SPANS} spans and {MAX_TRACE_BYTES} bytes.")
            return False
        is_run, rooted = any(span.may_be_hop for span in spans), any(span.is_root for span in spans)
        wait_s = 1 if rooted else QUIET_S
        values = {
            "last_seen": now,
            "due_at": now + wait_s if is_run else None,
            "size": len(plain),
            "sealed": self._keys.seal(plain, given.id),
        }
        if row is None:
            connection.execute(otlp_traces.insert(), {"owner": owner, "trace_id": given.id, **values})
        else:
            connection.execute(otlp_traces.update().where(_named(owner, given.id)), values)
        # Late spans of a large trace are recorded together, because each recording replays the whole trace.
        return is_run and rooted and (len(spans) <= _PROMPT_SPANS or any(span.is_root for span in new.values()))

    def _unsealed(self, sealed: bytes, trace_id: str) -> Trace:
        return msgspec.json.decode(self._keys.unseal(sealed, trace_id), type=Trace)


def _named(owner: str, trace_id: str) -> ColumnElement[bool]:
    return (otlp_traces.c.owner == owner) & (otlp_traces.c.trace_id == trace_id)


def _make_room(connection: Connection, owner: str) -> None:
    """Close the oldest traces early, except those that still have unrecorded spans."""
    column, owned = otlp_traces.c, otlp_traces.c.owner == owner
    usage = select(func.count(), func.coalesce(func.sum(column.size), 0)).where(owned)
    oldest = select(column.trace_id).where(owned, column.due_at.is_(None)).order_by(column.last_seen)
    while True:
        traces, size = connection.execute(usage).one()
        if traces < MAX_SUBJECT_TRACES and size < MAX_SUBJECT_BYTES:
            return
        evict = otlp_traces.delete().where(owned, column.trace_id.in_(oldest.limit(_SWEEP_BATCH)))
        if not connection.execute(evict).rowcount:
            detail = f"One subject may have {MAX_SUBJECT_TRACES} traces and {MAX_SUBJECT_BYTES} bytes waiting."
            raise OverLimit(detail, rule="limits.traces", retry_after_s=QUIET_S)
