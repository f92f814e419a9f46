"""Elevations: roles that another person grants for a few hours."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import Column, Double, Index, String, Table, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Conflict, Denied, NotFound, OverLimit
from genie_mesh.core.ids import new_id
from genie_mesh.core.storage.database import Database, Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of, page_query
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import NO_TEAM, current_team, in_team
from genie_mesh.governance.approvals.aliases import names_of
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.caller import Caller, Role

MAX_DURATION_S = 4 * 3600
_REQUEST_LASTS_S = 24 * 3600
_MAX_OPEN_OF_A_SUBJECT = 10
_OPEN = ("pending", "active")

Status = Literal["pending", "active", "revoked", "expired"]

elevations = Table(
    "elevations",
    metadata,
    Column("id", String, primary_key=True),
    Column("subject", String, nullable=False),
    Column("role", String, nullable=False),
    Column("reason", String, nullable=False),
    Column("duration_s", Double, nullable=False),
    Column("status", String, nullable=False),
    Column("requested_at", Double, nullable=False),
    Column("expires_at", Double, nullable=False),
    Column("approved_by", String),
    Column("revoked_by", String),
    team_column(),
    Index(None, "status", "id"),
)


class Elevation(Struct):
    id: str
    subject: str
    role: Role
    reason: str
    duration_s: float
    status: Status
    requested_at: datetime
    expires_at: datetime
    """The time at which the request expires or, once it is approved, at which the role expires."""
    approved_by: str | None
    revoked_by: str | None
    team: str | None


class Elevations:
    def __init__(self, database: Database, journal: Journal, audit: AuditLog, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._audit = audit
        self._clock = clock
        self._open: dict[str, dict[str, dict[str, Any]]] = {}
        """The pending and active elevations, by subject and id."""
        self._ended = 0
        journal.mirror(elevations, select(elevations).where(elevations.c.status.in_(_OPEN)), self._adopt)

    def _adopt(self, rows: Rows) -> None:
        self._open = {}
        for row in rows:
            self._open.setdefault(row.subject, {})[row.id] = dict(row._mapping)

    def applied(self, caller: Caller) -> Caller:
        """Return the caller with the roles of their active elevations added."""
        if caller.subject not in self._open:
            return caller
        now, rows = self._clock(), self._open_of(caller.subject, caller.team if caller.teams else NO_TEAM)
        granted = {row["role"] for row in rows if row["status"] == "active" and row["expires_at"] > now}
        return replace(caller, roles=caller.roles | granted, elevated=frozenset(granted - caller.roles))

    def _open_of(self, subject: str, team: str) -> list[dict[str, Any]]:
        return [row for row in self._open.get(subject, {}).values() if row["team"] == team]

    async def request(self, caller: Caller, role: Role, duration_s: float, reason: str) -> Elevation:
        self._journal.require_writable()
        if len(self._open_of(caller.subject, current_team())) >= _MAX_OPEN_OF_A_SUBJECT:
            raise OverLimit(f"You have {_MAX_OPEN_OF_A_SUBJECT} elevations open already.", rule="limits.elevations")
        asked = {"id": new_id(), "subject": caller.subject, "role": role, "reason": reason, "duration_s": duration_s}
        times = {"requested_at": self._clock(), "expires_at": self._clock() + _REQUEST_LASTS_S}
        row = dict.fromkeys(elevations.c.keys()) | asked | times | {"team": current_team()}
        return await self._commit(row, "pending", caller.subject, "request")

    async def approve(self, elevation_id: str, caller: Caller) -> Elevation:
        own_names = await names_of(self._database, caller.subject)
        row = await self._still_open(elevation_id, caller)
        if row["subject"] in own_names:
            raise Denied("Someone else must approve your elevation.", rule="elevation.own")
        # An elevated role cannot approve an elevation, or two people could keep each other elevated for ever.
        own = caller.roles - caller.elevated
        if not ("admin" in own or ("operator" in own and row["role"] != "admin")):
            raise Denied(
                "Granting `admin` needs an admin's own token. Other roles need at least an operator's.",
                rule="access.route",
            )
        if row["status"] != "pending":
            raise Conflict("The elevation is already active.")
        row |= {"approved_by": caller.subject, "expires_at": self._clock() + row["duration_s"]}
        return await self._commit(row, "active", caller.subject, "approve")

    async def revoke(self, elevation_id: str, caller: Caller) -> Elevation:
        row = await self._still_open(elevation_id, caller)
        if not (row["subject"] == caller.subject or caller.has_any(frozenset(["operator"]))):
            raise Denied("Only its holder or an operator can revoke an elevation.", rule="access.route")
        row["revoked_by"] = caller.subject
        return await self._commit(row, "revoked", caller.subject, "revoke")

    async def end_all(self, subject: str, actor: str) -> None:
        """Revoke a subject's active elevations and turn down its requests."""
        known = dict(self._open.get(subject, {}))
        for row in known.values():
            self._become(row | {"revoked_by": actor}, "revoked", actor, "revoke")
        await self._journal.durable()
        # Another server may have stored an elevation that this server has not loaded yet.
        query = select(elevations).where(elevations.c.subject == subject, elevations.c.status.in_(_OPEN))
        for stored in await self._database.fetch(query):
            self._become(dict(stored._mapping) | {"revoked_by": actor}, "revoked", actor, "revoke")

    async def read(self, elevation_id: str, caller: Caller) -> Elevation:
        return self._shown(await self._row(elevation_id, caller))

    async def _row(self, elevation_id: str, caller: Caller) -> dict[str, Any]:
        row = await self._database.fetch_one(select(elevations).where(elevations.c.id == elevation_id))
        if row is None or not caller.may_read(row.subject):
            raise NotFound("There is no elevation of that id.")
        return dict(row._mapping)

    def _shown(self, row: Mapping[Any, Any]) -> Elevation:
        over = row["status"] in _OPEN and row["expires_at"] <= self._clock()
        return shown(row, Elevation, status="expired" if over else row["status"])

    async def search(
        self, status: Status | None, limit: int, after: str | None, order: Order = "desc"
    ) -> Page[Elevation]:
        rows = await self._database.fetch(page_query(elevations, limit, after, order, status=status))
        return page_of([self._shown(row._mapping) for row in rows], limit, lambda elevation: elevation.id)

    async def expire(self) -> None:
        over = [row for rows in self._open.values() for row in rows.values() if row["expires_at"] <= self._clock()]
        for row in over:
            self._become(row, "expired", "system", "expire")

    async def _still_open(self, elevation_id: str, caller: Caller) -> dict[str, Any]:
        ended = self._ended
        await self._journal.caught_up()
        row = await self._row(elevation_id, caller)
        self._journal.require_writable()
        if ended != self._ended:
            # The elevation may have been revoked since the row was read. Approving it would undo the revocation.
            return await self._still_open(elevation_id, caller)
        if self._shown(row).status in _OPEN:
            return row
        raise Conflict("The elevation has expired or was revoked.")

    async def _commit(self, row: dict[str, Any], status: Status, actor: str, verb: str) -> Elevation:
        self._become(row, status, actor, verb)
        elevation = shown(row, Elevation)
        await self._journal.durable()
        return elevation

    def _become(self, row: dict[str, Any], status: Status, actor: str, verb: str) -> None:
        row["status"] = status
        own = self._open.setdefault(row["subject"], {})
        own[row["id"]] = row
        if status not in _OPEN:
            del own[row["id"]]
            self._ended += 1
        self._journal.put(elevations, dict(row))
        details = {name: row[name] for name in ("id", "subject", "role", "duration_s")}
        with in_team(row["team"]):
            self._audit.record(
                actor=actor, action=f"elevation.{verb}", decision="allow", reason=row["reason"], details=details
            )
