"""The runs of agents that live elsewhere: who owns each, and its state between steps and across restarts."""

import re
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from weakref import WeakValueDictionary

import msgspec
from sqlalchemy import Boolean, Column, Connection, Double, Index, Integer, LargeBinary, String, Table, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.database import Database, metadata
from genie_mesh.core.errors import Denied, InvalidInput, OverLimit, Unavailable
from genie_mesh.core.ids import new_id
from genie_mesh.core.journal import Journal, Values
from genie_mesh.core.keys import Keys
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.caller import Caller
from genie_mesh.governance.flow.provenance import Hasher, Learned, Provenance, Source, State
from genie_mesh.governance.gate.run import Door, RunHeader, RunState

gate_runs = Table(
    "gate_runs",
    metadata,
    Column("id", String, primary_key=True),
    Column("last_seen", Double, nullable=False),
    Column("ended", Boolean, nullable=False),
    Column("sealed", LargeBinary, nullable=False),
    Index(None, "ended", "last_seen"),
)
gate_facts = Table(
    "gate_facts",
    metadata,
    Column("run_id", String, primary_key=True),
    Column("part", Integer, primary_key=True),
    Column("sealed", LargeBinary, nullable=False),
)

_MAX_CACHED_RUNS = 5000
_MAX_CACHED_FACTS = 1_000_000
_SWEEP_BATCH = 50
_MAX_DEPTH = 8
_MESH_RUN = re.compile(r"ask-[0-9a-f]{32}")


def is_on_bus(run_id: str) -> bool:
    return _MESH_RUN.fullmatch(run_id) is not None


@dataclass(slots=True)
class _Cached:
    run: RunState
    last_seen: float
    ended: bool = False
    users: int = 0
    counted_facts: int = 0


