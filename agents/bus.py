"""Addressed delivery, topic fan-out and fan-in. Nothing reaches an agent without passing the gate."""

from collections.abc import Callable, Sequence
from types import MappingProxyType
from typing import Any

import msgspec
from opentelemetry.trace import SpanKind

from genie_mesh.agents.mesh_run import Hop, MeshRun
from genie_mesh.agents.settings import MeshSettings
from genie_mesh.core.errors import GenieError, Held, OverLimit
from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import as_text
from genie_mesh.core.message import USER, Message
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.controls.judging import Withheld
from genie_mesh.governance.controls.kill_switches import SwitchedOff
from genie_mesh.governance.model.step import Step

Deliver = Callable[[MeshRun, str, Sequence[Message]], None]


class Bus:
    def __init__(self, settings: MeshSettings, tracer: Tracer, deliver: Deliver) -> None:
        self.published: Signal[Message] = Signal()
        """Emits each message that the gate allowed, after redaction."""
        self._settings = settings
        self._tracer = tracer
        self._deliver = deliver
        self._subscribers: dict[str, tuple[str, ...]] = {}
        for name, agent in settings.agents.items():
            for topic in set(agent.subscribes):
                self._subscribers[topic] = (*self._subscribers.get(topic, ()), name)

    async def require_allowed(self, run: MeshRun, step: Step, hop: Hop | None = None) -> Any:
        """Return the step's redacted content. A policy denial ends the run, even if the agent catches it."""
        if run.failure is not None:
            raise run.failure
        try:
            decision = await run.session.decide(step)
            if hop is not None:
                hop.decisions.append(decision)
            return decision.require_allowed()
        except (Held, SwitchedOff, Withheld):
            raise
        except GenieError as error:
            run.fail(error)
            raise

    def ask(self, run: MeshRun, content: Any) -> None:
        """Deliver the question to the entry agent, whose turn begins with `read_question`."""
        entry = self._settings.entry
        self._route(run, self._stamp(run, new_id(), None, entry, None, content), (entry,))

    async def read_question(self, run: MeshRun, question: Message) -> bytes:
        """Decide the question, and return it as the entry agent may read it."""
        step = run.session.step("input", question.content, agent=self._settings.entry, id=question.id)
        message = msgspec.structs.replace(question, encoded=msgspec.json.encode(await self.require_allowed(run, step)))
        self.published.emit(message)
        return message.encoded

    async def publish(self, run: MeshRun, hop: Hop, content: Any, to: str | None, topic: str | None) -> Message:
        """Send to the agent `to`, or else to the subscribers of `topic`."""
        receivers = self._receivers(to, topic)
        step = run.session.step(
            "output" if to == USER else "message", content, agent=hop.agent_id, to=receivers, by_fallback=hop.degraded
        )
        allowed = await self.require_allowed(run, step, hop)
        message = self._stamp(run, step.id, hop, to, topic, allowed)
        self.published.emit(message)
        if to == USER:
            run.reply(as_text(allowed))
        self._route(run, message, receivers)
        return message

    def _receivers(self, to: str | None, topic: str | None) -> tuple[str, ...]:
        if to is None:
            return self._subscribers.get(topic or "", ())
        if to == USER:
            return ()
        if to not in self._settings.agents:
            raise LookupError(f"no agent is named {to!r}")
        return (to,)

    def _stamp(
        self, run: MeshRun, message_id: str, hop: Hop | None, to: str | None, topic: str | None, content: Any
    ) -> Message:
        """Make the message that `hop` sends. If there is no hop, the user is the sender."""
        with self._tracer.span(SpanName.PUBLISH, kind=SpanKind.PRODUCER) as span:
            message = Message(
                id=message_id,
                run_id=run.state.id,
                sender=hop.agent_id if hop else USER,
                to=to,
                topic=topic,
                encoded=msgspec.json.encode(content),
                metadata=MappingProxyType(span.context.headers()),
                causes=tuple([cause.id for cause in hop.received]) if hop else (),
                hop_index=hop.index if hop else None,
            )
            if span.recording:
                span.set(describe(message))
        return message

    def _route(self, run: MeshRun, message: Message, receivers: Sequence[str]) -> None:
        for receiver in receivers:
            run.hops += 1
            if run.hops > self._settings.max_hops:
                limit = self._settings.max_hops
                run.fail(OverLimit(f"The run passed mesh.max_hops, which is {limit}.", rule="limits.hops"))
                return
            awaited = self._settings.agents[receiver].waits_for
            if message.sender not in awaited:
                self._deliver(run, receiver, (message,))
            elif complete := _gather(run.gathered.setdefault(receiver, []), message, awaited):
                self._deliver(run, receiver, complete)


def _gather(waiting: list[Message], message: Message, awaited: Sequence[str]) -> list[Message] | None:
    """Take the oldest message of each awaited sender, once there is one of each."""
    waiting.append(message)
    oldest = {held.sender: held for held in reversed(waiting)}
    if len(oldest) < len(set(awaited)):
        return None
    waiting[:] = [held for held in waiting if held is not oldest[held.sender]]
    return [oldest[sender] for sender in dict.fromkeys(awaited)]


def describe(message: Message) -> dict[str, str | None]:
    """Return the span attributes that describe a message."""
    return {
        Attr.RUN_ID: message.run_id,
        Attr.MSG_ID: message.id,
        Attr.MSG_FROM: message.sender,
        Attr.MSG_TO: message.to or message.topic,
        Attr.MSG_TYPE: message.type,
    }
