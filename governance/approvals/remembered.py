"""Approvals that go on applying: for the rest of a run, or until an operator revokes them."""

import hmac
from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct
from sqlalchemy import Column, Double, LargeBinary, Row, String, Table, bindparam, select

from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.errors import NotFound
from genie_mesh.core.json_value import as_prose, canonical
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of, page_query
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.approvals.approval import Grant, Record, UserDecides
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.provenance import State
from genie_mesh.governance.model.run import RunHeader, RunState
from genie_mesh.governance.model.step import COMBINATION, Step, Verdict
from genie_mesh.governance.runs.run_store import gate_runs

remembered_approvals = Table(
    "remembered_approvals",
    metadata,
    Column("id", String, primary_key=True),
    Column("scope", String, nullable=False),
    Column("holder", String, nullable=False, index=True),
    Column("run_id", String, nullable=False),
    Column("workflow", String),
    Column("agent_id", String, nullable=False),
    Column("tool", String),
    Column("approved_by", String, nullable=False),
    Column("approved_at", Double, nullable=False),
    Column("sealed", LargeBinary, nullable=False),
    team_column(),
    info={"sealed_with": "id"},
)
_column = remembered_approvals.c
_OF_HOLDERS = select(_column.id, _column.sealed).where(_column.holder.in_(bindparam("holders", expanding=True)))
_MAX_SHOWN_TARGETS = 20


class RememberedApproval(Struct):
    id: str
    """The id of the approval that was given."""
    scope: Literal["run", "always"]
    run_id: str
    workflow: str | None
    """With the scope `always`, it applies in this workflow. If that is null, it applies to the agent."""
    agent_id: str
    tool: str | None
    covers: list[str]
    """The targets or the command that were approved, redacted."""
    approved_by: str
    approved_at: datetime
    team: str | None


