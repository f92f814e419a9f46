"""Runs one turn of one agent, and applies the agent's queue limit, deadline and fallback."""

import asyncio
import logging
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any

import msgspec
from opentelemetry.trace import SpanKind

from genie_mesh.agents.bus import describe
from genie_mesh.agents.context import Facilities, Turn, less_reserve
from genie_mesh.agents.handler import Handler
from genie_mesh.agents.loading import Agent
from genie_mesh.agents.mesh_run import Fault, Hop, MeshRun, Parked
from genie_mesh.agents.turn_replay import Done, Replay
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import GenieError, Held, InvalidInput, OutOfTime, OverLimit, UpstreamFailed
from genie_mesh.core.llm.types import LlmUnavailable
from genie_mesh.core.message import USER, Message
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import TraceContext

log = logging.getLogger(__name__)


class Runtime:
    def __init__(self, facilities: Facilities, clock: Clock) -> None:
        self.handled: Signal[Hop] = Signal()
        self._facilities = facilities
        self._clock = clock

    async def take_turn(
        self, agent: Agent, run: MeshRun, received: Sequence[Message], done: Sequence[Done] = ()
    ) -> None:
        """Run one turn of an agent. When a held turn resumes, `done` lists what it had done before the hold."""
        causes = [_trace_of(message) for message in received]
        links = [cause for cause in causes if cause] if len(causes) > 1 else ()
        with self._facilities.tracer.span(
            SpanName.HANDLE, kind=SpanKind.CONSUMER, parent=causes[-1], links=links
        ) as span:
            if span.recording:
                span.set({**describe(received[-1]), Attr.AGENT_ID: agent.id})
            replay, arrived = Replay(done), list(received)
            try:
                if received[0].sender == USER:
                    read = partial(self._facilities.bus.read_question, run, received[0])
                    encoded = await replay.once("admit", None, bytes, read)
                    received = (msgspec.structs.replace(received[0], encoded=encoded),)
                hop = Hop(
                    run=run.state,
                    index=run.state.summary.hops,
                    agent_id=agent.id,
                    received=received,
                    sent=[],
                    trace=span.context,
                    started_at=self._clock(),
                )
                run.state.summary.hops += 1
                async with agent.mailbox.turn(run.caller.key):
                    await self._handle(agent, run, hop, replay)
                if hop.error:
                    span.set({Attr.ERROR_TYPE: hop.error})
            except Held as held:
                rule = held.rule or ""
                run.parked.append(Parked(agent.id, arrived, replay.done(), held.approval_id, rule, held.detail))
            except GenieError as error:
                span.fail(type(error).__name__)
                run.fail(error)

    async def _handle(self, agent: Agent, run: MeshRun, hop: Hop, replay: Replay) -> None:
        started = perf_counter()
        if agent.id not in run.agents:
            run.agents.append(agent.id)
        try:
            await self._serve(agent, run, hop, Turn(self._facilities, agent, run, hop, replay), replay)
        except Held:
            hop.held = True
            raise
        except asyncio.CancelledError:
            hop.error, hop.fault = "Cancelled", "outside"
            raise
        except Exception as error:
            raise self._record_error(error, hop) from None
        finally:
            hop.duration_s = perf_counter() - started
            run.trail.append(hop)
            self.handled.emit(hop)
            run.hopped.emit(hop)

    async def _serve(self, agent: Agent, run: MeshRun, hop: Hop, turn: Turn, replay: Replay) -> None:
        """Run the agent's handler, or its fallback if the agent cannot serve."""
        session, message = run.session, _joined_message(agent, hop.received)
        if agent.fallback is not None:
            hop.benched = replay.has("fallback") or (
                not replay.has("handle") and not run.state.experiment and session.benched(agent.id)
            )
        if not hop.benched:
            now = asyncio.get_running_loop().time()
            turn.deadline = now + min(agent.settings.timeout_s, less_reserve(run.deadline - now))
            try:
                async with session.guard(agent.id):
                    async with asyncio.timeout_at(turn.deadline):
                        result = await replay.once("handle", None, Any, partial(_call, agent.handler, message, turn))
                    await _forward(agent, turn, result)
                return
            except Exception as error:
                turn.require_not_held()
                if agent.fallback is None or run.failure or isinstance(error, (InvalidInput, OverLimit)):
                    raise
                self._record_error(error, hop)
        if agent.fallback is not None:
            hop.degraded = run.degraded = True
            turn.deadline = run.deadline
            async with session.guard(None):
                result = await replay.once("fallback", None, Any, partial(_call, agent.fallback, message, turn))
                await _forward(agent, turn, result)

    def _record_error(self, error: Exception, hop: Hop) -> GenieError:
        """Record the error on the hop, and return the error that the caller may see."""
        no_model = isinstance(error, LlmUnavailable) and not self._facilities.has_model
        if not no_model and hop.fault != "agent":
            hop.error, hop.fault = type(error).__name__, _fault(error)
        if isinstance(error, GenieError):
            return error
        log.error("agent %s failed", hop.agent_id, exc_info=error)
        if isinstance(error, TimeoutError):
            return OutOfTime(f"Agent {hop.agent_id} ran out of time.", rule="limits.agent_time")
        return UpstreamFailed(f"Agent {hop.agent_id} failed with {type(error).__name__}.", rule="agent.error")


def _fault(error: Exception) -> Fault:
    if isinstance(error, LlmUnavailable):
        return "provider"
    return "outside" if isinstance(error, GenieError) else "agent"


async def _call(handler: Handler, message: Message, turn: Turn) -> Any:
    result = await handler(message, turn)
    turn.require_not_held()
    return result


async def _forward(agent: Agent, turn: Turn, result: Any) -> None:
    if result is None:
        return
    to, topic = agent.settings.to, agent.settings.publishes
    if topic is not None:
        await turn.publish(topic, result)
    if to is not None or topic is None:
        await turn.send(to or USER, result)


def _joined_message(agent: Agent, received: Sequence[Message]) -> Message:
    if received[0].sender not in agent.settings.waits_for:
        return received[0]
    joined = {message.sender: msgspec.Raw(message.encoded) for message in received}
    return msgspec.structs.replace(received[-1], encoded=msgspec.json.encode(joined))


def _trace_of(message: Message) -> TraceContext | None:
    return TraceContext.parse(message.metadata.get("traceparent"), message.metadata.get("tracestate"))
