"""The history of runs."""

from typing import Annotated

from litestar import get, post
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter
from msgspec import Struct

from genie_mesh.app.api.call import After, Call, Limit, Note, Routes
from genie_mesh.app.api.lists import Ordered, Since, Until
from genie_mesh.app.api.roles import ANYONE, for_roles
from genie_mesh.app.api.run_details import RunDetail, RunDetails
from genie_mesh.core.errors import Denied
from genie_mesh.core.section import Fraction, Name
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Page
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Attributes, TraceContext, Tracer
from genie_mesh.core.times import parse_period
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.history.runs import Run, RunFilter
from genie_mesh.eval.judge.evals import Eval, EvalStore
from genie_mesh.governance.model.run import RunStatus

IdStart = Annotated[str | None, QueryParameter(description="A run's id, or the start of it.")]
Micros = Annotated[int | None, QueryParameter(ge=0, le=2**53)]


class Annotation(Struct):
    target: Name
    """What is scored: an agent of the run, or any other word, such as `answer`."""
    score: Fraction
    source: Name = "human"
    comment: Note | None = None


def routes(history: History, details: RunDetails, tracer: Tracer, evals: EvalStore, journal: Journal) -> Routes:
    @get("/v1/runs", opt=ANYONE)
    async def list_runs(
        request: Call,
        run_id: IdStart = None,
        owner: FromQuery[str | None] = None,
        waiting: FromQuery[bool | None] = None,
        agent_id: FromQuery[str | None] = None,
        provider: FromQuery[str | None] = None,
        model: FromQuery[str | None] = None,
        version: FromQuery[str | None] = None,
        workflow: FromQuery[str | None] = None,
        status: FromQuery[RunStatus | None] = None,
        trace_id: FromQuery[str | None] = None,
        since: Since = None,
        until: Until = None,
        min_cost_micros: Micros = None,
        max_cost_micros: Micros = None,
        limit: Limit = 100,
        after: After = None,
        order: Ordered = "desc",
    ) -> Page[Run]:
        """List runs, newest first. Auditors and operators see all runs, and other callers only their own."""
        start, end = parse_period(since, until)
        wanted = RunFilter(
            run_id=run_id,
            owner=owner,
            waiting=waiting,
            agent_id=agent_id,
            provider=provider,
            model=model,
            version=version,
            workflow=workflow,
            status=status,
            trace_id=trace_id,
            since=start,
            until=end,
            min_cost_micros=min_cost_micros,
            max_cost_micros=max_cost_micros,
        )
        return await history.search(wanted, request.caller, limit, after, order)

    @get("/v1/runs/{run_id:str}", opt=ANYONE)
    async def read_run(request: Call, run_id: FromPath[str]) -> RunDetail:
        """Get one run with its hops, cost and verdicts."""
        return await details.read(run_id, request.caller)

    @post("/v1/runs/{run_id:str}/annotations", opt=for_roles("user", "agent", "operator"))
    async def annotate(request: Call, run_id: FromPath[str], data: JSONBody[Annotation]) -> Eval:
        """Score a run that you own, or any run if you are an operator. The score is also a `quality:TARGET` span."""
        caller = request.caller
        run = await history.read(run_id, caller)
        if caller.subject != run.owner and not caller.has_any(frozenset(["operator"])):
            raise Denied("Only a run's owner or an operator annotates it.", rule="access.run")
        target, source = request.mask(data.target), request.mask(data.source)
        attributes: Attributes = {Attr.RUN_ID: run_id, Attr.SCORE: data.score, Attr.SCORE_SOURCE: source}
        with tracer.span(SpanName.QUALITY + target, attributes, parent=TraceContext(run.trace_id, run.span_id)):
            annotation = evals.add(
                run_id=run_id,
                trace_id=run.trace_id,
                span_id=run.span_id,
                agent_id=data.target if data.target in run.agents else None,
                score=data.score,
                critique=request.masked(data.comment) or "",
                source=source,
                target=target,
                author=caller.subject,
            )
        await journal.durable()
        return annotation

    return [list_runs, read_run, annotate]