class RememberedApprovals:
    """Remembered approvals are looked up only for a held step, so a revocation applies at once on every server."""

    def __init__(self, database: Database, journal: Journal, audit: AuditLog, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._audit = audit
        self._keys = keys
        self._clock = clock
        self._key = keys.derive("remembered approvals")

    def grant_for(self, step: Step, run: RunHeader) -> Grant | None:
        """Return what an approval of this step would cover. A hold by a rule of the config is never remembered."""
        if not any(hold.needs for hold in step.holds):
            return None
        action, shown_as = step.action, as_prose(step.scan.value)
        covers: list[str] = []
        if action is not None:
            covers = [action.command] if action.command else [target.value.text for target in action.targets]
        # A value that redaction took out of the call is not shown here either.
        redacted = [text[:200] if text in shown_as else "[REDACTED]" for text in covers[:_MAX_SHOWN_TARGETS]]
        digests = self._digests({need for needs in {hold.needs for hold in step.holds} for need in needs})
        grant = Grant(self._holders(step, run), run.workflow, sorted(digests), redacted, has_combination=True)
        if all(word in shown_as for program in _programs(step, run) for word in program.split()):
            grant.programs = [*_programs(step, run)]
        return grant

    async def remaining(self, step: Step, run: RunHeader, user_decides: UserDecides) -> Verdict | None:
        """Return the step's first hold that no remembered approval lifts, and note on the step which ones were used."""
        if not any(hold.needs for hold in step.holds):
            return step.holds[0]
        rows = await self._database.fetch(_OF_HOLDERS, {"holders": [*self._holders(step, run).values()]})
        grants = {row.id: self._unsealed(row.id, row.sealed) for row in rows}
        used: set[str] = set()
        covering: dict[tuple[str, tuple[str, ...]], list[str]] = {}
        for hold in step.holds:
            if not hold.needs:
                return hold
            if (kind := (hold.rule, hold.needs)) not in covering:
                programs = _programs(step, run) if hold.rule == "flow.command" else ()
                covering[kind] = self._covering(hold, programs, grants, user_decides)
            if not covering[kind]:
                return hold
            used.update(covering[kind])
        step.remembered = tuple(sorted(used))
        return None

    def remember(self, record: Record, scope: Literal["run", "always"], grant: Grant) -> None:
        grant.self_confirmed = record.self_confirmed
        row = {
            "id": record.id,
            "scope": scope,
            "holder": grant.holders[scope],
            "run_id": record.run_id,
            "workflow": grant.workflow,
            "agent_id": record.agent_id,
            "tool": record.tool,
            "approved_by": record.decided_by,
            "approved_at": record.decided_at,
            "sealed": self._keys.seal(msgspec.json.encode(grant), record.id),
        }
        self._journal.put(remembered_approvals, row)

    async def search(
        self, scope: str | None, run_id: str | None, limit: int, after: str | None, order: Order = "desc"
    ) -> Page[RememberedApproval]:
        """Newest first by default."""
        rows = await self._database.fetch(
            page_query(remembered_approvals, limit, after, order, scope=scope, run_id=run_id)
        )
        return page_of([self._shown(row) for row in rows], limit, lambda item: item.id)

    async def revoke(self, approval_id: str, actor: str, reason: str | None) -> RememberedApproval:
        self._journal.require_writable()
        row = await self._database.fetch_one(select(remembered_approvals).where(_column.id == approval_id))
        if row is None:
            raise NotFound("There is no remembered approval with that id.")
        self._journal.remove(remembered_approvals, (approval_id,))
        self._audit.record(
            actor=actor,
            agent_id=row.agent_id,
            action="approval.revoke",
            decision="allow",
            run_id=row.run_id,
            reason=reason,
            details={"approval_id": approval_id, "scope": row.scope},
        )
        await self._journal.durable()
        return self._shown(row)

    async def forget_ended(self) -> None:
        """Drop the approvals whose run has ended. A run of the bus is not stored, and lasts under two days."""
        its_run = (gate_runs.c.id == _column.run_id) & (gate_runs.c.team == _column.team)
        is_open = select(gate_runs.c.id).where(its_run, gate_runs.c.ended.is_(False)).exists()
        is_recent_on_bus = _column.run_id.startswith("ask-") & (_column.approved_at > self._clock() - 2 * DAY_S)
        await self._database.purge(remembered_approvals, (_column.scope == "run") & ~is_open & ~is_recent_on_bus)

    def _covering(
        self, hold: Verdict, programs: Iterable[str], grants: dict[str, Grant], user_decides: UserDecides
    ) -> list[str]:
        """Return the ids of the approvals that lift the hold: one for this very call, or else those of its programs."""
        usable = {key: each for key, each in grants.items() if not each.self_confirmed or user_decides([hold.rule])}
        for key, grant in usable.items():
            if self._covers(grant, hold):
                return [key]
        return _covering_programs(programs, usable)

    def _covers(self, grant: Grant, hold: Verdict) -> bool:
        needs = (need for need in hold.needs if grant.has_combination or not need.startswith(COMBINATION))
        return self._digests(needs) <= set(grant.digests)

    def _holders(self, step: Step, run: RunHeader) -> dict[str, str]:
        """A caller names its own workflow, so a workflow's approvals are also bound to who that caller is."""
        who = step.agent if run.adapter == "bus" or run.workflow is None else step.caller.subject
        holders = {
            "run": [run.id, run.started_at, run.times_reopened, step.tool],
            "always": [run.workflow, run.adapter == "bus", who, step.tool],
        }
        return {scope: self._digest(canonical([scope, holder])) for scope, holder in holders.items()}

    def _digests(self, keys: Iterable[str]) -> set[str]:
        return {self._digest(key.encode()) for key in keys}

    def _digest(self, value: bytes) -> str:
        return hmac.digest(self._key, value, "sha256")[:16].hex()

    def _unsealed(self, approval_id: str, sealed: bytes) -> Grant:
        return msgspec.json.decode(self._keys.unseal(sealed, approval_id), type=Grant)

    def _shown(self, row: Row[*tuple[Any, ...]]) -> RememberedApproval:
        grant = self._unsealed(row.id, row.sealed)
        programs = [f"{program} *" for program in grant.programs if grant.covers_programs]
        return shown(row._mapping, RememberedApproval, covers=programs or grant.covers)


def _programs(step: Step, run: RunHeader) -> tuple[str, ...]:
    """As with a grant, no program is covered once an injection was found."""
    is_clean = isinstance(run, RunState) and not run.facts.since(State.SAW_INJECTION)
    return step.action.programs if step.action and is_clean else ()


def _covering_programs(programs: Iterable[str], grants: dict[str, Grant]) -> list[str]:
    """Return the approvals that together cover all the programs, or none."""
    owners = {program: key for key, each in grants.items() if each.covers_programs for program in each.programs}
    found = [owners.get(program, "") for program in programs]
    return found if all(found) else []
