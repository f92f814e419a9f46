"""One agent's bounded queue."""

import asyncio

from genie_mesh.core.errors import Unavailable


class Mailbox:
    """`async with` waits for a turn, or refuses at once when the queue is full."""

    def __init__(self, agent_id: str, concurrency: int, size: int) -> None:
        self.depth = 0
        self._agent_id = agent_id
        self._size = size
        self._turns = asyncio.Semaphore(concurrency)

    async def __aenter__(self) -> None:
        if self.depth >= self._size and self._turns.locked():
            raise Unavailable(
                f"Agent {self._agent_id} is overloaded: its queue of {self._size} is full.",
                rule="limits.queue",
            )
        self.depth += 1
        try:
            await self._turns.acquire()
        finally:
            self.depth -= 1

    async def __aexit__(self, *_error: object) -> None:
        self._turns.release()
