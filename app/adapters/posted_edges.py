"""Hops and outcomes that a host reports for runs of its own."""

from collections import defaultdict
from typing import Annotated, Any, Literal

import msgspec
from litestar import post
from litestar.params import FromPath, JSONBody
from msgspec import Meta, Struct
from msgspec.structs import replace

from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.core.errors import Conflict, Denied, InvalidInput, OverLimit
from genie_mesh.core.section import CountOrZero, Fraction, Name, RunId
from genie_mesh.core.storage.journal import Journal
from genie_mesh.eval.blame.blamer import Blamer
from genie_mesh.eval.blame.settings import GateMode
from genie_mesh.eval.history.edges import MAX_HOPS, Edge
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.history.runs import Run
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.run import is_on_bus
from genie_mesh.governance.session.session import Session
from genie_mesh.governance.session.sessions import Sessions

HopIndex = Annotated[int, Meta(ge=0, le=100_000)]


_MAX_RUNS_A_REQUEST = 100


_MAX_ERROR_CHARS = 500


class PostedEdge(Struct):
    run_id: RunId
    hop_index: HopIndex
    agent: Name | None = None
    from_agent: Name | None = None
    to_agent: Name | None = None
    """The agent that received the hop. If `agent` is absent, this is the agent that acted."""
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
    owner: Name | None = None
    """A member names the run's owner to let it read the previews."""

    def __post_init__(self) -> None:
        if self.agent is None and self.to_agent is None:
            raise ValueError("an edge needs `agent`, or `from_agent` and `to_agent`")


class Completion(Struct):
    status: Literal["success", "failed"]
    error_summary: str | None = None
    confidence_accept_level: Fraction | None = None
    confidence_gate_mode: GateMode | None = None
    provisional: bool = False
    """True for an outcome that lasts only until the run's next step.

    It counts only from the run's owner, and replaces no other outcome.
    """


def routes(sessions: Sessions, history: History, blamer: Blamer, audit: AuditLog, journal: Journal) -> Routes:
    @post("/v1/edges", opt=for_roles("agent"), status_code=202)
    async def post_edges(request: Call, data: JSONBody[PostedEdge | list[PostedEdge]]) -> dict[str, int]:
        """Records one hop of a run, or an array of hops in any order. A hop that the run already has is ignored."""
        by_run = defaultdict(list)
        reporter = request.session_request("edges")
        sessions.require_on(reporter)
        for posted in data if isinstance(data, list) else [data]:
            by_run[posted.run_id].append(posted)
        if len(by_run) > _MAX_RUNS_A_REQUEST:
            raise InvalidInput(f"One request may hold edges of {_MAX_RUNS_A_REQUEST} runs.", rule="limits.edges")
        accepted = 0
        for run_id, edges in by_run.items():
            workflow = next((edge.workflow for edge in edges if edge.workflow), None)
            owner = next((edge.owner for edge in edges if edge.owner), reporter.owner)
            async with sessions.open(run_id, replace(reporter, workflow=workflow, owner=owner)) as session:
                added = _add(history, session, edges)
                if added and session.run.summary.status in ("success", "failed"):
                    await blamer.on_late_edges(run_id)
            accepted += added
        return {"accepted": accepted, "ignored": sum(map(len, by_run.values())) - accepted}

    @post("/v1/runs/{run_id:str}/complete", opt=for_roles("agent", "user"), status_code=202)
    async def complete_run(request: Call, run_id: FromPath[str], data: JSONBody[Completion]) -> dict[str, str]:
        """Records how a run ended. The owner of an answered question can also use it to report a wrong answer."""
        caller = request.caller
        error = None
        if data.error_summary:
            # The margin keeps the cut from splitting a value that must be masked.
            error = request.mask(data.error_summary[: _MAX_ERROR_CHARS + 200])[:_MAX_ERROR_CHARS]

        def hand_in(*, blame: bool = True) -> None:
            if blame:
                blamer.schedule(run_id, data.status, error, data.confidence_accept_level, data.confidence_gate_mode)
            audit.record(actor=caller.subject, action="run.complete", decision=data.status, run_id=run_id)

        if caller.has_any(frozenset(["agent"])) and not is_on_bus(run_id) and len(run_id) <= 500:
            async with sessions.open(run_id, request.session_request("edges")) as session:
                # A provisional success needs no blame, unless that of an earlier block must be replaced.
                needs_blame = not data.provisional or session.run.summary.provisional
                if await _end(history, session, data, error):
                    hand_in(blame=needs_blame)
        else:
            _require_restatable(await history.read(run_id, caller), caller)
            await history.restate(run_id, data.status, error)
            hand_in()
            await journal.durable()
        return {"run_id": run_id, "status": "pending"}

    return [post_edges, complete_run]


def _require_restatable(run: Run, caller: Caller) -> None:
    if not caller.is_or_admin(run.owner):
        raise Denied("Only a run's owner completes it.", rule="access.run")
    if run.status not in ("success", "failed"):
        raise Conflict(f"The run is {run.status}, so there is no answer to judge.")


async def _end(history: History, session: Session, given: Completion, error: str | None) -> bool:
    """Record how the run ended. Return false if the outcome was provisional and did not count."""
    run = session.run
    if given.provisional:
        return run.owner == session.caller.subject and await history.end_provisionally(run, given.status, error)
    history.end(run, given.status, error)
    return True


def _add(history: History, session: Session, posted: list[PostedEdge]) -> int:
    run, summary = session.run, session.run.summary
    have = int.from_bytes(summary.posted, "little")
    # Of several edges with one index, the first counts.
    by_index = {edge.hop_index: edge for edge in reversed(posted) if not (have >> edge.hop_index) & 1}
    fresh = list(reversed(by_index.values()))
    if summary.edges + len(fresh) > MAX_HOPS:
        raise OverLimit(f"A run may have {MAX_HOPS} hops.", rule="limits.hops")
    edges = []
    for edge in fresh:
        have |= 1 << edge.hop_index
        kept = {name: getattr(edge, name) for name in Edge.__struct_fields__ if name in edge.__struct_fields__}
        kept |= {name: history.edges.preview(kept[name]) for name in ("input_preview", "output_preview", "error")}
        kept["private_to"] = session.caller.subject if session.isolated else None
        receivers = [edge.to_agent] if edge.agent and edge.to_agent not in (None, edge.agent) else []
        edges.append(
            msgspec.convert(kept | {"agent": edge.agent or edge.to_agent, "to": receivers, "posted": True}, Edge)
        )
        if edge.cost_micros is not None:
            summary.cost_micros = min(2**62, (summary.cost_micros or 0) + edge.cost_micros)
    summary.posted = have.to_bytes((have.bit_length() + 7) // 8, "little")
    summary.hops += len(edges)
    history.add(run, edges)
    return len(edges)
