"""Opens an approval for a held step, takes the decision on it, and lets exactly that step go ahead once."""

import hashlib
import hmac
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, Literal

import msgspec
from msgspec.structs import replace
from sqlalchemy import ColumnElement, func, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Conflict, Denied, InvalidInput, NotFound, OverLimit
from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys
from genie_mesh.core.section import Count, Seconds, Section
from genie_mesh.core.slices import in_slices
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import in_team
from genie_mesh.governance.approvals.aliases import names_of
from genie_mesh.governance.approvals.approval import (
    OPEN,
    Approval,
    HeldStep,
    Record,
    Scope,
    UserScope,
    approvals,
)
from genie_mesh.governance.approvals.approval_store import ApprovalStore, uninterrupted
from genie_mesh.governance.approvals.approved_calls import ApprovedCall, Binding, digest, keep_approved_call
from genie_mesh.governance.approvals.remembered import RememberedApprovals
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.checks.flow.sources import passage_of
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.run import RunHeader, RunState
from genie_mesh.governance.model.step import Evidence, Step, Verdict
from genie_mesh.governance.runs.open_runs import OpenRuns
from genie_mesh.governance.runs.run_links import user_hash

_column = approvals.c
_MAX_OTHER_REASONS = 10


class ApprovalSettings(Section, frozen=True):
    ttl_s: Seconds = 3600
    """How long after a hold the step can still be approved and carried out."""
    max_open: Count = 1000
    """How many open approvals each subject may have. Above it, a step that would be held is denied."""
    user_decides: tuple[str, ...] = ()
    """Globs of the rules whose holds a run's own user may approve or reject, such as `flow.*`."""


