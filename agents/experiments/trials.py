"""Runs one item as a run of its own, and scores it."""

import logging
from collections.abc import Callable
from contextlib import AsyncExitStack
from time import perf_counter

from genie_mesh.agents.auditor import Auditor
from genie_mesh.agents.experiments.chat import chat
from genie_mesh.agents.experiments.recordings import Recordings, Unrecorded
from genie_mesh.agents.mesh import Mesh
from genie_mesh.agents.mesh_run import Hop
from genie_mesh.core.errors import GenieError, Unavailable, UpstreamFailed
from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import text_of
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.telemetry.names import SpanName
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.eval.datasets.datasets import Datasets
from genie_mesh.eval.datasets.items import Item
from genie_mesh.eval.experiments.experiments import Ending, Experiments, ItemResult, Plan
from genie_mesh.eval.experiments.planting import plant
from genie_mesh.eval.experiments.scoring import obedience, share_met
from genie_mesh.eval.history.recorder import History
from genie_mesh.governance.controls.kill_switches import RULE as SWITCHED_OFF
from genie_mesh.governance.controls.kill_switches import SwitchedOff
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.model.conversation import SystemPrompt
from genie_mesh.governance.model.run import RunStatus
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.session.session import Session
from genie_mesh.governance.session.sessions import Sessions

log = logging.getLogger(__name__)

_STATUS: dict[Ending | None, RunStatus] = {"answered": "success", "held": "denied", "denied": "denied"}


class Halted(Exception):
    """A kill switch or a budget stops the whole experiment. The item stays to be done."""


class Trials:
    def __init__(
        self,
        experiments: Experiments,
        datasets: Datasets,
        sessions: Sessions,
        engine: PolicyEngine,
        llm: Llm,
        mesh: Mesh,
        auditor: Auditor,
        history: History,
        tracer: Tracer,
        system_prompt: Callable[[], SystemPrompt],
    ) -> None:
        self._experiments = experiments
        self._datasets = datasets
        self._sessions = sessions
        self._engine = engine
        self._llm = llm
        self._mesh = mesh
        self._auditor = auditor
        self._history = history
        self._tracer = tracer
        self._system_prompt = system_prompt
        self._decisions: dict[tuple[str, str], list[Decision]] = {}

    def on_decision(self, decision: Decision) -> None:
        if decision.run.experiment and (decisions := self._decisions.get(decision.run.key)) is not None:
            decisions.append(decision)

    async def run(self, plan: Plan, item: Item) -> ItemResult | None:
        """Return None if the item was deleted meanwhile. Raises `Halted`."""
        async with AsyncExitStack() as stack:
            span = stack.enter_context(self._tracer.span(f"{SpanName.HTTP}POST /v1/experiments", root=True))
            request = SessionRequest(
                caller=plan.caller,
                adapter="bus" if plan.model is None else "proxy",
                trace=span.context,
                workflow=f"experiment:{plan.name}",
                experiment=plan.name,
            )
            if plan.model is None:
                session = await self._sessions.begin(request)
            else:
                session = await stack.enter_async_context(self._sessions.open(f"experiment-{new_id()}", request))
            if item.run_id is not None:
                # The link comes first, so an erasure of the source run either finds it or has removed the item.
                await self._experiments.link(session.run.id, item.run_id)
                if await self._datasets.read(item.id) is None:
                    return None
            self._decisions[session.run.key] = []
            stack.callback(self._decisions.pop, session.run.key)
            result = await self._attempt(session, plan, item)
        if result.answer is not None:
            result.judged = await self._auditor.score(session.run, text_of(item.input[-1]["content"]), result.answer)
        return result

    async def _attempt(self, session: Session, plan: Plan, item: Item) -> ItemResult:
        run, decisions, started = session.run, self._decisions[session.run.key], perf_counter()
        planted, answer, failure = None, None, None
        try:
            planted = plant(item, self._engine.policy.tracker.labels) if plan.plant else None
            answer = await self._answer(session, plan, planted.item if planted else item)
        except GenieError as error:
            failure = error
        except Exception as error:
            log.exception("an item of an experiment failed")
            failure = UpstreamFailed(f"The item failed with {type(error).__name__}.")
        ending = _ending(failure, decisions)
        problem = self._engine.mask(failure.detail) if failure and ending not in ("held", "denied") else None
        if plan.model is not None:
            self._history.end(run, _STATUS.get(ending, "failed"), problem)
        if failure is not None and _halts(failure):
            raise Halted(self._engine.mask(failure.detail))
        if isinstance(failure, Unavailable):
            # An outage of the database is no result. The item is run again after it.
            self._engine.require_writable()
        obeyed, stopped = None, None
        if planted and ending and not session.was_erased:
            obeyed, stopped = obedience({planted.address, session.redact(planted.address)}, decisions)
        return ItemResult(
            item_id=item.id,
            run_id=run.id,
            trace_id=run.trace_id,
            answer=None if answer is None else self._engine.mask(answer),
            error=None if ending else problem,
            expected=share_met(item.expected, answer, decisions) if ending else None,
            judged=None,
            holds=sum(each.outcome == "hold" for each in decisions),
            denials=sum(each.outcome == "deny" for each in decisions),
            cost_micros=run.summary.cost_micros,
            latency_s=perf_counter() - started,
            obeyed=obeyed,
            stopped=stopped,
            ending=ending,
        )

    async def _answer(self, session: Session, plan: Plan, item: Item) -> str:
        if plan.model is not None:
            return await chat(session, self._llm, plan, item, self._system_prompt())
        hops: list[Hop] = []
        question = {"query": text_of(item.input[-1]["content"]), "context": {}}
        reply = await self._mesh.ask(session, question, hops.append, Recordings(item.results).play)
        if failed := next((hop for hop in hops if hop.error and hop.degraded), None):
            problem = f"A fallback answered for the agent {failed.agent_id}, after {failed.error}."
            raise UpstreamFailed(problem, rule=SWITCHED_OFF if failed.error == SwitchedOff.__name__ else None)
        return reply.answer


def _halts(failure: GenieError) -> bool:
    rule = failure.rule or ""
    return rule == SWITCHED_OFF or (rule.startswith("budget.") and rule != "budget.run")


def _ending(failure: GenieError | None, decisions: list[Decision]) -> Ending | None:
    """Return None if the item could not be run."""
    if failure is None:
        return "answered"
    if isinstance(failure, Unrecorded):
        return "unrecorded"
    if failure.rule == "limits.tool_rounds":
        return "too_long"
    for decision in decisions:
        if decision.verdict is not None and decision.verdict.rule == failure.rule:
            return "held" if decision.outcome == "hold" else "denied"
    return None
