"""Stores approvals. Every change of status is made here, so that it is audited, announced and on disk."""

import asyncio
from collections.abc import Coroutine, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any
from weakref import WeakValueDictionary

from msgspec.structs import asdict, replace
from sqlalchemy import ColumnElement, bindparam, func, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Unavailable
from genie_mesh.core.keys import Keys
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import in_team
from genie_mesh.governance.approvals.approval import (
    OPEN,
    HeldStep,
    Record,
    Status,
    approvals,
)
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.caller import SYSTEM
from genie_mesh.governance.model.quotes import ERASED, quoted_in, without_values

_column = approvals.c
_OVERDUE = select(_column.id, _column.run_id, _column.team).where(
    _column.status.in_(OPEN), _column.expires_at <= bindparam("now")
)
_POLL_S = 0.5
_ACTIONS = {"approved": "approval.approve", "rejected": "approval.reject", "expired": "approval.expire"}


class ApprovalStore:
    """An approval changes only under its run's lock, and is on disk before the lock is given up."""

    def __init__(self, database: Database, journal: Journal, audit: AuditLog, keys: Keys, clock: Clock) -> None:
        self.changed: Signal[Record] = Signal()
        self._database = database
        self._journal = journal
        self._audit = audit
        self._keys = keys
        self._clock = clock
        self._waiters: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    async def find(self, approval_id: str) -> Record | None:
        """Return the approval. An overdue one is shown as expired, even if that is not recorded yet."""
        record = await self._one(_column.id == approval_id)
        return replace(record, status="expired", sealed=None) if record and self._is_overdue(record) else record

    async def status(self, approval_id: str) -> Status:
        record = await self.find(approval_id)
        return record.status if record else "expired"

    async def waiting(self) -> tuple[int, float | None]:
        """Return the number of pending approvals, and the time at which the oldest was created."""
        query = select(func.count(), func.min(_column.created_at)).where(_column.status == "pending")
        [(count, oldest)] = await self._database.fetch(query)
        return count, oldest

    async def wait(self, approval_id: str, timeout_s: float) -> Status:
        """Return the approval's status once it is decided, or `pending` if the time runs out first."""
        # The event is made before the row is read, so that no decision falls between the two.
        decided = self._waiters.setdefault(approval_id, asyncio.Event())
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                # Another server's decision sets no event here, so the row is read again at intervals.
                while (status := await asyncio.shield(self.status(approval_id))) == "pending":
                    with suppress(TimeoutError):
                        await asyncio.wait_for(decided.wait(), _POLL_S)
                return status
        return "pending"

    async def restore(self, used: Sequence[Record]) -> None:
        """Make approvals usable again. Only the request that used them may, and only if nothing came of it."""
        # While commits fail they stay used, which is the safe side.
        with suppress(Unavailable):
            await uninterrupted(self._restore(used))

    async def expire(self) -> None:
        for row in await self._database.fetch(_OVERDUE, {"now": self._clock()}):
            with in_team(row.team):
                async with self._lock(row.run_id):
                    await self._current(_column.id == row.id)

    async def erase(self, run_id: str) -> None:
        """Erase the texts of a run's approvals. The open ones expire, since nobody could see what they are for."""
        async with self._lock(run_id):
            for row in await self._database.fetch(select(approvals).where(_column.run_id == run_id)):
                record = replace(Record(**row._mapping), reason=ERASED, decision_reason=None)
                if record.status in OPEN:
                    await self._become(record, "expired", details={"erased": True})
                else:
                    self._journal.put(approvals, asdict(replace(record, sealed=None)))
            await self._journal.durable()

    async def forget_content(self) -> None:
        over = _column.sealed.is_not(None) & (_column.expires_at < self._clock())
        if await self._database.fetch_one(select(_column.id).where(over).limit(1)):
            erase = approvals.update().where(over).values(sealed=None)
            await self._database.transact(lambda connection: connection.execute(erase))

    async def _restore(self, used: Sequence[Record]) -> None:
        for each in used:
            async with self._lock(each.run_id):
                record = await self._current(_column.id == each.id)
                if record is None or record.status != "used":
                    continue
                # Nobody has decided anything, so `changed` announces no second approval.
                self._journal.put(approvals, asdict(replace(record, status="approved")))
                self._audit.record(
                    actor=SYSTEM.subject,
                    agent_id=record.agent_id,
                    action="approval.restore",
                    decision="approved",
                    run_id=record.run_id,
                    trace_id=record.trace_id,
                    rule=record.rule,
                    details={"approval_id": record.id},
                )
                await self._journal.durable()

    def _lock(self, run_id: str) -> AbstractAsyncContextManager[None]:
        return self._database.lock(f"approvals {run_id}")

    async def _one(self, condition: ColumnElement[bool]) -> Record | None:
        row = await self._database.fetch_one(select(approvals).where(condition).order_by(_column.id.desc()).limit(1))
        return Record(**row._mapping) if row else None

    async def _current(self, condition: ColumnElement[bool]) -> Record | None:
        """Return the newest matching approval, and expire it if it is overdue. The caller holds the run's lock."""
        record = await self._one(condition)
        # While commits fail, the row may be behind what was decided.
        self._journal.require_writable()
        if record and self._is_overdue(record):
            await self._become(record, "expired")
        return record

    def _is_overdue(self, record: Record) -> bool:
        return record.status in OPEN and record.expires_at <= self._clock()

    async def _become(
        self, record: Record, status: Status, actor: str = SYSTEM.subject, details: dict[str, Any] | None = None
    ) -> None:
        """Store the new status. Opening and using an approval are audited in the step's own entry, not here."""
        held = record.held_step(self._keys) if status in _ACTIONS else None
        record.status = status
        if status == "expired":
            record.sealed = None
        self._journal.put(approvals, asdict(record))
        if held is not None:
            self._audit_status(record, held, actor, details or {})
        self.changed.emit(record)
        await self._journal.durable()
        if status != "pending" and (decided := self._waiters.pop(record.id, None)):
            decided.set()

    def _audit_status(self, record: Record, held: HeldStep, actor: str, more: dict[str, Any]) -> None:
        details: dict[str, Any] = {"approval_id": record.id}
        if record.scope:
            details["scope"] = record.scope
        if held.binding:
            details |= held.binding.digests(held.content)
        comment = record.decision_reason
        self._audit.record(
            actor=actor,
            agent_id=record.agent_id,
            action=_ACTIONS[record.status],
            decision=record.status,
            run_id=record.run_id,
            trace_id=record.trace_id,
            rule=record.rule,
            reason=comment and without_values(comment, _values_of(held, comment)),
            details=details | more,
        )


async def uninterrupted(work: Coroutine[Any, Any, None]) -> None:
    """Put off a cancellation until the work is done, so that a lock is not given up before its change is on disk."""
    task, cancelled = asyncio.create_task(work), None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancelled = error
    if cancelled is not None:
        task.exception()
        raise cancelled
    task.result()


def _values_of(held: HeldStep, comment: str) -> tuple[str, ...]:
    """Return what an approver's comment repeats of the held step. The approval has the whole comment."""
    named = [held.end_user, held.evidence.value if held.evidence else None]
    return (*filter(None, named), *quoted_in(comment, held.content))
