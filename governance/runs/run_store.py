"""Stores a run's state in the database. The header is stored whole, and the provenance in parts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter

import msgspec
from sqlalchemy import (
    Boolean,
    Column,
    Connection,
    Double,
    Index,
    Integer,
    LargeBinary,
    String,
    Table,
    bindparam,
    select,
)

from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal, Values
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import in_team
from genie_mesh.governance.model.provenance import Hasher, Learned, Provenance
from genie_mesh.governance.model.run import RunHeader, RunState

# A server that lost the database writes its last step late. `version` and `writer` keep that step,
# which nobody was told of, from replacing one that another server has acknowledged since.
gate_runs = Table(
    "gate_runs",
    metadata,
    Column("id", String, primary_key=True),
    Column("version", Integer, nullable=False),
    Column("writer", String, nullable=False),
    Column("last_seen", Double, nullable=False),
    Column("ended", Boolean, nullable=False),
    Column("sealed", LargeBinary, nullable=False),
    team_column(primary_key=True),
    Index(None, "ended", "last_seen"),
    info={"newer_by": "version", "sealed_with": "id"},
)
gate_facts = Table(
    "gate_facts",
    metadata,
    Column("run_id", String, primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("writer", String, primary_key=True),
    Column("sealed", LargeBinary, nullable=False),
    team_column(primary_key=True),
    info={"sealed_with": "run_id"},
)

_HEADER = select(*gate_runs.c["version", "writer", "last_seen", "ended", "sealed"]).where(
    gate_runs.c.id == bindparam("id")
)
_PARTS = select(gate_facts.c.version, gate_facts.c.sealed).where(
    gate_facts.c.run_id == bindparam("id"), gate_facts.c.version >= bindparam("version")
)
_SWEEP_BATCH = 50


@dataclass(slots=True, eq=False)
class Stored:
    run: RunState
    last_seen: float
    ended: bool = False
    version: int = 0
    writer: str = ""
    counted_facts: int = 0
    ancestors: dict[str, "Stored"] = field(default_factory=dict)
    """Read-only copies of the ancestors, for when other servers may be writing to those runs."""
    linked: tuple[str | None, tuple[str, ...], int] | None = None
    """The end user and the ancestors that this server last linked the run to, and its count of erasures then."""


class RunStore:
    def __init__(self, database: Database, journal: Journal, keys: Keys) -> None:
        self.hasher = Hasher(keys.derive("provenance"))
        self._database = database
        self._journal = journal
        self._keys = keys
        self._writer = new_id()[-8:]
        self._find_header = database.finder(_HEADER)
        # A long run has many parts, and SQLite's finder would read them on the event loop.
        self._find_parts = database.finder(_PARTS) if database.shared else lambda **key: database.fetch(_PARTS, key)

    async def load(self, run_id: str, known: Stored | None) -> Stored | None:
        """Load a stored run. A `known` copy is brought up to date in place, with only the parts that it lacks."""
        if not (rows := await self._find_header(id=run_id)):
            return known
        [(version, writer, last_seen, ended, sealed)] = rows
        if known and (version < known.version or (version, writer) == (known.version, known.writer)):
            return known
        header = self._header(run_id, sealed)
        stored = known or Stored(RunState.of(header, Provenance(self.hasher)), last_seen)
        if stored.run.erasures != header.erasures:
            # Another server has erased the run, and has saved what is left of it.
            stored.run.facts.erase()
            stored.run.facts.take_unsaved()
        for _, part in sorted(await self._find_parts(id=run_id, version=stored.version), key=itemgetter(0)):
            stored.run.facts.restore(msgspec.msgpack.decode(self._keys.unseal(part, run_id), type=Learned))
        for name in RunHeader.__struct_fields__:
            setattr(stored.run, name, getattr(header, name))
        stored.last_seen, stored.ended, stored.version, stored.writer = last_seen, bool(ended), version, writer
        return stored

    async def header(self, run_id: str) -> RunHeader | None:
        rows = await self._find_header(id=run_id)
        return self._header(run_id, rows[0][-1]) if rows else None

    def save(self, stored: Stored) -> None:
        run = stored.run
        stored.version, stored.writer = stored.version + 1, self._writer
        self._journal.put_later(gate_runs, (run.id,), partial(self._row, stored))
        if learned := run.facts.take_unsaved():
            sealed = self._keys.seal(msgspec.msgpack.encode(learned), run.id)
            self._journal.put(
                gate_facts, {"run_id": run.id, "version": stored.version, "writer": self._writer, "sealed": sealed}
            )

    async def drop_parts(self, run_id: str, before_version: int) -> None:
        await self._database.purge(
            gate_facts, (gate_facts.c.run_id == run_id) & (gate_facts.c.version < before_version)
        )

    async def end_idle(
        self, before: float, may_end: Callable[[str], bool], on_end: Callable[[RunHeader], None]
    ) -> None:
        """End the runs that were last seen earlier than `before`, and forget their provenance and their question."""
        idle = gate_runs.c.ended.is_(False) & (gate_runs.c.last_seen < before)

        def end_some(connection: Connection) -> int:
            ended = 0
            for row in connection.execute(select(gate_runs).where(idle).limit(_SWEEP_BATCH)).all():
                with in_team(row.team):
                    if may_end(row.id):
                        self._end(connection, self._header(row.id, row.sealed), on_end)
                        ended += 1
            return ended

        if await self._database.fetch_one(select(gate_runs.c.id).where(idle).limit(1)):
            while await self._database.transact(end_some) == _SWEEP_BATCH:
                pass

    def _end(self, connection: Connection, header: RunHeader, on_end: Callable[[RunHeader], None]) -> None:
        connection.execute(gate_facts.delete().where(gate_facts.c.run_id == header.id))
        header.question, header.end_user, header.calls.recent = "", None, []
        on_end(header)
        ended = {"ended": True, "writer": "", "sealed": self._keys.seal(msgspec.msgpack.encode(header), header.id)}
        connection.execute(gate_runs.update().where(gate_runs.c.id == header.id).values(ended))

    def _header(self, run_id: str, sealed: bytes) -> RunHeader:
        return msgspec.msgpack.decode(self._keys.unseal(sealed, run_id), type=RunHeader)

    def _row(self, stored: Stored) -> Values:
        run = stored.run
        return {
            "id": run.id,
            "version": stored.version,
            "writer": stored.writer,
            "last_seen": stored.last_seen,
            "ended": stored.ended,
            "sealed": self._keys.seal(msgspec.msgpack.encode(run.header()), run.id),
        }
