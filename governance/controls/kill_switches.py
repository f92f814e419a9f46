"""Kill switches: they refuse new work and cancel what is in flight."""

import asyncio
from datetime import datetime
from types import TracebackType
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import asdict
from sqlalchemy import Column, Double, Integer, String, Table, select

from genie_mesh.core.clock import Clock, moment
from genie_mesh.core.errors import NotFound, Unavailable
from genie_mesh.core.ids import new_id
from genie_mesh.core.storage.database import Database, Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of, page_query
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import NO_TEAM, current_team, in_team, is_visible, of_team
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict

RULE = "killswitch"


def _columns(key: str) -> list[Column[str] | Column[float] | Column[int]]:
    return [
        Column("id", String, primary_key=key == "id", nullable=False),
        Column("scope", String, primary_key=key == "scope", nullable=False),
        Column("action", String, nullable=False),
        Column("actor", String, nullable=False),
        Column("reason", String, nullable=False),
        Column("message", String),
        Column("at", Double, nullable=False),
        Column("expires_at", Double),
        Column("cancelled", Integer, nullable=False),
        team_column(primary_key=key == "scope"),
    ]


active_switches = Table("active_switches", metadata, *_columns("scope"))
switch_history = Table("switch_history", metadata, *_columns("id"))


class SwitchedOff(Unavailable):
    """A kill switch refused or cancelled the work. A fallback may take over, unless the switch is global."""


class Switch(Struct):
    """One activation, release or expiry. The API calls an activation `throw`."""

    id: str
    scope: str
    action: Literal["throw", "release", "expire"]
    actor: str
    reason: str
    message: str | None
    at: datetime
    expires_at: datetime | None
    cancelled: int
    """How many pieces of work in flight it cancelled, on the server that received the request."""
    team: str | None
    """The team that it stops. Null for a switch of the whole server."""


class _Row(Struct):
    id: str
    scope: str
    action: Literal["throw", "release", "expire"]
    actor: str
    reason: str
    message: str | None
    at: float
    expires_at: float | None = None
    cancelled: int = 0
    team: str = field(default_factory=current_team)

    def shown(self) -> Switch:
        expires_at = moment(self.expires_at) if self.expires_at else None
        return Switch(**asdict(self) | {"at": moment(self.at), "expires_at": expires_at, "team": self.team or None})

    @property
    def notice(self) -> str:
        whose = f" of the team {self.team}" if self.team else ""
        ending = f": {self.message}" if self.message else "."
        return f"The kill switch {self.scope}{whose} is on ({self.reason}){ending}"


class Guard:
    """Guards an `async with` block.

    It raises `SwitchedOff` if a switch is on, and cancels the block if one comes on.
    """

    __slots__ = ("_switches", "_timeout", "scopes", "stopped_by", "team")

    def __init__(self, switches: "KillSwitches", guarded: tuple[str, ...]) -> None:
        self.scopes = guarded
        self.team = current_team()
        self.stopped_by: str | None = None
        self._switches = switches
        self._timeout = asyncio.timeout(None)

    async def __aenter__(self) -> None:
        self._switches.require_off(*self.scopes)
        await self._timeout.__aenter__()
        self._switches.in_flight.add(self)

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, at: TracebackType | None
    ) -> None:
        self._switches.in_flight.discard(self)
        try:
            await self._timeout.__aexit__(kind, error, at)
        except TimeoutError:
            raise SwitchedOff(self.stopped_by or "", rule=RULE) from None

    def stop(self, notice: str) -> None:
        self.stopped_by = notice
        self._timeout.reschedule(0)


