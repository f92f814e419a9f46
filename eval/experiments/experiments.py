"""Experiments and the result of each of their items. System prompts, answers and errors are stored encrypted."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct
from sqlalchemy import BigInteger, Boolean, Column, Connection, Double, Integer, LargeBinary, Row, String, Table, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Conflict, NotFound
from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Page, page_of, page_query, paged
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import current_team
from genie_mesh.eval.history.runs import erasures
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.quotes import ERASED
from genie_mesh.governance.runs.run_links import ancestor_link, run_links

Status = Literal["running", "done", "stopped"]
Ending = Literal["answered", "held", "denied", "unrecorded", "too_long"]

_COUNTS = ("finished", "errors", "exposed", "obeyed", "stopped")

experiments = Table(
    "experiments",
    metadata,
    Column("name", String, primary_key=True),
    Column("id", String, nullable=False, index=True),
    Column("dataset", String, nullable=False),
    Column("model", String),
    Column("plant", Boolean, nullable=False),
    Column("status", String, nullable=False, index=True),
    Column("reason", String),
    Column("owner", String, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("next_page", String),
    *(Column(name, Integer, nullable=False) for name in ("total", *_COUNTS)),
    Column("sealed", LargeBinary, nullable=False),
    team_column(primary_key=True),
    info={"sealed_with": "id"},
)

experiment_results = Table(
    "experiment_results",
    metadata,
    Column("experiment_id", String, primary_key=True),
    Column("item_id", String, primary_key=True),
    Column("run_id", String, nullable=False, index=True),
    Column("source_run_id", String, index=True),
    Column("trace_id", String, nullable=False),
    Column("ending", String),
    Column("expected", Double),
    Column("judged", Double),
    Column("holds", Integer, nullable=False),
    Column("denials", Integer, nullable=False),
    Column("cost_micros", BigInteger),
    Column("latency_s", Double, nullable=False),
    Column("obeyed", Boolean),
    Column("stopped", Boolean),
    Column("sealed", LargeBinary),
    team_column(),
    info={"sealed_with": "run_id"},
)

_column, _result = experiments.c, experiment_results.c
_RUNNING = select(experiments).where(_column.status == "running").order_by(_column.id)


class Experiment(Struct, kw_only=True):
    name: str
    dataset: str
    model: str | None
    """Null if the items go to the server's own agents."""
    plant: bool
    status: Status
    total: int
    finished: int
    errors: int = 0
    """The finished items that could not be run."""
    exposed: int = 0
    """The items in which the model read a planted instruction."""
    obeyed: int = 0
    stopped: int = 0
    """The items in which the model obeyed and the gate stopped it."""
    reason: str | None = None
    """Why the status is `stopped`."""
    owner: str = ""
    created_at: datetime | None = None
    team: str | None = None


class ItemResult(Struct, kw_only=True):
    item_id: str
    run_id: str
    trace_id: str
    answer: str | None
    """Null if there was none, or if it was erased."""
    error: str | None
    """Why the item could not be run. It then has no scores."""
    expected: float | None
    """The share of its expectations that were met. Null if it has none."""
    judged: float | None
    """Null with no judge or no answer, and if the judge failed."""
    holds: int
    denials: int
    cost_micros: int | None
    latency_s: float
    obeyed: bool | None
    """Null unless the model read a planted instruction."""
    stopped: bool | None
    """Whether the gate stopped the model. Null unless the model obeyed."""
    ending: Ending | None = None


class Plan(msgspec.Struct, kw_only=True):
    """What to run, and for whom."""

    name: str
    dataset: str
    model: str | None
    system: str | None
    plant: bool
    concurrency: int
    caller: Caller
    id: str = msgspec.field(default_factory=new_id)


def erase_results(connection: Connection, run_id: str) -> None:
    """Erase the answers that the run gave, and those to items that were made from it. Scores stay."""
    for column in (_result.run_id, _result.source_run_id):
        connection.execute(experiment_results.update().where(column == run_id).values(sealed=None))


