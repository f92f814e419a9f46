"""Keeps a run that waits for a person, and then its answer until the owner fetches it."""

from contextlib import AbstractAsyncContextManager
from types import MappingProxyType
from typing import Literal

import msgspec
from msgspec import Struct
from sqlalchemy import Column, Double, LargeBinary, String, Table, select

from genie_mesh.agents.mesh_run import MeshRun, Parked
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import GenieError
from genie_mesh.core.keys import Keys
from genie_mesh.core.message import Message
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.provenance import Learned
from genie_mesh.governance.model.run import RunHeader

held_runs = Table(
    "held_runs",
    metadata,
    Column("id", String, primary_key=True),
    Column("status", String, nullable=False, index=True),
    Column("forget_at", Double, index=True),
    Column("sealed", LargeBinary, nullable=False),
    team_column(),
    info={"sealed_with": "id"},
)

_KEEP_ANSWERS_S = 24 * 3600
_encoder = msgspec.msgpack.Encoder(enc_hook=dict)


class Failure(Struct):
    status: int
    detail: str
    rule: str | None


class HeldRun(Struct, kw_only=True):
    status: Literal["held", "running", "ended"]
    header: RunHeader
    caller: Caller
    hops: int
    agents: list[str]
    degraded: bool
    saved_at: float = 0.0
    answer: str | None = None
    failure: Failure | None = None
    learned: Learned = []
    parked: list[Parked] = []
    gathered: dict[str, list[Message]] = {}

    @classmethod
    def of(cls, run: MeshRun) -> "HeldRun":
        held = cls(
            status="ended",
            header=run.state.header(),
            caller=run.caller,
            hops=run.hops,
            agents=run.agents,
            degraded=run.degraded,
            answer=run.answer,
        )
        if run.waits:
            held.status, held.parked, held.gathered = "held", run.parked, run.gathered
            held.learned = [*run.restored, *run.state.facts.take_unsaved()]
        elif run.failure is not None:
            held.failure = Failure(run.failure.status, run.failure.detail, run.failure.rule)
        return held

    def require_answer(self) -> str:
        """Return the run's answer. If it has none, raise what `ask` would raise now."""
        if self.answer is not None:
            return self.answer
        if self.failure is None:
            raise self.parked[0].held(self.header.id)
        error = GenieError(self.failure.detail, rule=self.failure.rule)
        error.status = self.failure.status
        raise error


def read_only(messages: list[Message]) -> list[Message]:
    return [msgspec.structs.replace(message, metadata=MappingProxyType(message.metadata)) for message in messages]


class HeldRuns:
    def __init__(self, database: Database, journal: Journal, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock

    def save(self, held: HeldRun) -> None:
        run_id, held.saved_at = held.header.id, self._clock()
        row = {
            "id": run_id,
            "status": held.status,
            "forget_at": self._clock() + _KEEP_ANSWERS_S if held.status == "ended" else None,
            "sealed": self._keys.seal(_encoder.encode(held), run_id),
        }
        self._journal.put(held_runs, row)

    async def find(self, run_id: str) -> HeldRun | None:
        await self._journal.durable()
        row = await self._database.fetch_one(select(held_runs.c.sealed).where(held_runs.c.id == run_id))
        return msgspec.msgpack.decode(self._keys.unseal(row.sealed, run_id), type=HeldRun) if row else None

    def lock(self, run_id: str) -> AbstractAsyncContextManager[None]:
        return self._database.lock(f"held {run_id}")

    def may_run_elsewhere(self, held: HeldRun, timeout_s: float) -> bool:
        return held.status == "running" and self.may_last_elsewhere(held.saved_at, timeout_s)

    def may_last_elsewhere(self, began_at: float, timeout_s: float) -> bool:
        return self._database.shared and self._clock() - began_at < 2 * timeout_s

    async def unfinished(self) -> list[tuple[str, str]]:
        """Return pairs of a team and a run id."""
        query = select(held_runs.c.team, held_runs.c.id).where(held_runs.c.status.in_(["held", "running"]))
        return [(row.team, row.id) for row in await self._database.fetch(query)]

    async def forget_old(self) -> None:
        await self._database.purge(held_runs, held_runs.c.forget_at < self._clock())