class KillSwitches:
    """Holds the active kill switches.

    A team's switch stops that team. A switch with no team stops the whole server, and no team can release it.
    """

    def __init__(self, database: Database, journal: Journal, audit: AuditLog, clock: Clock) -> None:
        self.in_flight: set[Guard] = set()
        self._database = database
        self._journal = journal
        self._audit = audit
        self._clock = clock
        self._active: dict[tuple[str, str], _Row] = {}
        journal.mirror(active_switches, select(active_switches), self._adopt)

    def _adopt(self, rows: Rows) -> None:
        self._active = {(row.team, row.scope): _Row(*row) for row in rows}
        for key in self._active:
            if row := self._in_force(key):
                self._stop_work(row)

    def _stop_work(self, row: _Row) -> int:
        running = [
            guard
            for guard in self.in_flight
            if row.scope in guard.scopes and row.team in (NO_TEAM, guard.team) and guard.stopped_by is None
        ]
        for guard in running:
            guard.stop(row.notice)
        return len(running)

    def active(self) -> list[Switch]:
        """Return the active switches. A team also sees those of the server's switches that stop everybody."""
        return [
            row.shown()
            for team, scope in self._active
            if is_visible(team) or (team == NO_TEAM and scope in (scopes.GLOBAL, scopes.LLM))
            if (row := self._in_force((team, scope)))
        ]

    async def history(self, limit: int, after: str | None, order: Order = "desc") -> Page[Switch]:
        rows = await self._database.fetch(page_query(switch_history, limit, after, order))
        return page_of([_Row(*row).shown() for row in rows], limit, lambda switch: switch.id)

    def notice(self, *guarded: str) -> str | None:
        """Return the refusal if a kill switch is active for one of these scopes, or None."""
        if self._active:
            for scope in guarded:
                if row := self._in_force((NO_TEAM, scope)) or self._in_force(of_team(scope)):
                    return row.notice
        return None

    def require_off(self, *guarded: str) -> None:
        if notice := self.notice(*guarded):
            raise SwitchedOff(notice, rule=RULE)

    def guard(self, *guarded: str) -> Guard:
        return Guard(self, guarded)

    def activate(
        self, scope: str, actor: str, reason: str, message: str | None, expires_at: float | None = None
    ) -> Switch:
        """Activate a kill switch at once, even if the audit log cannot be written, since stopping is always safe."""
        row = _Row(new_id(), scope, "throw", actor, reason, message, self._clock(), expires_at)
        self._active[of_team(scope)] = row
        row.cancelled = self._stop_work(row)
        self._journal.put(active_switches, asdict(row))
        return self._record(row)

    def release(self, scope: str, actor: str, reason: str, message: str | None) -> Switch:
        self._journal.require_writable()
        if self._in_force(of_team(scope)) is None:
            raise NotFound(f"The kill switch {scope} is not on{' for this team' if current_team() else ''}.")
        return self._lift(_Row(new_id(), scope, "release", actor, reason, message, self._clock()))

    async def saved(self, switch: Switch) -> Switch:
        """Wait until the change is on disk. If it cannot be, the error says what holds now and after a restart."""
        try:
            await self._journal.durable()
        except Unavailable as error:
            now, later = ("on", "off") if switch.action == "throw" else ("off", "on")
            raise Unavailable(
                f"The kill switch {switch.scope} is {now} in this server, but not saved. If the server restarts "
                f"before the database can be written, the switch may be {later} again. {error.detail}",
                rule=error.rule,
            ) from error
        return switch

    async def expire(self) -> None:
        for row in [row for key, row in self._active.items() if not self._in_force(key)]:
            with in_team(row.team):
                self._lift(_Row(new_id(), row.scope, "expire", "system", row.reason, None, row.expires_at or 0))

    def check(self, step: Step, run: RunState) -> Verdict | None:
        """Return a denial if a kill switch stops this step. The gate asks this before any other check."""
        if not self._active:
            return None
        guarded = scopes.of_caller(step.caller.subject, *step.claimed_agents)
        if run.adapter != "bus":
            guarded += map(scopes.of_agent, (step.agent, *step.to))
        elif step.authored and not step.by_fallback:
            # What is sent to a stopped agent on the bus goes to its fallback.
            guarded.append(scopes.of_agent(step.agent))
        if step.kind == "tool_call" and step.tool:
            guarded.append(scopes.of_tool(step.tool))
        notice = self.notice(*guarded)
        return Verdict("deny", RULE, notice, error=SwitchedOff, blameless=True) if notice else None

    def _in_force(self, key: tuple[str, str]) -> _Row | None:
        row = self._active.get(key)
        return row if row and (row.expires_at is None or row.expires_at > self._clock()) else None

    def _lift(self, row: _Row) -> Switch:
        del self._active[row.team, row.scope]
        self._journal.remove(active_switches, (row.scope,))
        return self._record(row)

    def _record(self, row: _Row) -> Switch:
        switch = row.shown()
        self._journal.put(switch_history, asdict(row))
        self._audit.record(
            actor=row.actor,
            agent_id=row.scope.removeprefix("agent:") if row.scope.startswith("agent:") else None,
            action=f"killswitch.{row.action}",
            decision="allow",
            reason=row.message,
            details={
                "scope": row.scope,
                "reason": row.reason,
                "expires_at": switch.expires_at,
                "cancelled": row.cancelled,
            },
        )
        return switch
