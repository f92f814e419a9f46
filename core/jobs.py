"""Runs recurring jobs by the injected clock."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import wraps

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Unavailable

log = logging.getLogger(__name__)

Job = Callable[[], Awaitable[object]]

_LOOK_EVERY_S = 0.25
_AFTER_AN_OUTAGE_S = 10


class Jobs:
    """Runs each job at start and then at its interval. One that fails is logged and tried at its next turn."""

    def __init__(self, clock: Clock, leads: Callable[[], Awaitable[bool]]) -> None:
        self._clock = clock
        self._leads = leads
        self._jobs: list[tuple[float, Job]] = []

    def every(self, interval_s: float, job: Job) -> None:
        self._jobs.append((interval_s, job))

    def once_every(self, interval_s: float, job: Job) -> None:
        """Schedule a job that only one of the servers on a database runs."""

        @wraps(job)
        async def if_leading() -> None:
            if await self._leads():
                await job()

        self.every(interval_s, if_leading)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(self._repeat(*job)) for job in self._jobs]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _repeat(self, interval_s: float, job: Job) -> None:
        while True:
            due = self._clock() + interval_s
            try:
                await job()
            except Unavailable:
                # The journal has already logged the outage. A rare job retries soon, and does not wait out its whole
                # interval.
                due = min(due, self._clock() + _AFTER_AN_OUTAGE_S)
            except Exception:
                log.exception("the job %s failed", getattr(job, "__qualname__", job))
            await asyncio.sleep(min(interval_s, _LOOK_EVERY_S))
            while self._clock() < due:  # noqa: ASYNC110 - the clock may jump
                await asyncio.sleep(_LOOK_EVERY_S)
