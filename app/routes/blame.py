"""Edges from hosts, the completion of runs, and blame."""

from collections import defaultdict
from typing import Annotated, Any, Literal

import msgspec
from litestar import Response, get, post
from litestar.params import FromPath, JSONBody
from msgspec import Meta, Struct

from genie_mesh.app.http.auth import ANYONE, OPERATORS, READERS, for_roles
from genie_mesh.app.http.call import Call
from genie_mesh.core.errors import Conflict, Denied, InvalidInput, OverLimit
from genie_mesh.core.page import Page
from genie_mesh.core.section import CountOrZero, Fraction, Name, RunId
from genie_mesh.eval.blame.analysis import Blame
from genie_mesh.eval.blame.settings import GateMode
from genie_mesh.eval.blame.store import Health, workflow_health
from genie_mesh.eval.history.edges import MAX_HOPS, Edge
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.gate.open_runs import is_on_bus
from genie_mesh.governance.gate.run import RunState

HopIndex = Annotated[int, Meta(ge=0, le=100_000)]
_MAX_RUNS_A_REQUEST = 100
_MAX_ERROR_CHARS = 500


class PostedEdge(Struct):
    run_id: RunId
    hop_index: HopIndex
    agent: Name | None = None
    from_agent: Name | None = None
    to_agent: Name | None = None
    """Without `agent`, this is the one that acted."""
    causes: Annotated[list[HopIndex], Meta(max_length=100)] | None = None
    confidence_in: Fraction | None = None
    confidence_out: Fraction | None = None
    intent_delta: Annotated[float, Meta(ge=-1, le=1)] | None = None
    influence_score: Fraction | None = None
    tokens: CountOrZero | None = None
    cost_micros: CountOrZero | None = None
    latency_ms: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    input_preview: Any = None
    output_preview: Any = None
    error: str | None = None
    workflow: Name | None = None

    def __post_init__(self) -> None:
        if self.agent is None and self.to_agent is None:
            raise ValueError("an edge needs `agent`, or `from_agent` and `to_agent`")


class Completion(Struct):
    status: Literal["success", "failed"]
    error_summary: str | None = None
    confidence_accept_level: Fraction | None = None
    confidence_gate_mode: GateMode | None = None


class RootCause(Struct):
    agent: Name


@post("/v1/edges", opt=for_roles("agent"), status_code=202)
async def post_edges(request: Call, data: JSONBody[PostedEdge | list[PostedEdge]]) -> dict[str, int]:
    """One edge or an array, in any order. A hop that a run has already is ignored."""
    services, by_run = request.services, defaultdict(list)
    services.switches.require_off(scopes.GLOBAL)
    for posted in data if isinstance(data, list) else [data]:
        by_run[posted.run_id].append(posted)
    if len(by_run) > _MAX_RUNS_A_REQUEST:
        raise InvalidInput(f"One request may hold edges of {_MAX_RUNS_A_REQUEST} runs.", rule="limits.edges")
    accepted = 0
    for run_id, edges in by_run.items():
        workflow = next((edge.workflow for edge in edges if edge.workflow), None)
        async with services.runs.writing(run_id, request.caller, "edges", request.span.context, workflow) as run:
            added = _add(request, run, edges)
            if added and run.summary.status in ("success", "failed"):
                await services.blamer.on_late_edges(run_id)
        accepted += added
    return {"accepted": accepted, "ignored": sum(map(len, by_run.values())) - accepted}


def _add(call: Call, run: RunState, posted: list[PostedEdge]) -> int:
    history, summary = call.services.history, run.summary
    have = int.from_bytes(summary.posted, "little")
    fresh = list({edge.hop_index: edge for edge in reversed(posted) if not have >> edge.hop_index & 1}.values())[::-1]
    if summary.edges + len(fresh) > MAX_HOPS:
        raise OverLimit(f"A run may have {MAX_HOPS} hops.", rule="limits.hops")
    edges = []
    for edge in fresh:
        have |= 1 << edge.hop_index
        kept = {name: getattr(edge, name) for name in Edge.__struct_fields__ if name in edge.__struct_fields__}
        kept |= {name: history.edges.preview(kept[name]) for name in ("input_preview", "output_preview", "error")}
        receivers = [edge.to_agent] if edge.agent and edge.to_agent not in (None, edge.agent) else []
        edges.append(
            msgspec.convert(kept | {"agent": edge.agent or edge.to_agent, "to": receivers, "posted": True}, Edge)
        )
        if edge.cost_micros is not None:
            summary.cost_micros = min(2**62, (summary.cost_micros or 0) + edge.cost_micros)
    summary.posted, summary.hops = have.to_bytes((have.bit_length() + 7) // 8, "little"), summary.hops + len(edges)
    history.add(run, edges)
    return len(edges)


@post("/v1/runs/{run_id:str}/complete", opt=for_roles("agent", "user"), status_code=202)
async def complete_run(request: Call, run_id: FromPath[str], data: JSONBody[Completion]) -> dict[str, str]:
    """Say how a run ended. The owner of an answered question may say so too, if the answer was wrong."""
    services, caller = request.services, request.caller
    error = (
        services.mask(data.error_summary[: _MAX_ERROR_CHARS + 200])[:_MAX_ERROR_CHARS] if data.error_summary else None
    )

    def hand_in() -> None:
        services.blamer.schedule(run_id, data.status, error, data.confidence_accept_level, data.confidence_gate_mode)
        services.audit.record(actor=caller.subject, action="run.complete", decision=data.status, run_id=run_id)

    if caller.has_any(frozenset(["agent"])) and not is_on_bus(run_id) and len(run_id) <= 500:
        async with services.runs.writing(run_id, caller, "edges", request.span.context) as run:
            services.history.end(run, data.status, error)
            hand_in()
    else:
        record = await services.history.read(run_id, caller)
        if not caller.is_or_admin(record.owner):
            raise Denied("Only a run's owner completes it.", rule="access.run")
        if record.status not in ("success", "failed"):
            raise Conflict(f"The run is {record.status}, so there is no answer to judge.")
        await services.history.restate(run_id, data.status, error)
        hand_in()
        await services.journal.durable()
    return {"run_id": run_id, "status": "pending"}


@get("/v1/runs/{run_id:str}/blame", opt=ANYONE)
async def read_blame(request: Call, run_id: FromPath[str]) -> Response[Blame | dict[str, str]]:
    """202 while it is pending. For a run that succeeded, the shares are attribution, not blame."""
    blame = await request.services.blamer.of(await request.services.history.read(run_id, request.caller))
    return Response(blame) if blame else Response({"run_id": run_id, "status": "pending"}, status_code=202)


@post("/v1/runs/{run_id:str}/blame/confirm", opt=OPERATORS, status_code=200)
async def confirm_root_cause(request: Call, run_id: FromPath[str], data: JSONBody[RootCause]) -> Blame:
    """Say which agent really was at fault. `genie ranker train` learns from these."""
    services = request.services
    blame = await services.blamer.confirm(await services.history.read(run_id, request.caller), data.agent)
    services.audit.record(
        actor=request.caller.subject, agent_id=data.agent, action="blame.confirm", decision="allow", run_id=run_id
    )
    await services.journal.durable()
    return blame


@get("/v1/workflows", opt=READERS)
async def list_workflows(request: Call) -> Page[Health]:
    """Each workflow's health over the latest 10,000 runs, worst first."""
    await request.services.journal.caught_up()
    return Page(await workflow_health(request.services.database))


ROUTES = (post_edges, complete_run, read_blame, confirm_root_cause, list_workflows)
