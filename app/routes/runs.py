"""The history of runs."""

from datetime import datetime
from typing import Annotated

from litestar import get, post
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter
from msgspec import Struct
from msgspec.structs import asdict

from genie_mesh.app.http.auth import ANYONE, for_roles
from genie_mesh.app.http.call import After, Call, Limit, Note
from genie_mesh.core.errors import Denied
from genie_mesh.core.page import Page
from genie_mesh.core.section import Fraction, Name
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Attributes, TraceContext
from genie_mesh.eval.history.edges import Edge, chain_holds
from genie_mesh.eval.history.runs import Run, RunFilter
from genie_mesh.eval.judge.store import Eval
from genie_mesh.governance.gate.run import RunStatus

Micros = Annotated[int | None, QueryParameter(ge=0, le=2**53)]


class RunDetail(Run):
    hops: list[Edge]
    """With each decision of the gate under `checks`."""
    chain_ok: bool
    """The hops' hashes link up to `last_edge_hash`."""
    verdicts: list[Eval]
    answer: str | None
    """For the owner of a run that was held and has gone on."""


class Annotation(Struct):
    target: Name
    """What is scored: an agent of the run, or any other word, such as `answer`."""
    score: Fraction
    source: Name = "human"
    comment: Note | None = None


@get("/v1/runs", opt=ANYONE)
async def list_runs(
    request: Call,
    agent_id: FromQuery[str | None] = None,
    provider: FromQuery[str | None] = None,
    workflow: FromQuery[str | None] = None,
    status: FromQuery[RunStatus | None] = None,
    trace_id: FromQuery[str | None] = None,
    since: FromQuery[datetime | None] = None,
    until: FromQuery[datetime | None] = None,
    min_cost_micros: Micros = None,
    max_cost_micros: Micros = None,
    limit: Limit = 100,
    after: After = None,
) -> Page[Run]:
    """Runs, newest first: your own, or all if you read all."""
    wanted = RunFilter(
        owner=None if request.caller.reads_all else request.caller.subject,
        agent_id=agent_id,
        provider=provider,
        workflow=workflow,
        status=status,
        trace_id=trace_id,
        since=since,
        until=until,
        min_cost_micros=min_cost_micros,
        max_cost_micros=max_cost_micros,
    )
    return await request.services.history.search(wanted, limit, after)


@get("/v1/runs/{run_id:str}", opt=ANYONE)
async def read_run(request: Call, run_id: FromPath[str]) -> RunDetail:
    """One run with its hops, cost and verdicts."""
    return await run_detail(request, run_id)


async def run_detail(call: Call, run_id: str) -> RunDetail:
    services = call.services
    run = await services.history.read(run_id, call.caller)
    edges = await services.history.edges.of_run(run_id)
    # Hops that came in after the record was read are left for the next look.
    edges = edges[: next((place for place, edge in enumerate(edges, 1) if edge.hash == run.last_edge_hash), len(edges))]
    held = await services.held_runs.find(run_id) if call.caller.is_or_admin(run.owner) else None
    return RunDetail(
        **asdict(run),
        hops=sorted(edges, key=lambda edge: edge.hop_index),
        chain_ok=chain_holds(edges, run.last_edge_hash),
        verdicts=(await services.evals.search(1000, None, run_id=run_id)).items,
        answer=held.answer if held else None,
    )


@post("/v1/runs/{run_id:str}/annotations", opt=for_roles("user", "agent", "operator"))
async def annotate(request: Call, run_id: FromPath[str], data: JSONBody[Annotation]) -> Eval:
    """Score a run of your own, or any if you are an operator. It also becomes a `quality:TARGET` span of its trace."""
    services, caller = request.services, request.caller
    run = await services.history.read(run_id, caller)
    if caller.subject != run.owner and not caller.has_any(frozenset(["operator"])):
        raise Denied("Only a run's owner or an operator annotates it.", rule="access.run")
    target, source = services.mask(data.target), services.mask(data.source)
    attributes: Attributes = {Attr.RUN_ID: run_id, Attr.SCORE: data.score, Attr.SCORE_SOURCE: source}
    with services.tracer.span(SpanName.QUALITY + target, attributes, parent=TraceContext(run.trace_id, run.span_id)):
        annotation = services.evals.add(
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
    await services.journal.durable()
    return annotation


ROUTES = (list_runs, read_run, annotate)
