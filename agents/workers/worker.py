"""The worker's side of a remote turn: it takes jobs and runs their handlers."""

import asyncio
import logging
import traceback
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any, cast

import msgspec
from nats.aio.msg import Msg
from nats.js.errors import NotFoundError

from genie_mesh.agents.loading import Agent
from genie_mesh.agents.workers.messages import (
    HEARTBEAT_S,
    PATIENCE_S,
    Act,
    Alive,
    Call,
    Ended,
    Failure,
    Job,
    Outcome,
    Request,
    Response,
)
from genie_mesh.agents.workers.nats_connection import AWAY, RETRY_S, NatsConnection
from genie_mesh.agents.workers.work_queue import WorkQueue
from genie_mesh.core.errors import GenieError
from genie_mesh.core.json_value import as_text

_RESPONSES: msgspec.msgpack.Decoder[Response] = msgspec.msgpack.Decoder(Response)
log = logging.getLogger(__name__)


class _RemoteContext:
    """The `Context` of a handler in a worker. Each call is a request to the server that owns the turn."""

    def __init__(self, connection: NatsConnection, agent_id: str, job: Job) -> None:
        self.agent_id = agent_id
        self.run_id = job.message.run_id
        self._connection = connection
        self._job = job
        self._made: Counter[tuple[Act, bytes | str]] = Counter()

    async def complete(self, instructions: str, content: Any) -> str:
        return cast(str, await self._call("complete", "", instructions, as_text(content)))

    async def call_tool(self, name: str, args: Mapping[str, Any] | None = None) -> Any:
        return await self._call("call_tool", str(name), name, dict(args or {}))

    async def send(self, to: str, content: Any) -> None:
        await self._call("send", str(to), to, content)

    async def publish(self, topic: str, content: Any) -> None:
        await self._call("publish", str(topic), topic, content)

    async def ask(self, request: Request) -> Response:
        """Send a request until the server answers. A server that stays silent is taken to have ended the turn."""
        encoded, now = self._connection.encode(request), asyncio.get_running_loop().time
        give_up_at = now() + PATIENCE_S
        while now() < give_up_at:
            try:
                reply = await self._connection.client.request(self._job.server, encoded, timeout=1)
                return _RESPONSES.decode(reply.data)
            except AWAY:
                await asyncio.sleep(RETRY_S)
        return Ended()

    async def _call(self, act: Act, target: str, *arguments: Any) -> Any:
        encoded = msgspec.json.encode(arguments)
        call = Call(self._job.turn, act, target, encoded, self._made[act, encoded], self._made[act, target])
        self._made.update([(act, encoded), (act, target)])
        while not isinstance(response := await self.ask(call), Outcome):
            if isinstance(response, Ended):
                raise asyncio.CancelledError
        if response.failure is not None:
            raise response.failure.rebuilt()
        return msgspec.json.decode(response.value)


class Worker:
    def __init__(self, url: str, agents: Sequence[Agent], on_ready: Callable[[], None]) -> None:
        self._connection = NatsConnection(url)
        self._agents = agents
        self._on_ready = on_ready
        self._unready = {agent.id for agent in agents}
        self._jobs: dict[str, set[asyncio.Task[None]]] = {agent.id: set() for agent in agents}

    async def work(self, stop: asyncio.Event, drain_s: float) -> None:
        """Take jobs until `stop`. Jobs that are unfinished `drain_s` later go to other workers."""
        async with self._connection.open():
            await asyncio.gather(*(self._serve(agent, stop) for agent in self._agents))
            log.info("draining")
            if jobs := [job for jobs in self._jobs.values() for job in jobs]:
                for unfinished in (await asyncio.wait(jobs, timeout=drain_s))[1]:
                    unfinished.cancel()

    async def _serve(self, agent: Agent, stop: asyncio.Event) -> None:
        queue, logged = WorkQueue(self._connection, agent.id, agent.settings.timeout_s), None
        while not stop.is_set():
            try:
                await self._pull(agent, queue, stop)
            except AWAY as error:
                if not isinstance(error, (ConnectionError, NotFoundError)) and logged is not type(error):
                    logged = type(error)
                    log.warning("no queue for %s, still trying (is JetStream on?): %s", agent.id, logged.__name__)
                await asyncio.sleep(RETRY_S)

    async def _pull(self, agent: Agent, queue: WorkQueue, stop: asyncio.Event) -> None:
        subscription, jobs = await queue.subscribe(), self._jobs[agent.id]
        if self._unready == {agent.id}:
            self._on_ready()
        self._unready.discard(agent.id)
        try:
            while not stop.is_set():
                if len(jobs) >= agent.settings.concurrency:
                    await asyncio.wait(jobs, timeout=HEARTBEAT_S, return_when=asyncio.FIRST_COMPLETED)
                    continue
                try:
                    [delivery] = await subscription.fetch(1, timeout=1)
                except TimeoutError:
                    await subscription.consumer_info()  # Raises if NATS has lost the queue.
                    continue
                job = asyncio.create_task(self._take(agent, delivery))
                jobs.add(job)
                job.add_done_callback(jobs.discard)
        finally:
            with suppress(*AWAY):
                await subscription.unsubscribe()

    async def _take(self, agent: Agent, delivery: Msg) -> None:
        try:
            job = msgspec.msgpack.decode(delivery.data, type=Job)
        except msgspec.DecodeError:
            log.warning("dropped a job for %s that is not from a server of this release", agent.id)
        else:
            log.info("run %s: turn of %s %s", job.message.run_id, agent.id, await self._attend(agent, job, delivery))
        with suppress(*AWAY):
            await delivery.ack()

    async def _attend(self, agent: Agent, job: Job, delivery: Msg) -> str:
        """Run the handler until it ends or the server cancels the turn, and report the outcome."""
        context = _RemoteContext(self._connection, agent.id, job)
        if isinstance(await context.ask(Alive(job.turn)), Ended):
            return "dropped"
        handling = asyncio.create_task(self._handle(agent, job, context))
        try:
            while not (await asyncio.wait([handling], timeout=HEARTBEAT_S))[0]:
                with suppress(*AWAY):
                    await delivery.in_progress()
                if isinstance(await context.ask(Alive(job.turn)), Ended) and not handling.done():
                    return "cancelled"
            return "cancelled" if handling.cancelled() else "done"
        finally:
            handling.cancel()

    async def _handle(self, agent: Agent, job: Job, context: _RemoteContext) -> None:
        message = msgspec.structs.replace(job.message, metadata=MappingProxyType(job.message.metadata))
        try:
            await context.ask(Outcome(job.turn, msgspec.json.encode(await agent.handler(message, context))))
        except Exception as error:
            if not isinstance(error, GenieError):
                # Log where the error happened, but not its text, which may hold content.
                frames = " > ".join(f"{at.filename}:{at.lineno}" for at in traceback.extract_tb(error.__traceback__))
                log.error(
                    "run %s: agent %s failed with %s at %s", context.run_id, agent.id, type(error).__name__, frames
                )
            await context.ask(Outcome(job.turn, failure=Failure.of(error)))
