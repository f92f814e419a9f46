"""An approval as it is stored, and as it is shown."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct, field
from sqlalchemy import Boolean, Column, Double, Index, LargeBinary, String, Table

from genie_mesh.core.clock import moment
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import current_team
from genie_mesh.governance.approvals.approved_calls import Binding
from genie_mesh.governance.model.step import Evidence

Status = Literal["pending", "approved", "rejected", "used", "expired"]
Scope = Literal["once", "run", "always"]
UserScope = Literal["once", "run"]
UserDecides = Callable[[Sequence[str]], bool]
"""Says whether a run's own user may decide a step that these rules hold."""
OPEN = ("pending", "approved")

approvals = Table(
    "approvals",
    metadata,
    Column("id", String, primary_key=True),
    Column("status", String, nullable=False),
    Column("fingerprint", String, nullable=False),
    Column("run_id", String, nullable=False, index=True),
    Column("trace_id", String, nullable=False),
    Column("owner", String, nullable=False),
    Column("requested_by", String, nullable=False),
    Column("agent_id", String, nullable=False),
    Column("kind", String, nullable=False),
    Column("tool", String),
    Column("rule", String, nullable=False),
    Column("reason", String, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("expires_at", Double, nullable=False),
    Column("decided_by", String),
    Column("decided_at", Double),
    Column("decision_reason", String),
    Column("scope", String),
    Column("blameless", Boolean, nullable=False),
    Column("sealed", LargeBinary),
    team_column(),
    Index(None, "status", "id"),
    info={"sealed_with": "id"},
)


class Grant(Struct):
    """What an approval covers if it is remembered."""

    holders: dict[str, str]
    """For each scope, a keyed hash of whom and which tool it applies to."""
    workflow: str | None
    digests: list[str]
    """Keyed hashes of the targets, values or command."""
    covers: list[str]
    """The same for a person to read, redacted."""
    has_combination: bool = False
    """False for an approval from an earlier release, which did not record which argument had which target."""
    self_confirmed: bool = False
    """True if the run's own user gave it. It then lifts only the holds that a user may decide."""
    programs: list[str] = []
    """The programs and subcommands that the approver may choose to cover."""
    covers_programs: bool = False


class HeldStep(Struct):
    """What the person who decides must see, and what is therefore kept encrypted until the approval expires."""

    content: Any
    reason: str
    evidence: Evidence | None
    grant: Grant | None = None
    request: str | None = None
    passage: str | None = None
    other_reasons: list[str] = []
    end_user: str | None = None
    rules: list[str] = []
    """Every rule that holds the step. Empty for an approval from an earlier release, which is left to an operator."""
    reviewer_reason: str | None = None
    binding: Binding | None = None
    """Set for a tool call."""


class Approval(Struct, kw_only=True):
    id: str
    status: Status
    run_id: str
    trace_id: str
    requested_by: str
    agent_id: str
    kind: str
    tool: str | None
    rule: str
    reason: str
    args: Any = None
    """The arguments of a held tool call, redacted. Null once the approval's time is over."""
    content: Any = None
    """The same for any other kind of step."""
    evidence: Evidence | None = None
    request: str | None = None
    """The start of the user's last input, redacted."""
    passage: str | None = None
    """The untrusted text around the value that the evidence names, redacted."""
    other_reasons: list[str] = []
    """Why else the step is held. One approval lifts all of these."""
    rules: list[str] = []
    """Every rule that holds the step. Empty once the approval's time is over."""
    reviewer_reason: str | None = None
    """What the reviewer model said, if it was asked."""
    end_user: str | None = None
    """The person behind the run, as its owner named them."""
    user_decides: bool = False
    """True if `approvals.user_decides` has all of `rules`, so that the run's own user may decide."""
    self_confirmed: bool = False
    """True if the run's own user decided, and not an operator."""
    covers: list[str] | None = None
    """The targets or the command that the scopes `run` and `always` would cover. Null if only `once` can apply."""
    programs: list[str] = []
    """The programs and subcommands that those scopes would cover with `program: true`."""
    created_at: datetime
    expires_at: datetime
    decided_by: str | None
    decided_at: datetime | None
    decision_reason: str | None
    scope: Scope | None
    """How far an approval reaches. It is `once` if nothing about the step can be remembered."""
    team: str | None = None


class Record(Struct, kw_only=True):
    """A row of `approvals`."""

    id: str
    status: Status
    fingerprint: str
    run_id: str
    trace_id: str
    owner: str
    requested_by: str
    agent_id: str
    kind: str
    tool: str | None
    rule: str
    reason: str
    created_at: float
    expires_at: float
    sealed: bytes | None
    blameless: bool
    """True if a rejection would cost the agent no trust."""
    decided_by: str | None = None
    decided_at: float | None = None
    decision_reason: str | None = None
    scope: Scope | None = None
    team: str = field(default_factory=current_team)

    @property
    def self_confirmed(self) -> bool:
        """True if the run's own user decided. That is the only way in which a run's owner can decide its steps."""
        return self.decided_by == self.owner

    def summary(self) -> dict[str, Any]:
        """Return the fields that may be sent to third parties. They have the masked reason but no content."""
        told = ("id", "status", "run_id", "trace_id", "agent_id", "kind", "tool", "rule", "reason", "decided_by")
        fields = {name: getattr(self, name) for name in told}
        return fields | {"expires_at": moment(self.expires_at), "team": self.team or None}

    def held_step(self, keys: Keys) -> HeldStep:
        if self.sealed is None:
            return HeldStep(None, self.reason, None)
        return msgspec.json.decode(keys.unseal(self.sealed, self.id), type=HeldStep)

    def shown(self, keys: Keys, user_decides: UserDecides) -> Approval:
        held = self.held_step(keys)
        return Approval(
            id=self.id,
            status=self.status,
            run_id=self.run_id,
            trace_id=self.trace_id,
            requested_by=self.requested_by,
            agent_id=self.agent_id,
            kind=self.kind,
            tool=self.tool,
            rule=self.rule,
            reason=held.reason,
            args=held.content if self.kind == "tool_call" else None,
            content=None if self.kind == "tool_call" else held.content,
            evidence=held.evidence,
            request=held.request,
            passage=held.passage,
            other_reasons=held.other_reasons,
            rules=held.rules,
            reviewer_reason=held.reviewer_reason,
            end_user=held.end_user,
            user_decides=user_decides(held.rules),
            self_confirmed=self.self_confirmed,
            covers=held.grant.covers if held.grant else None,
            programs=held.grant.programs if held.grant else [],
            created_at=moment(self.created_at),
            expires_at=moment(self.expires_at),
            decided_by=self.decided_by,
            decided_at=moment(self.decided_at) if self.decided_at else None,
            decision_reason=self.decision_reason,
            scope=self.scope,
            team=self.team or None,
        )
