"""Steps, verdicts and decisions, which are the gate's input and output."""

from typing import Any, Literal, Protocol

from msgspec import Struct, field

from genie_mesh.core.errors import Denied, GenieError, Held
from genie_mesh.core.ids import new_id
from genie_mesh.core.rule_catalogue import with_advice
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.model.action import Action
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.conversation import Conversation
from genie_mesh.governance.model.payload import Payload, with_payloads
from genie_mesh.governance.model.provenance import Source, Trust
from genie_mesh.governance.model.quotes import without_values
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.scan import Reveal, Revealed, Scan

StepKind = Literal["input", "context", "message", "tool_call", "tool_result", "output"]
Outcome = Literal["allow", "deny", "hold"]

COMBINATION = "combination "
"""The prefix of those `needs` of a hold that approvals from earlier releases do not have."""


class Step(Struct, kw_only=True):
    """One thing that is about to happen in a run."""

    kind: StepKind
    agent: str
    """The agent that wrote the step. For an `input` or a `tool_result`, the agent that is about to read it."""
    caller: Caller
    content: Any
    """Any JSON value. For a `tool_call`, the arguments."""
    media: tuple[Payload, ...] = ()
    """The files that were detached from `content`. They are passed on, but neither read nor stored."""
    to: tuple[str, ...] = ()
    """The agents that a `message` will reach."""
    tool: str | None = None
    id: str = field(default_factory=new_id)
    approval_id: str | None = None
    args_salt: str | None = None
    """The salt of a `tool_call`'s approval. It gives the audit entries of the call and its approval one digest."""
    names_approvals: bool = False
    """True if the protocol can carry an `approval_id`. Otherwise, resending the identical step uses its approval."""
    by_fallback: bool = False
    """True if the agent's fallback wrote the step, which then does not count for or against the agent."""
    judged: bool = False
    """True if the judge scored the step before delivery."""
    took_s: float = 0.0
    """How long the agent took to produce the step, if the adapter knows."""
    claimed_agents: tuple[str, ...] = ()
    """The agents that the caller says it is. Kill switches match them even if the token may not speak for them."""
    client: str | None = None
    """Tells apart the clients that share a run only because they share a token."""
    isolated: bool = False
    """True if the caller writes to another subject's run without naming its owner, and so does not rely on them."""
    interrupted: bool = False
    """True if the step is the part of a streamed text that had arrived when the stream was cut."""
    fixed: bool = False
    """True if the adapter cannot change the content, so that the step is denied if it needs a change."""
    untrusted: bool = False
    """True for a `context` step that outsiders could have written, or a result to which no label applies."""
    hosted: bool = False
    """True for the result of a tool that the provider ran. It is untrusted unless its labels trust all of it."""
    by_agent: bool = False
    """True for an `input` that one agent wrote for another, such as a subagent's prompt. It grounds nothing."""
    unread: bool = False
    """True for a `context` step that no agent reads, such as a text to embed. It adds no provenance."""
    replies_to: str | None = None
    """The answer that precedes an `input`, if the adapter has the history."""
    conversation: Conversation | None = None
    """The request to a model, on the last `input` of that request. Only the capture reads it."""
    description: str = ""
    """The description that a `tool_call`'s tool gives of itself, if the adapter knows it."""
    listed: bool = False
    """True for a `tool_call` that only picks an item from its server's own list, and so carries no data to it."""
    cwd: str | None = None
    """The folder that the client is in, where the adapter knows that. Relative paths start there."""
    folder: str | None = None
    """The run's `folder`, or the one that this call would give it."""
    remembered: tuple[str, ...] = ()
    """The remembered approvals that lifted the step's holds."""
    at: float = 0.0
    """The time at which the step arrived. It is 0 in a replay, where the pace of the steps is not known."""
    number: int = 0
    """The step's place in the run, counted from 1. It is 0 until the run has counted the step."""
    scanned: Scan | None = None
    breaks: tuple[str, ...] = ()
    """The constitution's prohibitions that its text breaks, as this kind of step or as an answer."""
    action: Action | None = None
    """The targets and payload of a `tool_call`. They are worked out once for all checks."""
    revealed: Revealed | None = None
    """The real values that a `tool_call`'s tool would get in place of placeholders."""
    restored: str | None = None
    """An `output`'s text with the user's own values put back, if the settings ask for that."""
    custom_results: tuple["CheckResult", ...] = ()
    """The results of the user's own checks on this step."""
    holds: tuple["Verdict", ...] = ()
    """Every enforced hold. The first is the one that is shown, and an approval lifts them all."""
    intent: str | None = None
    """The name of whoever answered whether the user wanted this call, if that was in question."""
    reviewer_reason: str | None = None
    """The reviewer model's reason for that answer, masked."""
    grants: tuple[str, ...] = ()
    """The grants that gave that answer."""
    trust: Trust = "agent"
    """How far the run trusts the step's content. It is set once the step is allowed."""

    def count_in(self, run: RunState) -> None:
        """Give the step the run's next number. Refused steps are counted too."""
        run.steps += 1
        self.number = run.steps

    @property
    def scan(self) -> Scan:
        """The content scanner's result. The gate scans once, before the policy's checks."""
        if self.scanned is None:
            raise RuntimeError("the step has not been scanned")
        return self.scanned

    @property
    def real_content(self) -> Any:
        """The content that checks judge. A placeholder that the tool would get restored is restored here."""
        return self.revealed.checked if self.revealed else self.content

    @property
    def exact_content(self) -> Any:
        """The content as the caller sent it, with its files."""
        return with_payloads(self.content, self.media)

    @property
    def is_answer(self) -> bool:
        """True for an output, and for a tool call that delivers a structured answer."""
        return self.kind == "output" or (self.action is not None and self.action.labels.output)

    @property
    def authored(self) -> bool:
        """True if the agent wrote this step, and so is responsible for it."""
        return self.kind not in ("input", "context", "tool_result")


