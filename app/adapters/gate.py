"""The gate, for agents that run elsewhere."""

from typing import Annotated, Any

from litestar import post
from litestar.params import FromPath, JSONBody
from msgspec import UNSET, Meta, Struct, UnsetType

from genie_mesh.app.api.body_limit import WITH_MEDIA
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.section import Name, RunId
from genie_mesh.governance.approvals.approval import Scope, Status, UserScope
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.model.scan import Finding
from genie_mesh.governance.model.session_request import EndUser, SessionRequest
from genie_mesh.governance.model.step import Decision, Outcome, Step, StepKind
from genie_mesh.governance.session.session import Session
from genie_mesh.governance.session.sessions import Sessions


class GateStep(Struct):
    run_id: RunId
    kind: StepKind
    agent: Name | None = None
    """The agent that the step counts against. The default is the token's subject."""
    content: Any | UnsetType = UNSET
    """Any JSON value, for every kind but `tool_call`."""
    tool: Name | None = None
    args: dict[str, Any] | None = None
    to: Name | Annotated[list[Name], Meta(max_length=100)] | None = None
    approval_id: Name | None = None
    workflow: Name | None = None
    version: Name | None = None
    """Your name for the prompt or release. The header `X-Genie-Version` does the same."""
    parent_run_id: RunId | None = None
    """The parent of a new run. The new run becomes a sub-run, which spends its parent's budget too."""
    members: Annotated[list[Name], Meta(max_length=100)] = []
    """Other subjects who may add steps to the run."""
    owner: Name | None = None
    """A member names the subject whose run it means to join. Only then do the owner's words ground its targets."""
    user: EndUser | None = None
    """The person behind the run, whom an approval then names. The header `X-Genie-User` does the same."""


class ShadowVerdict(Struct):
    decision: Outcome
    rule: str
    reason: str


class GateAnswer(Struct):
    decision: Outcome
    rule: str | None
    reason: str | None
    approval_id: str | None
    user_decides: bool
    """True if the step is held, and you may report your user's decision to `/v1/gate/approvals/{id}/confirm`."""
    trace_id: str
    agent: str
    """The agent that the step was counted against."""
    content: Any
    """The redacted content, as it may be used. It is null if the step could not be scanned."""
    args: dict[str, Any] | None
    """The arguments to call the tool with. Those of an allowed call may have real values in place of placeholders."""
    findings: list[Finding]
    unscanned: list[str]
    """The kinds of the parts that are not text."""
    shadow: list[ShadowVerdict]
    """The verdicts that checks in shadow mode would have given."""


class Confirmation(Struct):
    approve: bool
    user: EndUser
    """The person who decided. The audit log gets only a keyed hash of the name."""
    scope: UserScope = "once"
    """`run` also covers the same tool and targets for the rest of the run."""


class Confirmed(Struct):
    status: Status
    scope: Scope | None
    """How far the approval reaches. It is `once` if nothing about the step can be remembered."""


def routes(sessions: Sessions, approvals: ApprovalQueue) -> Routes:
    @post("/v1/gate", opt=for_roles("agent") | WITH_MEDIA, status_code=200)
    async def gate(request: Call, data: JSONBody[GateStep]) -> GateAnswer:
        """Decides one step of a run. The status is 200 whether the step is allowed, denied or held."""
        _require_complete(data)
        if request.was_mended and data.kind == "tool_call":
            raise InvalidInput("A `tool_call` may hold no NUL and no lone surrogate, since its `args` come back.")
        deciding = decide(data, _session_request(data, request))
        # A client that has left must not spend its approval. Any other step is recorded all the same.
        return await (request.while_connected(deciding) if data.approval_id else deciding)

    async def decide(given: GateStep, request: SessionRequest) -> GateAnswer:
        async with sessions.open(given.run_id, request) as session:
            decision = await session.decide(_step(given, session))
            is_held = decision.outcome == "hold"
            return _answer(decision, is_held and await session.user_may_decide(decision.approval_id or ""))

    @post("/v1/gate/approvals/{approval_id:str}/confirm", opt=for_roles("agent"), status_code=200)
    async def confirm(request: Call, approval_id: FromPath[str], data: JSONBody[Confirmation]) -> Confirmed:
        """Report what the run's own user decided. Every rule that holds the step must be in `user_decides`."""
        approval = await approvals.confirm(
            approval_id, request.caller, approve=data.approve, user=data.user, scope=data.scope, via="gate"
        )
        return Confirmed(approval.status, approval.scope)

    return [gate, confirm]


def _require_complete(given: GateStep) -> None:
    is_call = given.kind == "tool_call"
    if given.tool is None and given.kind in ("tool_call", "tool_result"):
        raise InvalidInput(f"tool: a `{given.kind}` needs it.")
    if not given.to and given.kind == "message":
        raise InvalidInput("to: a `message` needs it.")
    if given.content is UNSET and not is_call:
        raise InvalidInput(f"content: a step of the kind `{given.kind}` needs it.")
    # The wrong field is refused and not ignored, since the host would take the verdict to cover what it sent.
    has_wrong_field = given.content not in (UNSET, None) if is_call else given.args and given.kind != "tool_result"
    if has_wrong_field:
        raise InvalidInput("A `tool_call` carries `args`, and every other kind `content`.")


def _session_request(given: GateStep, call: Call) -> SessionRequest:
    return SessionRequest(
        caller=call.caller,
        adapter="gate",
        trace=call.span.context,
        agent=given.agent,
        claimed_agents=tuple(filter(None, [given.agent, call.genie_header("Agent", Name)])),
        workflow=given.workflow,
        version=given.version or call.genie_header("Version", Name),
        parent_run_id=given.parent_run_id,
        members=tuple(given.members),
        owner=given.owner,
        end_user=given.user or call.named_user(),
    )


def _step(given: GateStep, session: Session) -> Step:
    return session.step(
        given.kind,
        (given.args or {}) if given.kind == "tool_call" else given.content,
        to=(given.to,) if isinstance(given.to, str) else tuple(given.to or ()),
        tool=given.tool if given.kind in ("tool_call", "tool_result") else None,
        approval_id=given.approval_id,
        names_approvals=True,
    )


def _answer(decision: Decision, user_decides: bool) -> GateAnswer:
    step, verdict, scan = decision.step, decision.verdict, decision.step.scanned
    usable = decision.usable
    return GateAnswer(
        decision=decision.outcome,
        rule=verdict.rule if verdict else None,
        reason=verdict.explained if verdict else None,
        approval_id=decision.approval_id,
        user_decides=user_decides,
        trace_id=decision.trace.trace_id,
        agent=step.agent,
        content=None if step.kind == "tool_call" else usable,
        args=usable if step.kind == "tool_call" else None,
        findings=list(scan.findings) if scan else [],
        unscanned=list(scan.unscanned) if scan else [],
        shadow=[ShadowVerdict(shadow.action, shadow.rule, shadow.reason) for shadow in decision.shadow],
    )