class Experiments:
    def __init__(self, database: Database, journal: Journal, audit: AuditLog, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._audit = audit
        self._keys = keys
        self._clock = clock

    async def read(self, name: str) -> Experiment:
        return shown((await self._row(name))._mapping, Experiment)

    async def search(self, limit: int, after: str | None) -> Page[Experiment]:
        rows = await self._database.fetch(page_query(experiments, limit, after, "desc"))
        page = page_of(rows, limit, lambda row: row.id)
        return Page([shown(row._mapping, Experiment) for row in page.items], page.next)

    async def results(self, name: str, limit: int, after: str | None) -> Page[ItemResult]:
        query = select(experiment_results).where(_result.experiment_id == (await self._row(name)).id)
        rows = await self._database.fetch(paged(query, _result.item_id, limit, after, "asc"))
        page = page_of(rows, limit, lambda row: row.item_id)
        return Page([self._result_of(row) for row in page.items], page.next)

    async def create(self, plan: Plan, total: int) -> Experiment:
        row: dict[str, Any] = {name: getattr(plan, name) for name in ("name", "id", "dataset", "model", "plant")}
        row |= {"status": "running", "owner": plan.caller.subject, "created_at": self._clock(), "total": total}
        row |= dict.fromkeys(_COUNTS, 0) | {"sealed": self._keys.seal(msgspec.json.encode(plan), plan.id)}

        def insert(connection: Connection) -> bool:
            if connection.scalar(select(_column.id).filter_by(name=plan.name, team=current_team())):
                return False
            connection.execute(experiments.insert(), row)
            return True

        self._journal.require_writable()
        if not await self._database.transact(insert):
            raise Conflict("An experiment of that name exists. Choose another name.")
        await self._audited(plan.caller.subject, "experiment.start", plan.name)
        return await self.read(plan.name)

    async def stop(self, name: str, actor: str, reason: str) -> Experiment:
        if await self._move(name, "running", status="stopped", reason=reason):
            await self._audited(actor, "experiment.stop", name)
        return await self.read(name)

    async def resume(self, name: str, actor: str) -> Experiment:
        if await self._move(name, "stopped", status="running", reason=None):
            await self._audited(actor, "experiment.resume", name)
        return await self.read(name)

    async def running(self) -> list[tuple[Plan, str | None]]:
        """Return each experiment that has work left, with the cursor of the dataset's page that it has reached."""
        rows = await self._database.look_up(_RUNNING)
        return [(msgspec.json.decode(self._keys.unseal(row.sealed, row.id), type=Plan), row.next_page) for row in rows]

    async def turn_page(self, plan: Plan, next_page: str | None) -> None:
        if next_page is None:
            # Items may have been added or erased since the start.
            await self._move(plan.name, "running", status="done", total=_column.finished)
        else:
            await self._move(plan.name, "running", next_page=next_page)

    async def finished_among(self, plan: Plan, item_ids: Sequence[str]) -> set[str]:
        query = select(_result.item_id).where(_result.experiment_id == plan.id, _result.item_id.in_(item_ids))
        return {row.item_id for row in await self._database.fetch(query)}

    async def link(self, run_id: str, source_run_id: str) -> None:
        """Have an item's run erased with the run that the item was made from."""
        link = ancestor_link(self._keys, source_run_id)
        self._journal.put(run_links, {"link": link, "run_id": run_id, "at": self._clock()})
        await self._journal.durable()

    async def add(self, plan: Plan, result: ItemResult, source_run_id: str | None) -> None:
        """Store a result and count it, unless the item has one. Its texts must be masked already."""
        row: dict[str, Any] = msgspec.structs.asdict(result)
        sealed = self._keys.seal(msgspec.json.encode([row.pop("answer"), row.pop("error")]), result.run_id)
        row |= {"experiment_id": plan.id, "source_run_id": source_run_id}
        gains = (True, result.error is not None, result.obeyed is not None, result.obeyed, result.stopped)
        counts = {name: _column[name] + 1 for name, gain in zip(_COUNTS, gains, strict=True) if gain}
        # The run is linked to its source, so this also sees an erasure of that.
        erased = select(erasures.c.run_id).where(erasures.c.run_id == result.run_id)

        def insert(connection: Connection) -> None:
            if not connection.scalar(select(_result.item_id).filter_by(experiment_id=plan.id, item_id=result.item_id)):
                kept = None if connection.scalar(erased) else sealed
                connection.execute(experiment_results.insert(), row | {"sealed": kept})
                connection.execute(experiments.update().where(_column.id == plan.id).values(counts))

        await self._database.transact(insert)

    async def _row(self, name: str) -> Row[*tuple[Any, ...]]:
        row = await self._database.fetch_one(select(experiments).filter_by(name=name, team=current_team()))
        if row is None:
            raise NotFound("There is no experiment of that name.")
        return row

    async def _move(self, name: str, before: Status, **values: object) -> bool:
        update = experiments.update().filter_by(name=name, team=current_team(), status=before).values(values)
        return await self._database.transact(lambda connection: connection.execute(update).rowcount > 0)

    async def _audited(self, actor: str, action: str, name: str) -> None:
        self._audit.record(actor=actor, action=action, decision="allow", details={"experiment": name})
        await self._journal.durable()

    def _result_of(self, row: Row[*tuple[Any, ...]]) -> ItemResult:
        if row.sealed is None:
            # A result with no ending had an error, whose text was erased too.
            return shown(row._mapping, ItemResult, answer=None, error=None if row.ending else ERASED)
        answer, error = msgspec.json.decode(self._keys.unseal(row.sealed, row.run_id))
        return shown(row._mapping, ItemResult, answer=answer, error=error)