class ApprovalQueue(ApprovalStore):
    """Adds to the store the rules on who may decide an approval, and on which step may use it."""

    def __init__(
        self,
        settings: ApprovalSettings,
        database: Database,
        journal: Journal,
        audit: AuditLog,
        runs: OpenRuns,
        remembered: RememberedApprovals,
        keys: Keys,
        clock: Clock,
        mask: Callable[[str], str],
        users_rules: Callable[[], Sequence[str]],
    ) -> None:
        """`users_rules` returns `approvals.user_decides`, which a reload can change."""
        super().__init__(database, journal, audit, keys, clock)
        self.is_stopping = False
        """True once the server has begun to stop. Requests then wait for no approval."""
        self._settings = settings
        self._runs = runs
        self._remembered = remembered
        self._salt_key = keys.derive("argument salts")
        self._mask = mask
        self._users_rules = users_rules
        self.used_by: dict[str, list[Record]] = {}
        """For each step that `ApprovalUses` is watching, by its id, the approvals that it has used."""

    async def read(self, approval_id: str) -> Approval:
        return self._shown(_found(await self.find(approval_id)))

    async def decide(
        self,
        approval_id: str,
        caller: Caller,
        status: Literal["approved", "rejected"],
        reason: str | None,
        scope: Scope = "once",
        *,
        program: bool = False,
    ) -> Approval:
        record = _found(await self.find(approval_id))
        # The caller may oversee several teams.
        with in_team(record.team):
            involved = {record.requested_by, record.owner, *await self._runs.members(record.run_id)}
            if involved & await names_of(self._database, caller.subject):
                raise Denied(
                    "Someone else must decide a step of a run that you own or are a member of.", rule="approval.own"
                )
            if program and record.status == "pending" and (scope == "once" or not self._shown(record).programs):
                raise InvalidInput(
                    "`program` needs the scope `run` or `always`, and an approval that lists `programs`."
                )
            return await self._decide(record, caller, status, reason, scope, {"program": True} if program else {})

    async def confirm(
        self, approval_id: str, caller: Caller, *, approve: bool, user: str, scope: UserScope = "once", via: str
    ) -> Approval:
        """Record what the run's own user decided, as the run's owner reports it. `via` says how the user was asked."""
        record = await self.find(approval_id)
        record = _found(record if record and record.owner == caller.subject else None)
        if via != "hook" and await self._runs.is_hooked(record.run_id):
            problem = "A hook's run is confirmed only in its client's own prompt, since the agent can read its token."
            raise Denied(problem, rule="approval.own")
        if record.status == "pending" and not self.user_may_decide(record, caller):
            problem = "An operator must decide this step: not every rule that holds it is in approvals.user_decides."
            raise Denied(problem, rule="approval.own")
        details = {"self_confirmation": True, "via": via, "user_hash": user_hash(self._keys, user)}
        return await self._decide(record, caller, "approved" if approve else "rejected", None, scope, details)

    def user_may_decide(self, record: Record, caller: Caller) -> bool:
        """True if the caller may report its user's decision now. Every way of asking the user is checked here."""
        is_open_to_caller = record.status == "pending" and record.owner == caller.subject
        return is_open_to_caller and self.user_decides(record.held_step(self._keys).rules)

    def user_decides(self, rules: Sequence[str]) -> bool:
        globs = self._users_rules()
        return bool(rules) and all(any(fnmatchcase(rule, glob) for glob in globs) for rule in rules)

    def args_digest(self, call: Step) -> str:
        """Return the digest for a call's audit entry. Without an approval, its salt is derived and never stored."""
        salt = call.args_salt or hashlib.blake2s(call.id.encode(), key=self._salt_key).hexdigest()
        return digest(salt, call.exact_content)

    async def settle(
        self, step: Step, run: RunHeader, hold: Verdict | None, trace_id: str
    ) -> tuple[Verdict | None, str | None]:
        """Open or use an approval for a held or resent step. Return the final verdict and the approval's id."""
        fingerprint = self._fingerprint(step, run)
        this_step = (_column.run_id == run.id) & (_column.fingerprint == fingerprint)
        async with self._lock(run.id):
            record = await self._current(this_step & self._meant_by(step))
            is_approved = record is not None and record.status == "approved"
            is_rejected = record is not None and record.status == "rejected"
            if hold is not None and step.holds and not is_rejected:
                hold = await self._remembered.remaining(step, run, self.user_decides)
                # Without its id or an approval of its own, the step has no approval to use up.
                if hold is None and not (is_approved or step.approval_id):
                    return None, None
            if record and (binding := record.held_step(self._keys).binding):
                step.args_salt = binding.args_salt
            if hold and record and is_approved and record.self_confirmed and not self.user_decides(_rules_of(step)):
                # The step is now also held by a rule that its user may not decide, so an operator is asked afresh.
                await self._become(record, "expired")
                return await self._hold(step, run, hold, fingerprint, trace_id)
            if hold is not None and step.approval_id is None and (record is None or record.status == "expired"):
                return await self._hold(step, run, hold, fingerprint, trace_id)
            if record is None:
                reason = "No approval of that id was given for this exact step."
                return Verdict("deny", "approval.mismatch", reason), None
            if record.status == "approved" and (step.approval_id or not step.names_approvals or step.remembered):
                await uninterrupted(self._use(record, step))
                return None, record.id
        if record.status in OPEN:
            return hold or Verdict("hold", record.rule, record.reason), record.id
        return _refusal(record, step), record.id

    async def are_approved(self, steps: Sequence[Step], run: RunHeader) -> list[bool]:
        query = select(_column.fingerprint).where(_column.run_id == run.id, _column.status == "approved")
        approved = {row.fingerprint for row in await self._database.look_up(query)}
        return [bool(approved) and self._fingerprint(step, run) in approved for step in steps]

    def _shown(self, record: Record) -> Approval:
        return record.shown(self._keys, self.user_decides)

    async def _decide(
        self,
        record: Record,
        caller: Caller,
        status: Literal["approved", "rejected"],
        reason: str | None,
        scope: Scope,
        details: dict[str, Any],
    ) -> Approval:
        async with self._lock(record.run_id):
            record = _found(await self._current(_column.id == record.id))
            if record.status != "pending":
                raise Conflict(f"The approval is already {record.status}.", rule=f"approval.{record.status}")
            record.decided_by, record.decided_at, record.decision_reason = caller.subject, self._clock(), reason
            if status == "approved":
                record.scope = "once"
                if record.kind == "tool_call":
                    self._keep_approved(record)
                if scope != "once" and (grant := record.held_step(self._keys).grant):
                    record.scope, grant.covers_programs = scope, "program" in details
                    self._remembered.remember(record, scope, grant)
            await self._become(record, status, caller.subject, details)
        return self._shown(record)

    def _keep_approved(self, record: Record) -> None:
        held = record.held_step(self._keys)
        if held.binding is None:
            # An earlier release held the call.
            held.binding = Binding()
            record.sealed = self._keys.seal(msgspec.json.encode(held), record.id)
        call = ApprovedCall(record.id, record.tool, held.content, held.binding.shown_salt, held.binding.args_salt)
        keep_approved_call(call, record.run_id, self._clock(), self._journal, self._keys)

    async def _use(self, record: Record, step: Step) -> None:
        await self._become(record, "used")
        self.used_by.get(step.id, []).append(record)

    async def _hold(
        self, step: Step, run: RunHeader, hold: Verdict, fingerprint: str, trace_id: str
    ) -> tuple[Verdict, str | None]:
        own = select(func.count()).where(_column.status.in_(OPEN), _column.requested_by == step.caller.subject)
        if (await self._database.fetch(own))[0][0] >= self._settings.max_open:
            reason = f"{hold.reason} It cannot wait: approvals.max_open ({self._settings.max_open}) are open."
            return replace(hold, action="deny", rule="limits.approvals", reason=reason, error=OverLimit), None
        approval_id, now = new_id(), self._clock()
        held = await self._held_step(step, run, hold)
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
        await self._become(record, "pending")
        return hold, approval_id

    async def _held_step(self, step: Step, run: RunHeader, hold: Verdict) -> HeldStep:
        """Collect what the person who decides must see. A tool call also gets the salts of its digests."""
        held = HeldStep(
            content=step.scan.value,
            reason=hold.reason,
            evidence=hold.evidence,
            grant=self._remembered.grant_for(step, run),
            request=run.question or None,
            passage=await self._passage(run, hold.evidence),
            other_reasons=_other_reasons(step, hold),
            end_user=run.end_user,
            rules=_rules_of(step),
            reviewer_reason=step.reviewer_reason,
        )
        if step.kind == "tool_call":
            held.binding = Binding()
            step.args_salt = held.binding.args_salt
            held.binding.args_digest = self.args_digest(step)
        return held

    async def _passage(self, run: RunHeader, evidence: Evidence | None) -> str | None:
        if evidence is None or evidence.source.trust != "untrusted" or not isinstance(run, RunState):
            return None
        return await in_slices(partial(passage_of, run.facts, evidence))

    def _meant_by(self, step: Step) -> ColumnElement[bool]:
        """Select the step's approval. If the protocol has no `approval_id`, a rejection applies until it expires."""
        if step.approval_id:
            return _column.id == step.approval_id
        if step.names_approvals:
            return _column.status.in_(OPEN)
        return _column.status.in_(OPEN) | ((_column.status == "rejected") & (_column.expires_at > self._clock()))

    def _fingerprint(self, step: Step, run: RunHeader) -> str:
        exact = canonical([run.id, step.agent, step.kind, step.tool, step.to, step.content, *filter(None, [step.cwd])])
        return hmac.new(self._keys.derive("approvals"), exact, "sha256").hexdigest()


