"""Erases runs, and keeps work that was in flight from bringing their texts back.

Three things stop such work. A session that began before the erasure is refused from then on. What the judge, blame or
a person writes about an erased run is erased in the transaction that stores it. A run of the bus is stopped first.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial

from msgspec import Struct
from sqlalchemy import Connection, Double, bindparam, select

from genie_mesh.agents.resumption import Resumption
from genie_mesh.app.erasure import tables
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Conflict, NotFound
from genie_mesh.core.keys import Keys
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, Rows
from genie_mesh.core.storage.journal import Journal, Values
from genie_mesh.core.teams import current_team, in_team
from genie_mesh.eval.blame.blame_jobs import blames
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.history.runs import erasures, runs
from genie_mesh.eval.judge.evals import evals
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.model.run import is_on_bus
from genie_mesh.governance.runs.open_runs import OpenRuns
from genie_mesh.governance.runs.run_links import ancestor_link, run_links, user_hash, user_link
from genie_mesh.governance.runs.run_store import gate_runs

_ERASED = select(erasures.c.team, erasures.c.run_id).where(erasures.c.run_id.in_(bindparam("ids", expanding=True)))
_NEWS_S = 600
"""How long the other servers keep reading an erasure. They look for new ones four times a second."""


class ErasedRun(Struct, frozen=True):
    run_id: str
    team: str | None


class Erasure(Struct):
    runs: list[ErasedRun]
    """Every run that was erased, with the sub-runs."""


class Eraser:
    def __init__(
        self,
        engine: PolicyEngine,
        open_runs: OpenRuns,
        history: History,
        resumption: Resumption,
        audit: AuditLog,
        database: Database,
        journal: Journal,
        keys: Keys,
        clock: Clock,
    ) -> None:
        self.erased: Signal[tuple[str, str]] = Signal()
        """The team and the id of a run that this or another server has erased, for those who keep texts in memory."""
        self._engine = engine
        self._open_runs = open_runs
        self._history = history
        self._resumption = resumption
        self._audit = audit
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock
        self._heard: set[tuple[str, str, float]] = set()
        for table in (evals, blames):
            journal.review(table, partial(self._erase_late, [tables.erase_findings]))
        journal.review(runs, partial(self._erase_late, [tables.erase_findings, tables.restore_last_hash]))
        is_news = erasures.c.at > bindparam("since", callable_=lambda: clock() - _NEWS_S, type_=Double)
        journal.mirror(erasures, select(erasures).where(is_news), self._hear)

    async def erase_run(self, run_id: str, actor: str) -> Erasure:
        await self._journal.durable()
        if not await self._is_stored(run_id):
            raise NotFound("There is no run of that id.")
        return await self._erase_all([(current_team(), run_id, 0.0)], actor, {})

    async def erase_user(self, user: str, actor: str) -> Erasure:
        """Erase the user's runs in every team that the caller can see."""
        await self._journal.durable()
        is_linked, details = run_links.c.link == user_link(self._keys, user), {"user_hash": user_hash(self._keys, user)}
        began, column = self._clock(), run_links.c
        linked = await self._database.fetch(select(column.team, column.run_id, column.at).where(is_linked))
        # Earlier releases stored no links, but whoever asked a question is its run's user.
        asked = select(runs.c.team, runs.c.run_id, runs.c.started_at).where(runs.c.owner == user, runs.c.door == "bus")
        found = [(row[0], row[1], row[2]) for row in (*linked, *await self._database.fetch(asked))]
        self._audit.record(actor=actor, action="user.erase", decision="allow", details=details)
        await self._journal.durable()
        erasure = await self._erase_all(found, actor, details)
        # The links go last, so that an erasure which was cut short can be repeated.
        await self._database.purge(run_links, is_linked & (column.at <= began))
        return erasure

    async def _erase_all(self, found: list[tuple[str, str, float]], actor: str, details: Mapping[str, str]) -> Erasure:
        """`found` has each run's team, its id, and the time at which it was linked."""
        done: dict[ErasedRun, None] = {}
        busy: set[ErasedRun] = set()

        async def erase(team: str, run_id: str, linked_at: float) -> None:
            run = ErasedRun(run_id, team or None)
            try:
                await self._erase(run_id, linked_at, actor, details)
                done[run] = None
            except Conflict:
                busy.add(run)

        for team, run_id, linked_at in sorted(found, key=lambda each: each[2]):
            if ErasedRun(run_id, team or None) in done:
                continue
            with in_team(team):
                # A sub-run copies the values behind its ancestors' placeholders, so it is erased after them.
                # An experiment's run is linked only to its item's source, so every run's links are followed.
                waiting, seen = deque([(run_id, linked_at)]), {run_id}
                while waiting:
                    current, at = waiting.popleft()
                    await erase(team, current, at)
                    below = select(run_links).where(run_links.c.link == ancestor_link(self._keys, current))
                    rows = await self._database.fetch(below.order_by(run_links.c.at))
                    waiting.extend((row.run_id, row.at) for row in rows if row.run_id not in seen)
                    seen.update(row.run_id for row in rows)
        if busy := busy.difference(done):
            raise Conflict(
                f"Erased runs: {len(done)}. Runs of /v1/ask that are still going on: {len(busy)}. Try again shortly.",
                rule="erasure.busy",
            )
        return Erasure([*done])

    async def _erase(self, run_id: str, linked_at: float, actor: str, details: Mapping[str, str]) -> None:
        async with AsyncExitStack() as stack:
            run = None
            if is_on_bus(run_id):
                await stack.enter_async_context(self._resumption.stopped(run_id))
                if self._resumption.may_go_on_elsewhere(linked_at) and not await self._history.has(run_id):
                    raise Conflict("The run is not in the history yet.")
            elif run := await stack.enter_async_context(self._open_runs.holding(run_id)):
                await stack.enter_async_context(self._engine.turn_of(run))
            self._audit.record(actor=actor, action="run.erase", decision="allow", run_id=run_id, details=details)
            self._journal.put(erasures, {"run_id": run_id, "at": self._clock()})
            await self._journal.durable()
            if run is not None:
                await self._open_runs.erase(run)
            await self._database.transact(partial(tables.drop_announcements, run_id=run_id))
            await self._engine.approvals.erase(run_id)
            await self._history.erase(run_id, run)
            await self._database.transact(partial(tables.erase_rows, run_id=run_id, keys=self._keys, now=self._clock()))
            self.erased.emit((current_team(), run_id))

    async def _is_stored(self, run_id: str) -> bool:
        for column in (runs.c.run_id, gate_runs.c.id, *tables.OUTLASTING):
            if await self._database.fetch_one(select(column).where(column == run_id).limit(1)):
                return True
        return False

    def _erase_late(
        self, erasers: Sequence[Callable[[Connection, str, Keys], None]], connection: Connection, rows: Sequence[Values]
    ) -> None:
        written = {(row["team"], row["run_id"]) for row in rows}
        erased = connection.execute(_ERASED, {"ids": [run_id for _, run_id in written]})
        for team, run_id in written.intersection(map(tuple, erased)):
            with in_team(team):
                for erase in erasers:
                    erase(connection, run_id, self._keys)

    def _hear(self, rows: Rows) -> None:
        before, self._heard = self._heard, {(row.team, row.run_id, row.at) for row in rows}
        for team, run_id, _ in self._heard - before:
            self.erased.emit((team, run_id))
