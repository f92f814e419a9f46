"""Asking the mesh."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from functools import partial
from typing import Annotated, Any

import msgspec
from litestar import get, post
from litestar.params import FromPath, JSONBody
from litestar.response import Stream
from msgspec import Meta, Struct

from genie_mesh.agents.held_runs import HeldRuns
from genie_mesh.agents.mesh import Mesh
from genie_mesh.agents.mesh_run import Hop
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.problems import problem_of
from genie_mesh.app.api.roles import for_roles
from genie_mesh.core.errors import InvalidInput, NotFound
from genie_mesh.core.section import Name, RunId
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.session.session import Session
from genie_mesh.governance.session.sessions import Sessions


class Question(Struct):
    query: Annotated[str, Meta(min_length=1)]
    context: dict[str, Any] | None = None
    """Facts for the agents, such as `holdings`."""
    workflow: Name | None = None
    parent_run_id: RunId | None = None
    """Makes this a sub-run, which spends its parent's budget too."""


class Answer(Struct):
    answer: str
    run_id: str
    trace_id: str
    degraded: bool
    """True when a fallback served in place of an agent or the model."""
    agents: list[str]
    ai_disclosure: str


def routes(held_runs: HeldRuns, engine: PolicyEngine, sessions: Sessions, mesh: Mesh) -> Routes:
    @post("/v1/ask", opt=for_roles("user"), status_code=200)
    async def ask(request: Call, data: JSONBody[Question]) -> Answer:
        """Send a question to the server's agents and get their answer. The status is 202 if a step is held."""
        return await request.while_connected(_answer(await _open_run(request, data), data))

    @post("/v1/ask/stream", opt=for_roles("user"), status_code=200, media_type="text/event-stream")
    async def ask_stream(request: Call, data: JSONBody[Question]) -> Stream:
        """Ask a question and get server-sent events: `trace`, a `hop` for each turn, then `answer` or `error`."""
        session = await _open_run(request, data)
        events = _events(session.run, partial(_answer, session, data))
        return Stream(events, media_type="text/event-stream", headers={"Cache-Control": "no-store"})

    @get("/v1/runs/{run_id:str}/answer", opt=for_roles("user"))
    async def held_answer(request: Call, run_id: FromPath[str]) -> Answer:
        """Get the answer of a run that was held. The status is 202 until it is ready. It is kept for a day."""
        held = await held_runs.find(run_id)
        if held is None or not request.caller.is_or_admin(held.header.owner):
            raise NotFound("You have no held run of that id.")
        answer = held.require_answer()
        disclosure = engine.policy.constitution.disclosure
        return Answer(answer, run_id, held.header.trace_id, held.degraded, held.agents, disclosure)

    async def _open_run(call: Call, question: Question) -> Session:
        if question.query.isspace():
            raise InvalidInput("query: expected a question, got only white space.")
        return await sessions.begin(
            SessionRequest(
                caller=call.caller,
                adapter="bus",
                trace=call.span.context,
                workflow=question.workflow,
                version=call.genie_header("Version", Name),
                parent_run_id=question.parent_run_id,
                end_user=call.named_user(),
            )
        )

    async def _answer(session: Session, question: Question, on_hop: Callable[[Hop], None] | None = None) -> Answer:
        content = {"query": question.query, "context": question.context or {}}
        reply = await mesh.ask(session, content, on_hop)
        disclosure = engine.policy.constitution.disclosure
        return Answer(reply.answer, session.run.id, session.run.trace_id, reply.degraded, reply.agents, disclosure)

    return [ask, ask_stream, held_answer]


async def _events(
    run: RunState, answer: Callable[[Callable[[Hop], None]], Coroutine[Any, Any, Answer]]
) -> AsyncIterator[bytes]:
    hops: asyncio.Queue[Hop | None] = asyncio.Queue()
    answering = asyncio.create_task(answer(hops.put_nowait))
    answering.add_done_callback(lambda _: hops.put_nowait(None))
    try:
        yield _event("trace", {"run_id": run.id, "trace_id": run.trace_id})
        while hop := await hops.get():
            yield _event("hop", _summary(hop))
        try:
            last = _event("answer", answering.result())
        except Exception as error:
            last = _event("error", problem_of(error))
        yield last
    finally:
        answering.cancel()


def _summary(hop: Hop) -> dict[str, Any]:
    return {
        "agent": hop.agent_id,
        "from": [message.sender for message in hop.received],
        "to": [message.to or message.topic for message in hop.sent],
        "span_id": hop.trace.span_id,
        "duration_ms": round(hop.duration_s * 1000, 3),
        "degraded": hop.degraded,
        "error": hop.error,
    }


def _event(name: str, data: object) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), msgspec.json.encode(data))