class Evidence(Struct, frozen=True):
    """The earlier step that a verdict goes back to."""

    source: Source
    value: str | None
    """The value that travelled from there to the refused step."""


class Verdict(Struct, frozen=True):
    """A reason to stop a step."""

    action: Literal["deny", "hold"]
    rule: str
    reason: str
    error: type[GenieError] = Denied
    """The error that an adapter raises if its protocol cannot carry a verdict."""
    evidence: Evidence | None = None
    blameless: bool = False
    """True if the cause is planted text, an operator or the gate itself. The agent then loses no trust."""
    needs: tuple[str, ...] = ()
    """The things that one remembered approval must cover to lift this hold.

    If there are none, only the step's own approval lifts it.
    """
    quotes: tuple[str, ...] = ()
    """The values that the reason quotes, apart from that of the evidence."""

    @property
    def explained(self) -> str:
        """The reason for the caller, which also says what they can do."""
        return with_advice(self.reason, self.rule)

    @property
    def reason_to_keep(self) -> str:
        """Return the reason without its values. Only the caller's answer and what is encrypted have those."""
        return without_values(self.reason, [self.evidence.value if self.evidence else None, *self.quotes])


class CheckResult(Struct, frozen=True):
    """One run of a user's own check."""

    name: str
    outcome: Literal["allow", "deny", "hold", "flag", "error", "timeout"]
    duration_s: float
    verdict: Verdict | None


class Check(Protocol):
    """Looks for one reason to stop a step. A check changes no state, and the policy engine records the result."""

    def __call__(self, step: Step, run: RunState) -> Verdict | None: ...


class Decision(Struct, kw_only=True):
    """The gate's decision on a step. Audit, metrics and run records all subscribe to this one event."""

    step: Step
    run: RunState
    verdict: Verdict | None
    """The reason why the step is stopped. It is None if the step is allowed."""
    by_policy: Verdict | None
    """The verdict before any approval."""
    shadow: list[Verdict]
    approval_id: str | None
    trace: TraceContext
    policy_hash: str
    duration_s: float
    outcome: Outcome = "allow"
    """The outcome is set from the verdict."""

    def __post_init__(self) -> None:
        self.outcome = self.verdict.action if self.verdict else "allow"

    @property
    def reveals(self) -> list[Reveal]:
        """The real values that the tool gets."""
        revealed = self.step.revealed if self.verdict is None else None
        return [each for each in revealed.values if each.sent] if revealed else []

    @property
    def usable(self) -> Any:
        """The content as it may be passed on. Only an allowed call has real values in it."""
        step = self.step
        if step.restored is not None:
            return step.restored
        if step.revealed is not None and self.reveals:
            return with_payloads(step.revealed.sent, step.media)
        return with_payloads(step.scanned.value, step.media) if step.scanned else None

    def require_allowed(self) -> Any:
        """Return the content to continue with, or raise the refusal."""
        if (verdict := self.verdict) is not None:
            if verdict.action == "hold" and self.approval_id is not None:
                raise Held(verdict.explained, rule=verdict.rule, approval_id=self.approval_id, run_id=self.run.id)
            raise verdict.error(verdict.explained, rule=verdict.rule)
        return self.usable
