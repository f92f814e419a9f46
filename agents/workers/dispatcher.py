"""The server's side of a remote turn: it sends the turn to a worker, and serves the calls that the worker makes."""

import asyncio
import contextvars
import dataclasses
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import msgspec
from nats.aio.msg import Msg

from genie_mesh.agents.context import Turn, less_reserve
from genie_mesh.agents.handler import Context
from genie_mesh.agents.loading import Agent
from genie_mesh.agents.workers.messages import (
    HEARTBEAT_S,
    PATIENCE_S,
    PICKUP_S,
    Call,
    Ended,
    Failure,
    Job,
    Outcome,
    Pending,
    Request,
    Response,
)
from genie_mesh.agents.workers.nats_connection import AWAY, RETRY_S, NatsConnection
from genie_mesh.agents.workers.work_queue import WorkQueue
from genie_mesh.core.errors import Conflict, TooLarge, Unavailable
from genie_mesh.core.ids import new_id
from genie_mesh.core.message import Message

log = logging.getLogger(__name__)
_MISSED_S = 3 * HEARTBEAT_S


class RemoteTurn:
    """Executes each of the worker's calls once, however often it is sent, and keeps the turn's outcome."""

    def __init__(self, context: Context) -> None:
        self.heard_at: float | None = None
        """When a worker last sent a message about this turn, on the event loop's clock."""
        self.outcome: Outcome | None = None
        self._context = context
        self._variables = contextvars.copy_context()
        self._by_request: dict[tuple[str, bytes, int], asyncio.Future[Response]] = {}
        self._by_position: dict[tuple[str, str, int], asyncio.Future[Response]] = {}
        self._errors: list[Exception] = []
        self._news = asyncio.Event()
        self._in_own_task: tuple[Call, asyncio.Future[Response]] | None = None
        self._beside: list[asyncio.Task[None]] = []

    async def serve(self, request: Request) -> Response:
        self.heard_at = asyncio.get_running_loop().time()
        if self.outcome is None and isinstance(request, Outcome):
            self.outcome = request
            self._news.set()
        if self.outcome is not None:
            return Ended()
        if not isinstance(request, Call):
            return Pending()
        try:
            answer = self._answer_to(request)
        except Conflict as error:
            return Outcome(request.turn, failure=Failure.of(error))
        await asyncio.wait([answer], timeout=HEARTBEAT_S)
        return answer.result() if answer.done() else Pending()

    async def attend(self, wait_s: float) -> None:
        """Wait for the worker's next call and execute it. Use the turn's own task, which a denial does not cancel."""
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await self._news.wait()
        self._news.clear()
        if self._in_own_task is not None:
            await self._perform(*self._in_own_task)
            self._in_own_task = None

    def error_of(self, failure: Failure) -> Exception:
        """Return the original exception if the handler only propagated one that the server raised."""
        return next((error for error in self._errors if Failure.of(error) == failure), None) or failure.rebuilt()

    def end(self) -> None:
        for task in self._beside:
            task.cancel()
        for answer in self._by_request.values():
            if not answer.done():
                answer.set_result(Ended())

    def _answer_to(self, call: Call) -> asyncio.Future[Response]:
        request, position = (call.act, call.arguments, call.occurrence), (call.act, call.target, call.position)
        if request in self._by_request:
            return self._by_request[request]
        if position in self._by_position:
            # A prompt may differ on a retry, as when it holds the time, but the model's reply must stay the same.
            if call.act == "complete":
                return self._by_position[position]
            raise Conflict(
                f"On a second worker the agent asked for `{call.act} {call.target}` differently, so it was not redone.",
                rule="mesh.replay",
            )
        loop = asyncio.get_running_loop()
        answer = self._by_request[request] = self._by_position[position] = loop.create_future()
        if self._in_own_task is None:
            self._in_own_task = (call, answer)
            self._news.set()
        else:  # The handler makes several calls at once.
            self._beside.append(loop.create_task(self._perform(call, answer), context=self._variables.copy()))
        return answer

    async def _perform(self, call: Call, answer: asyncio.Future[Response]) -> None:
        try:
            value = await getattr(self._context, call.act)(*msgspec.json.decode(call.arguments))
            outcome = Outcome(call.turn, msgspec.json.encode(value))
        except Exception as error:
            self._errors.append(error)
            outcome = Outcome(call.turn, failure=Failure.of(error))
        if not answer.done():
            answer.set_result(outcome)


