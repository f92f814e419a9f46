"""Lets the requests that are in flight together share a round trip."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from genie_mesh.core.errors import Unavailable

Q = TypeVar("Q")
A = TypeVar("A")


class Batches(Generic[Q, A]):
    """Sends questions in order, one batch at a time. `send` returns one answer for each question of a batch."""

    def __init__(self, send: Callable[[list[Q]], Awaitable[Sequence[A]]]) -> None:
        self._send = send
        self._waiting: list[tuple[Q, asyncio.Future[A]]] = []
        self._sender: asyncio.Task[None] | None = None

    def ask(self, question: Q) -> asyncio.Future[A]:
        """Queue a question, and return its future answer.

        The question is sent even if the caller is cancelled, so that no caller can interrupt a shared batch.
        """
        answer: asyncio.Future[A] = asyncio.get_running_loop().create_future()
        self._waiting.append((question, answer))
        self._sender = self._sender or asyncio.create_task(self._send_all(), name="batches")
        return answer

    def tell(self, question: Q) -> None:
        """Queue a question whose answer nobody needs."""
        self.ask(question).cancel()

    async def drained(self) -> None:
        if self._sender is not None:
            await asyncio.wait([self._sender])

    async def _send_all(self) -> None:
        try:
            while self._waiting:
                batch, self._waiting = self._waiting, []
                await self._answer(batch)
        finally:
            self._sender = None

    async def _answer(self, batch: list[tuple[Q, asyncio.Future[A]]]) -> None:
        try:
            results = await self._send([question for question, _ in batch])
        except Exception as error:
            for question, answer in batch:
                if len(batch) > 1 and not isinstance(error, Unavailable):
                    # A question that the database refuses must fail only the one who asked it.
                    await self._answer([(question, answer)])
                elif not answer.done():
                    answer.set_exception(error)
            return
        for (_, answer), result in zip(batch, results, strict=True):
            if not answer.done():
                answer.set_result(result)
