"""Incidents, each of which tells a person that something went wrong. One incident stays open for each cause."""

from datetime import datetime
from typing import Any, Literal

from msgspec import Struct
from sqlalchemy import Column, Double, Index, String, Table, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Conflict, NotFound
from genie_mesh.core.ids import new_id
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of, page_query
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import current_team, is_visible, of_team
from genie_mesh.governance.audit.log import AuditLog

Kind = Literal["audit_broken", "trust_low", "error_budget_spent", "budget_spent", "webhook_disabled", "version_worse"]
Status = Literal["open", "resolved"]

incidents = Table(
    "incidents",
    metadata,
    Column("id", String, primary_key=True),
    Column("kind", String, nullable=False),
    Column("subject", String, nullable=False),
    Column("summary", String, nullable=False),
    Column("status", String, nullable=False),
    Column("opened_at", Double, nullable=False),
    Column("resolved_at", Double),
    Column("resolved_by", String),
    Column("resolution", String),
    team_column(),
    Index(None, "status", "id"),
)

_MAX_OPEN_OF_A_KIND = 1000


class Incident(Struct):
    id: str
    kind: Kind
    subject: str
    """The agent, version, objective, token subject or webhook that it is about."""
    summary: str
    status: Status
    opened_at: datetime
    resolved_at: datetime | None
    resolved_by: str | None
    resolution: str | None
    team: str | None


class Incidents:
    def __init__(self, database: Database, journal: Journal, audit: AuditLog, clock: Clock) -> None:
        self.changed: Signal[Incident] = Signal()
        self._database = database
        self._journal = journal
        self._audit = audit
        self._clock = clock
        self._open: dict[tuple[str, str], dict[str, dict[str, Any]]] = {}
        """By team and kind, and then by subject."""
        journal.mirror(incidents, select(incidents).where(incidents.c.status == "open"), self._adopt)

    def _adopt(self, rows: Rows) -> None:
        self._open = {}
        for row in rows:
            self._open.setdefault((row.team, row.kind), {})[row.subject] = dict(row._mapping)

    @property
    def open_count(self) -> int:
        return sum(len(of_kind) for (team, _), of_kind in self._open.items() if is_visible(team))

    def is_open(self, kind: Kind, subject: str) -> bool:
        return subject in self._open.get(of_team(kind), ())

    async def was_reported(self, kind: Kind, subject: str) -> bool:
        """True even if the incident has been resolved."""
        await self._journal.caught_up()
        column = incidents.c
        same = select(column.id).where(column.kind == kind, column.subject == subject, column.team == current_team())
        return await self._database.fetch_one(same.limit(1)) is not None

    def report(self, kind: Kind, subject: str, summary: str) -> None:
        of_kind = self._open.setdefault(of_team(kind), {})
        if subject not in of_kind and len(of_kind) < _MAX_OPEN_OF_A_KIND:
            opened = {"id": new_id(), "kind": kind, "subject": subject, "summary": summary, "opened_at": self._clock()}
            of_kind[subject] = dict.fromkeys(incidents.c.keys()) | opened | {"status": "open", "team": current_team()}
            self._save(of_kind[subject], "system", "incident.open", summary)

    async def resolve(self, incident_id: str, actor: str, resolution: str | None) -> Incident:
        row = await self._row(incident_id)
        self._journal.require_writable()
        if row["status"] != "open":
            raise Conflict("The incident is already resolved.")
        self._open.get((row["team"], row["kind"]), {}).pop(row["subject"], None)
        row |= {"status": "resolved", "resolved_at": self._clock(), "resolved_by": actor, "resolution": resolution}
        incident = self._save(row, actor, "incident.resolve", resolution)
        await self._journal.durable()
        return incident

    async def read(self, incident_id: str) -> Incident:
        return shown(await self._row(incident_id), Incident)

    async def _row(self, incident_id: str) -> dict[str, Any]:
        await self._journal.caught_up()
        row = await self._database.fetch_one(select(incidents).where(incidents.c.id == incident_id))
        if row is None:
            raise NotFound("There is no incident of that id.")
        return dict(row._mapping)

    async def search(
        self, status: Status | None, limit: int, after: str | None, order: Order = "desc"
    ) -> Page[Incident]:
        await self._journal.caught_up()
        rows = await self._database.fetch(page_query(incidents, limit, after, order, status=status))
        return page_of([shown(row._mapping, Incident) for row in rows], limit, lambda incident: incident.id)

    def _save(self, row: dict[str, Any], actor: str, action: str, reason: str | None) -> Incident:
        self._journal.put(incidents, dict(row))
        details = {"incident_id": row["id"], "kind": row["kind"], "subject": row["subject"]}
        self._audit.record(actor=actor, action=action, decision="allow", reason=reason, details=details)
        incident = shown(row, Incident)
        self.changed.emit(incident)
        return incident
