"""A session, which is one caller's work in one run."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from msgspec.structs import replace

from genie_mesh.core.errors import NotFound
from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.router import Request
from genie_mesh.core.llm.types import Completion, Prompt
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.approvals.approval import Approval, Status, UserScope
from genie_mesh.governance.approvals.held_results import HeldResults, ToolResult
from genie_mesh.governance.approvals.uses import ApprovalUses
from genie_mesh.governance.checks.content.media import detach
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.kill_switches import Guard
from genie_mesh.governance.controls.model_calls import Models
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.model.conversation import UNKNOWN_TOOL
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.model.step import Decision, Step, StepKind
from genie_mesh.governance.runs.open_runs import OpenRuns
from genie_mesh.governance.session.redaction import RedactionCache, Redactor

T = TypeVar("T")

_KEEP_ALIVE_S = 1.0


@dataclass
class Patience:
    """How long the holds of one request may still wait for a person."""

    left_s: float
    keep_alive: Callable[[str], Awaitable[None]]
    """A function that is called each second with the id of the approval."""
    asks_user: bool = False
    """True if the adapter can ask the run's user. A hold that the user may decide then waits for no operator."""


class Session:
    """Decides a run's steps, and applies ownership, kill switches and budgets to its work. `Sessions` makes one."""

    def __init__(
        self,
        request: SessionRequest,
        run: RunState,
        engine: PolicyEngine,
        runs: OpenRuns,
        models: Models,
        held_results: HeldResults,
        redactions: RedactionCache,
        approvals: ApprovalUses,
    ) -> None:
        self.run = run
        self.caller = request.caller
        self.agent = request.agent_id
        self.isolated = self.caller.subject != run.owner and request.owner is None
        """True if the caller has not consented to rely on the run's owner."""
        self.approvals = approvals
        self._erasures = run.erasures
        self._request = request
        self._engine = engine
        self._runs = runs
        self._models = models
        self._held_results = held_results
        self._redactions = redactions

    @property
    def policy_hash(self) -> str:
        return self._engine.policy.hash

    @property
    def was_erased(self) -> bool:
        """True if the run was erased after this session began. The session then takes no more content."""
        return self.run.erasures != self._erasures

    def step(self, kind: StepKind, content: Any, *, agent: str | None = None, **fields: Any) -> Step:
        """Make a step of this caller. `fields` are the other fields of `Step`."""
        content, media = detach(content)
        return Step(
            kind=kind,
            content=content,
            media=media,
            agent=agent or self.agent,
            caller=self.caller,
            claimed_agents=self._request.claimed_agents,
            client=self._request.client,
            isolated=self.isolated,
            **fields,
        )

    async def decide(self, step: Step) -> Decision:
        """Decide a step and record the decision. Await `durable` before releasing its effect."""
        self.run.require_not_erased_since(self._erasures)
        if step.kind == "input" or (step.kind == "context" and not step.untrusted):
            self.caller.require_owner(self.run.owner)
        return await self.approvals.watch(step, self._engine.decide(step, self.run))

    async def await_approval(
        self, held: Decision, timeout_s: float, keep_alive: Callable[[], Awaitable[None]]
    ) -> Decision:
        """Wait for a person, and then decide the held step again. If nobody decides in time, the hold stands."""
        approvals, approval_id, deadline = self._engine.approvals, held.approval_id or "", monotonic() + timeout_s
        status: Status = "pending"
        await self.durable()
        async with self._away():
            while status == "pending" and not approvals.is_stopping and (left_s := deadline - monotonic()) > 0:
                await keep_alive()
                status = await approvals.wait(approval_id, min(left_s, _KEEP_ALIVE_S))
        if status == "pending":
            return held
        return await self.decide(replace(held.step, id=new_id(), approval_id=approval_id, custom_results=()))

    async def are_approved(self, steps: Sequence[Step]) -> list[bool]:
        """Return for each step whether an approval is waiting to be used by it."""
        return await self._engine.approvals.are_approved(steps, self.run)

    async def approval_status(self, approval_id: str) -> Status:
        return await self._engine.approvals.status(approval_id)

    async def user_may_decide(self, approval_id: str) -> bool:
        """Return true if the approval is this run's and pending, the caller owns the run, and its user may decide."""
        approvals = self._engine.approvals
        record = await approvals.find(approval_id)
        return record is not None and record.run_id == self.run.id and approvals.user_may_decide(record, self.caller)

    async def confirm(
        self, approval_id: str, *, approve: bool, user: str, scope: UserScope = "once", via: str
    ) -> Approval:
        """Record what the run's own user decided. Raises `NotFound`, `Denied`, or `Conflict` if it is decided."""
        approvals = self._engine.approvals
        record = await approvals.find(approval_id)
        if record is None or record.run_id != self.run.id:
            raise NotFound("There is no approval of that id.")
        return await approvals.confirm(approval_id, self.caller, approve=approve, user=user, scope=scope, via=via)

    @property
    def has_own_output_checks(self) -> bool:
        """True if one of the user's own checks can stop an output."""
        return bool(self._engine.policy.custom_checks_on("output", enforced_only=True))

    async def would_allow(self, step: Step) -> bool:
        """Return true if the step would be allowed now. Nothing is recorded."""
        return await self._engine.would_allow(step, self.run)

    async def replay(self, step: Step) -> None:
        """Add a step that happened earlier to the run's provenance. Nothing is decided or audited."""
        self.run.require_not_erased_since(self._erasures)
        await self._engine.replay(step, self.run)

    async def observe(self, step: Step, span_id: str) -> Decision:
        """Report what the policy would have made of a step that happened elsewhere."""
        return await self._engine.observe(step, self.run, TraceContext(self.run.trace_id, span_id))

    def awaited_tool(self, content: Any) -> str | None:
        """If a user message is really the result of a call that the run is waiting for, return that call's tool."""
        waiting = {call.tool for call in self.run.calls.recent if call.result is None}
        if not waiting or not self._engine.policy.tracker.is_tool_result(content):
            return None
        # One message can hold the results of several tools, and then no tool's labels fit it.
        return waiting.pop() if len(waiting) == 1 else UNKNOWN_TOOL

    def redact(self, value: Any) -> Any:
        """Return a value in the form in which a model or a third party may see it."""
        return self._redactor().redact(value)

    def answer_redactor(self) -> Callable[[str], str]:
        """Return a `redact` for the pieces of one streamed answer."""
        restore = str if self.isolated else self._engine.policy.restorer(self.run)
        return lambda piece: restore(self.redact(piece))

    async def redact_history(self, rewrite: Callable[[Redactor], T]) -> T:
        """Call `rewrite` with a redactor that remembers its scans. However long the history, other runs go on."""
        return await self._engine.between_steps(self.run, lambda: rewrite(self._redactor()))

    def _redactor(self) -> Redactor:
        self.run.require_not_erased_since(self._erasures)
        private_to = self.caller.subject if self.isolated else None
        return Redactor(self._engine.policy.scanner, self.run, private_to, self._redactions)

    def settled(self, text: str, keeps_context: bool) -> int:
        """Return how much of a text that is still arriving can be redacted without seeing the rest."""
        return self._engine.policy.scanner.settled(text, keeps_context)

    async def durable(self) -> None:
        """Return once every decision so far is on disk."""
        await self._engine.durable()

    def guard(self, agent: str | None) -> Guard:
        """Refuse or cancel a block under a kill switch. A fallback passes None, as its agent's does not apply."""
        return self._engine.switches.guard(*scopes.of_caller(self.caller.subject, *self._request.claimed_agents, agent))

    def benched(self, agent: str) -> bool:
        """Return true if the agent's trust is so low that its fallback should take this turn."""
        return self._engine.trust.benched(agent)

    async def call_tool(
        self,
        tool: str,
        args: Any,
        execute: Callable[[Any], Awaitable[ToolResult]],
        description: str = "",
        *,
        untrusted: bool = False,
        listed: bool = False,
        patience: Patience | None = None,
    ) -> ToolResult:
        """Decide a call, have `execute` make it, and decide its result. A refusal is raised.

        If the result of this very call is being held, the call is not made again, and that result is decided instead.
        `untrusted` makes the result untrusted whatever the tool's labels say. For `listed`, see `Step`.
        """
        call = self.step("tool_call", args, tool=tool, description=description, listed=listed)
        key = self._held_results.key_of(self.run.id, call)
        result = kept = await self._held_results.find(key)
        if result is None:
            allowed = (await self._after_waiting(await self.decide(call), patience)).require_allowed()
            await self.durable()
            async with self._away():
                self.approvals.spend()
                result = await execute(allowed)
        else:
            self._engine.switches.require_off(scopes.of_tool(tool))
        decision = await self.decide(self.step("tool_result", result.content, tool=tool, untrusted=untrusted))
        if kept is None and decision.outcome == "hold":
            # The result is kept before the wait, so that a client which gives up and retries does not run the tool
            # again.
            self._held_results.keep(key, self.run.id, result)
            kept = result
        decision = await self._after_waiting(decision, patience)
        # A denial that has nothing to do with the approval, such as a kill switch, leaves the result waiting.
        if kept is not None and (decision.outcome == "allow" or (decision.outcome == "deny" and decision.approval_id)):
            self._held_results.forget(key)
        return ToolResult(decision.require_allowed(), result.envelope)

    async def send_to_tool(self, tool: str, args: Any, patience: Patience) -> Any:
        """Decide data for a tool that is already running, as a call that has no result. A refusal is raised."""
        decision = await self.decide(self.step("tool_call", args, tool=tool))
        allowed = (await self._after_waiting(decision, patience)).require_allowed()
        self.approvals.spend()
        return allowed

    async def _after_waiting(self, decision: Decision, patience: Patience | None) -> Decision:
        if decision.outcome != "hold" or decision.approval_id is None or patience is None or patience.left_s <= 0:
            return decision
        if patience.asks_user and await self.user_may_decide(decision.approval_id):
            return decision
        started, keep_alive = monotonic(), partial(patience.keep_alive, decision.approval_id)
        decision = await self.await_approval(decision, patience.left_s, keep_alive)
        patience.left_s -= monotonic() - started
        return decision

    async def complete(self, prompt: Prompt, agent: str, timeout_s: float) -> Completion:
        """Ask the model for one of the mesh's own agents."""
        return await self._models.complete(prompt, agent, self.run, timeout_s)

    async def relay(self, prompt: Prompt, request: Request) -> Completion:
        """Have `request` forward a client's call to a provider, under the kill switches and the budgets."""
        self.approvals.spend()
        return await self._models.relay(prompt, request, self.agent, self.run, self._away())

    @property
    def output_limit(self) -> int | None:
        """The limit to add to a model call that has none, so that a budget can reserve the most that it takes."""
        return self._models.output_limit(self.run)

    @asynccontextmanager
    async def _away(self) -> AsyncIterator[None]:
        """Let other servers write to the run during slow work, which a kill switch cancels."""
        async with self._runs.away(self.run), self.guard(self.agent):
            yield
