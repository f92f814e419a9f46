"""An approval is bound to one exact step, works once, and expires."""

import hmac
from collections import Counter
from collections.abc import Callable
from typing import Literal

import msgspec
from msgspec.structs import asdict, replace
from sqlalchemy import select

from genie_mesh.core.clock import Clock
from genie_mesh.core.database import Database
from genie_mesh.core.errors import Conflict, Denied, NotFound, OverLimit
from genie_mesh.core.ids import new_id
from genie_mesh.core.journal import Journal
from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys
from genie_mesh.core.page import Page, newest_first, page_of
from genie_mesh.core.section import Count, Seconds, Section
from genie_mesh.core.signal import Signal
from genie_mesh.governance.approvals.records import Approval, HeldStep, Record, Status, approvals
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.caller import Caller
from genie_mesh.governance.gate.run import RunHeader
from genie_mesh.governance.gate.step import Step, Verdict


class ApprovalSettings(Section, frozen=True):
    ttl_s: Seconds = 3600
    """From the hold to the last moment at which the step may go ahead."""
    max_open: Count = 1000
    """For each subject. Past it, a step that would be held is refused."""


class Desk:
    """Every approval that is pending or approved is in memory; one that is not there can no longer be used."""

    def __init__(
        self,
        settings: ApprovalSettings,
        database: Database,
        journal: Journal,
        audit: AuditLog,
        keys: Keys,
        clock: Clock,
        mask: Callable[[str], str],
    ) -> None:
        self.changed: Signal[Record] = Signal()
        self.open: dict[str, Record] = {}
        self._settings = settings
        self._database = database
        self._journal = journal
        self._audit = audit
        self._keys = keys
        self._clock = clock
        self._mask = mask
        self._by_fingerprint: dict[str, Record] = {}
        self._open_of: Counter[str] = Counter()

    async def load(self) -> None:
        query = select(approvals).where(approvals.c.status.in_(["pending", "approved"])).order_by(approvals.c.id)
        for row in await self._database.fetch(query):
            self._remember(Record(**row._mapping))

    async def find(self, approval_id: str) -> Record | None:
        if record := self.open.get(approval_id):
            return self._aged(record)
        await self._journal.durable()
        row = await self._database.fetch_one(select(approvals).where(approvals.c.id == approval_id))
        return Record(**row._mapping) if row else None

    async def read(self, approval_id: str) -> Approval:
        return (await self._require(approval_id)).shown(self._keys)

    async def search(self, status: Status | None, run_id: str | None, limit: int, after: str | None) -> Page[Approval]:
        """Newest first."""
        rows = await self._database.fetch(newest_first(approvals, limit, after, status=status, run_id=run_id))
        return page_of([Record(**row._mapping).shown(self._keys) for row in rows], limit, lambda item: item.id)

    async def decide(
        self, approval_id: str, caller: Caller, status: Literal["approved", "rejected"], reason: str | None
    ) -> Approval:
        record = await self._require(approval_id)
        self._journal.require_writable()
        if caller.subject in (record.requested_by, record.owner):
            raise Denied("Someone else must decide a step of your own run.", rule="approval.own")
        if record.status != "pending":
            raise Conflict(f"The approval is already {record.status}.", rule=f"approval.{record.status}")
        record.decided_by, record.decided_at = caller.subject, self._clock()
        record.decision_reason = reason
        self._audit_change(record, caller.subject, status)
        self._become(record, status)
        await self._journal.durable()
        return record.shown(self._keys)

    def settle(
        self, step: Step, run: RunHeader, hold: Verdict | None, named: Record | None, trace_id: str
    ) -> tuple[Verdict | None, str | None]:
        """What becomes of a step that is held or that names an approval, and that approval's id."""
        fingerprint = self._fingerprint(step, run)
        if step.approval_id is None:
            record = self._by_fingerprint.get(fingerprint)
            if hold is not None and (record is None or self._aged(record).status == "expired"):
                return self._hold(step, run, hold, fingerprint, trace_id)
        elif named is None or not hmac.compare_digest(named.fingerprint, fingerprint):
            return Verdict("deny", "approval.mismatch", "No approval of that id was given for this exact step."), None
        else:
            record = named
        if record is None:
            return hold, None
        if record.status == "approved" and (step.approval_id or not step.names_approvals):
            self._become(record, "used")
            return None, record.id
        if record.id in self.open:
            return hold or Verdict("hold", record.rule, record.reason), record.id
        return _refusal(record), record.id

    async def expire(self) -> None:
        for record in list(self.open.values()):
            self._aged(record)

    async def forget_content(self) -> None:
        over = approvals.c.sealed.is_not(None) & (approvals.c.expires_at < self._clock())
        if await self._database.fetch_one(select(approvals.c.id).where(over).limit(1)):
            erase = approvals.update().where(over).values(sealed=None)
            await self._database.transact(lambda connection: connection.execute(erase))

    def _hold(
        self, step: Step, run: RunHeader, hold: Verdict, fingerprint: str, trace_id: str
    ) -> tuple[Verdict, str | None]:
        if self._open_of[step.caller.subject] >= self._settings.max_open:
            reason = f"{hold.reason} It cannot wait: approvals.max_open ({self._settings.max_open}) are open."
            return replace(hold, action="deny", rule="limits.approvals", reason=reason, error=OverLimit), None
        approval_id, now = new_id(), self._clock()
        held = HeldStep(step.scan.value, hold.reason, hold.evidence)
        record = Record(
            id=approval_id,
            status="pending",
            fingerprint=fingerprint,
            run_id=run.id,
            trace_id=trace_id,
            owner=run.owner,
            requested_by=step.caller.subject,
            agent_id=step.agent,
            kind=step.kind,
            tool=step.tool,
            rule=hold.rule,
            reason=self._mask(hold.reason_to_keep),
            created_at=now,
            expires_at=now + self._settings.ttl_s,
            sealed=self._keys.seal(msgspec.json.encode(held), approval_id),
            blameless=hold.blameless or step.by_fallback or not step.authored,
        )
        self._remember(record)
        self._become(record, "pending")
        return hold, approval_id

    async def _require(self, approval_id: str) -> Record:
        if record := await self.find(approval_id):
            return record
        raise NotFound("There is no approval of that id.")

    def _aged(self, record: Record) -> Record:
        if record.id in self.open and record.expires_at <= self._clock():
            record.sealed = None
            self._audit_change(record, "system", "expired")
            self._become(record, "expired")
        return record

    def _remember(self, record: Record) -> None:
        self.open[record.id] = self._by_fingerprint[record.fingerprint] = record
        self._open_of[record.requested_by] += 1

    def _become(self, record: Record, status: Status) -> None:
        record.status = status
        if status not in ("pending", "approved"):
            del self.open[record.id], self._by_fingerprint[record.fingerprint]
            self._open_of -= Counter([record.requested_by])
        self._journal.put(approvals, asdict(record))
        self.changed.emit(record)

    def _audit_change(self, record: Record, actor: str, status: Status) -> None:
        self._audit.record(
            actor=actor,
            agent_id=record.agent_id,
            action={"approved": "approval.approve", "rejected": "approval.reject"}.get(status, "approval.expire"),
            decision=status,
            run_id=record.run_id,
            trace_id=record.trace_id,
            rule=record.rule,
            reason=record.decision_reason,
            details={"approval_id": record.id},
        )

    def _fingerprint(self, step: Step, run: RunHeader) -> str:
        exact = canonical([run.id, step.agent, step.kind, step.tool, step.to, step.content])
        return hmac.new(self._keys.derive("approvals"), exact, "sha256").hexdigest()


def _refusal(record: Record) -> Verdict:
    why = f": {record.decision_reason}" if record.status == "rejected" and record.decision_reason else ""
    reason = {"used": "was already used", "rejected": f"was rejected{why}"}.get(record.status, "has expired")
    return Verdict("deny", f"approval.{record.status}", f"The approval {reason}.", blameless=record.status != "used")
