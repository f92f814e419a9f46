"""The requests that this server is working on, so that their clients can cancel them."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from genie_mesh.app.adapters.mcp.handshake import SESSION_HEADER
from genie_mesh.app.api.call import Call
from genie_mesh.core.errors import Abandoned

T = TypeVar("T")


class InFlight:
    def __init__(self) -> None:
        self._tasks: dict[asyncio.Task[Any], tuple[str, str | None, object]] = {}

    async def run(self, call: Call, request_id: object, work: Coroutine[Any, Any, T]) -> T:
        """Await `work` until the client cancels it or goes away.

        The SDK cancels every await of a handler again and again. In a task of its own, the work can still save its run.
        """
        task = asyncio.create_task(work)
        self._tasks[task] = (call.caller.key, call.headers.get(SESSION_HEADER), request_id)
        task.add_done_callback(self._forget)
        try:
            await asyncio.wait([task, call.scope["state"]["gone"]], return_when=asyncio.FIRST_COMPLETED)
        finally:
            if not task.cancelling():
                task.cancel()
        if not task.done() or task.cancelled():
            raise Abandoned("The client cancelled the request.", rule="mcp.cancelled")
        return task.result()

    def cancel(self, call: Call, request_id: object) -> None:
        """Request ids are unique only within a session, so a client without one cancels by disconnecting."""
        if session := call.headers.get(SESSION_HEADER):
            for task, key in self._tasks.items():
                if key == (call.caller.key, session, request_id) and not task.cancelling():
                    task.cancel()

    async def finished(self) -> None:
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _forget(self, task: "asyncio.Task[Any]") -> None:
        del self._tasks[task]