class OpenRuns:
    """The database has every run, and memory the ones in recent use."""

    def __init__(
        self, database: Database, journal: Journal, keys: Keys, clock: Clock, idle_s: Callable[[], float]
    ) -> None:
        self.idled: Signal[RunHeader] = Signal()
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock
        self._idle_s = idle_s
        self._hasher = Hasher(keys.derive("provenance"))
        self._cache: OrderedDict[str, _Cached] = OrderedDict()
        self._cached_facts = 0
        self._on_bus: WeakValueDictionary[str, RunState] = WeakValueDictionary()

    def begin(
        self, caller: Caller, trace: TraceContext, workflow: str | None, ancestors: tuple[str, ...] = ()
    ) -> RunState:
        """A run on the bus. It lives in its tasks, and no other door can write to it."""
        run = self._fresh(f"ask-{new_id()}", caller, "bus", trace, workflow)
        run.ancestors = ancestors
        self._on_bus[run.id] = run
        return run

    async def lineage(self, parent_id: str | None, caller: Caller) -> tuple[str, ...]:
        """The ancestors of a sub-run of `parent_id`. The id of a run on the bus is known only to those in it."""
        if parent_id is None:
            return ()
        parent = self._on_bus.get(parent_id)
        if parent is None:
            cached = self._cache.get(parent_id) or await self._load(parent_id)
            if cached is None or not caller.is_or_admin(cached.run.owner, *cached.run.members):
                raise InvalidInput("parent_run_id: you are in no open run of that id.")
            parent = cached.run
        if len(parent.ancestors) >= _MAX_DEPTH:
            raise OverLimit(f"Sub-runs may nest {_MAX_DEPTH} deep.", rule="limits.sub_runs")
        return (parent.id, *parent.ancestors)

    def revive(self, header: RunHeader, learned: Learned) -> RunState:
        facts = Provenance(self._hasher)
        facts.restore(learned)
        return RunState.of(header, facts)

    @asynccontextmanager
    async def writing(
        self,
        run_id: str,
        caller: Caller,
        door: Door,
        trace: TraceContext,
        workflow: str | None = None,
        members: Collection[str] = (),
        parent_id: str | None = None,
    ) -> AsyncIterator[RunState]:
        """Open or continue a run. When the block ends, all that it decided is on disk."""
        if is_on_bus(run_id):
            raise Denied("Ids of this form belong to runs of /v1/ask.", rule="access.run")
        cached = self._cache.get(run_id) or await self._load(run_id)
        if cached is None:
            cached = _Cached(self._fresh(run_id, caller, door, trace, workflow), self._clock())
            cached.run.ancestors = await self.lineage(parent_id, caller)
        cached = self._keep(cached)
        run = cached.run
        owns = caller.is_or_admin(run.owner)
        if not (owns or caller.subject in run.members):
            raise Denied("The run belongs to another subject, who has not named you a member.", rule="access.run")
        if not run.members.issuperset(members):
            if not owns:
                raise Denied("Only the run's owner may name members.", rule="access.run")
            run.members |= frozenset(members)
        run.workflow = run.workflow or workflow
        self._touch(cached)
        cached.users += 1
        try:
            try:
                yield run
            finally:
                self._save(cached)
            await self._journal.durable()
        finally:
            cached.users -= 1

    async def amend(self, run_id: str, change: Callable[[RunState], None]) -> None:
        """Change what is recorded of a run, which does not count as a step of it."""
        if cached := self._cache.get(run_id) or await self._load(run_id):
            cached = self._keep(cached)
            change(cached.run)
            self._save(cached)

    async def end_idle(self) -> None:
        """End the runs that have been idle too long, and forget their provenance."""
        idle = gate_runs.c.ended.is_(False) & (gate_runs.c.last_seen < self._clock() - self._idle_s())

        def end_some(connection: Connection) -> int:
            rows = connection.execute(select(gate_runs).where(idle).limit(_SWEEP_BATCH)).all()
            rows = [row for row in rows if self._drop_if_idle(row.id)]
            connection.execute(gate_facts.delete().where(gate_facts.c.run_id.in_([row.id for row in rows])))
            for row in rows:
                header = self._header(row.id, row.sealed)
                header.question = ""
                self.idled.emit(header)
                sealed = self._keys.seal(msgspec.msgpack.encode(header), row.id)
                connection.execute(gate_runs.update().where(gate_runs.c.id == row.id).values(ended=True, sealed=sealed))
            return len(rows)

        if await self._database.fetch_one(select(gate_runs.c.id).where(idle).limit(1)):
            while await self._database.transact(end_some) == _SWEEP_BATCH:
                pass

    def _drop_if_idle(self, run_id: str) -> bool:
        cached = self._cache.get(run_id)
        if cached is not None:
            if cached.users or self._clock() - cached.last_seen <= self._idle_s():
                return False
            self._forget(run_id)
        return True

    def _fresh(self, run_id: str, caller: Caller, door: Door, trace: TraceContext, workflow: str | None) -> RunState:
        return RunState(
            id=run_id,
            owner=caller.subject,
            door=door,
            trace_id=trace.trace_id,
            span_id=trace.span_id,
            started_at=self._clock(),
            workflow=workflow,
            facts=Provenance(self._hasher),
        )

    async def _load(self, run_id: str) -> _Cached | None:
        row = await self._database.fetch_one(select(gate_runs).where(gate_runs.c.id == run_id))
        if row is None:
            return None
        parts = select(gate_facts.c.sealed).where(gate_facts.c.run_id == run_id).order_by(gate_facts.c.part)
        learned = [
            item
            for part in await self._database.fetch(parts)
            for item in msgspec.msgpack.decode(self._keys.unseal(part.sealed, run_id), type=Learned)
        ]
        return _Cached(self.revive(self._header(run_id, row.sealed), learned), row.last_seen, row.ended)

    def _header(self, run_id: str, sealed: bytes) -> RunHeader:
        return msgspec.msgpack.decode(self._keys.unseal(sealed, run_id), type=RunHeader)

    def _keep(self, cached: _Cached) -> _Cached:
        """Another request may have loaded the run meanwhile; the first copy is the run."""
        self._journal.require_writable()
        if cached.run.id not in self._cache:
            self._make_room()
        kept = self._cache.setdefault(cached.run.id, cached)
        self._cache.move_to_end(cached.run.id)
        return kept

    def _make_room(self) -> None:
        while len(self._cache) >= _MAX_CACHED_RUNS or self._cached_facts > _MAX_CACHED_FACTS:
            unused = next((run_id for run_id, cached in self._cache.items() if not cached.users), None)
            if unused is None:
                raise Unavailable("Too many runs are being written to at once.", rule="limits.open_runs")
            self._forget(unused)

    def _forget(self, run_id: str) -> None:
        self._cached_facts -= self._cache.pop(run_id).counted_facts

    def _touch(self, cached: _Cached) -> None:
        now = self._clock()
        if cached.ended or now - cached.last_seen > self._idle_s():
            # What the run had read is forgotten, so assume the worst of it.
            unknown = Source("untrusted", 0, "")
            cached.run.facts.enter(State.READ_UNTRUSTED, unknown)
            cached.run.facts.enter(State.READ_PRIVATE, unknown)
        cached.last_seen, cached.ended = now, False

    def _save(self, cached: _Cached) -> None:
        run = cached.run
        self._cached_facts += len(run.facts) - cached.counted_facts
        cached.counted_facts = len(run.facts)
        self._journal.put_later(gate_runs, (run.id,), partial(self._row, cached))
        if learned := run.facts.take_unsaved():
            run.parts += 1
            sealed = self._keys.seal(msgspec.msgpack.encode(learned), run.id)
            self._journal.put(gate_facts, {"run_id": run.id, "part": run.parts, "sealed": sealed})

    def _row(self, cached: _Cached) -> Values:
        run = cached.run
        sealed = self._keys.seal(msgspec.msgpack.encode(run.header()), run.id)
        return {"id": run.id, "last_seen": cached.last_seen, "ended": cached.ended, "sealed": sealed}