class Dispatcher:
    def __init__(self, url: str) -> None:
        self._connection = NatsConnection(url)
        self._subject = f"genie.servers.{new_id()}"
        self._turns: dict[str, RemoteTurn] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._requests: msgspec.msgpack.Decoder[Request] = msgspec.msgpack.Decoder(Request)

    def remote(self, agent: Agent) -> Agent:
        """Return the agent with its handler moved to workers, or unchanged if it must run in the server."""
        if not agent.settings.for_workers:
            return agent
        queue = WorkQueue(self._connection, agent.id, agent.settings.timeout_s)
        return dataclasses.replace(agent, handler=partial(self._handle, queue))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self._connection.open((self._subject, self._receive)):
            yield
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _handle(self, queue: WorkQueue, message: Message, context: Context) -> Any:
        turn_id, turn = new_id(), RemoteTurn(context)
        portable = msgspec.structs.replace(message, metadata=dict(message.metadata))
        job = self._connection.encode(Job(turn_id, self._subject, portable))
        self._turns[turn_id] = turn
        offering = self._spawn(self._keep_offering(queue, turn_id, turn, job))
        try:
            outcome = await _outcome_of(turn, context)
        finally:
            del self._turns[turn_id]
            offering.cancel()
            turn.end()
            if turn.outcome is None:
                self._spawn(queue.withdraw(turn_id))
        if outcome.failure is not None:
            raise turn.error_of(outcome.failure)
        return msgspec.json.decode(outcome.value)

    async def _keep_offering(self, queue: WorkQueue, turn_id: str, turn: RemoteTurn, job: bytes) -> None:
        # The second condition is needed because the client's own timeouts can swallow a cancellation.
        while turn.outcome is None and turn_id in self._turns:
            if turn.heard_at is None or asyncio.get_running_loop().time() - turn.heard_at > _MISSED_S:
                with suppress(*AWAY):
                    await queue.offer(turn_id, job)
            await asyncio.sleep(RETRY_S)

    async def _receive(self, received: Msg) -> None:
        self._spawn(self._respond(received))

    async def _respond(self, received: Msg) -> None:
        try:
            request = self._requests.decode(received.data)
        except msgspec.DecodeError:
            log.warning("ignored a request that is not from a worker of this release")
            return
        turn = self._turns.get(request.turn)
        try:
            response = self._connection.encode(await turn.serve(request) if turn else Ended())
        except TooLarge as error:
            response = self._connection.encode(Outcome(request.turn, failure=Failure.of(error)))
        with suppress(*AWAY):  # The worker asks again.
            await self._connection.client.publish(received.reply, response)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


async def _outcome_of(turn: RemoteTurn, context: Context) -> Outcome:
    """Wait for the turn's outcome.

    A missing worker is reported before the turn's deadline, because a missed deadline counts against the agent.
    """
    now = asyncio.get_running_loop().time
    started = now()
    allowed_s = less_reserve(context.deadline - started) if isinstance(context, Turn) else float("inf")
    while turn.outcome is None:
        if turn.heard_at is None:
            left_s = started + min(PICKUP_S, allowed_s) - now()
        else:
            left_s = turn.heard_at + (_MISSED_S if now() - started > allowed_s else PATIENCE_S) - now()
        if left_s <= 0:
            raise Unavailable(
                f"No worker answers for agent {context.agent_id}. Are NATS and `genie worker` running?",
                rule="workers.unavailable",
            )
        await turn.attend(min(left_s, RETRY_S))
    return turn.outcome