def _rules_of(step: Step) -> list[str]:
    return [*dict.fromkeys(hold.rule for hold in step.holds)]


def _other_reasons(step: Step, hold: Verdict) -> list[str]:
    others = {(each.rule, each.evidence and each.evidence.value): each.reason for each in step.holds if each != hold}
    # A rule that holds the step again with no value to show would only repeat itself.
    with_values = {rule for rule, value in others if value}
    reasons = [reason for (rule, value), reason in others.items() if value or rule not in with_values]
    return reasons[:_MAX_OTHER_REASONS]


def _found(record: Record | None) -> Record:
    if record is None:
        raise NotFound("There is no approval of that id.")
    return record


def _refusal(record: Record, step: Step) -> Verdict:
    why = f": {record.decision_reason}" if record.status == "rejected" and record.decision_reason else ""
    why = " by the user" if record.self_confirmed else why
    reason = {"used": "was already used", "rejected": f"was rejected{why}"}.get(record.status, "has expired")
    # Two identical requests can wait for one approval. Only an agent that names a used one itself is at fault.
    reused = record.status == "used" and step.names_approvals
    quotes = (record.decision_reason,) if record.decision_reason else ()
    return Verdict("deny", f"approval.{record.status}", f"The approval {reason}.", blameless=not reused, quotes=quotes)
