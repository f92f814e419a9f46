"""The client for synchronous code."""

import asyncio
import functools
import inspect
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, ParamSpec, Self, TypeVar

import httpx

from genie_mesh.agents.client.protocol import Answer, BaseClient, Kind, Request, ServerAway, Talk, Verdict

P = ParamSpec("P")
T = TypeVar("T")


class Client(BaseClient):
    """`url`, `token` and `team` default to `GENIE_URL`, `GENIE_TOKEN` and `GENIE_TEAM`.

    Only a token in several teams needs `team`. `wait_s` is how long a hold may wait for a person.
    """

    def _open(self) -> None:
        self._http = httpx.Client(**self._http_options)

    def ask(self, query: str, context: Mapping[str, Any] | None = None, *, wait_s: float = 0) -> Answer:
        return self._drive(self._ask(query, context, wait_s))

    def check(
        self, kind: Kind, content: Any, *, tool: str | None = None, to: str | None = None, wait_s: float = 0
    ) -> Verdict:
        """Return the verdict on a step without enforcing it. For a `tool_call`, `content` is the arguments."""
        return self._drive(self._check(kind, content, tool, to, wait_s))

    def input(self, content: T, *, wait_s: float = 0) -> T:
        """Check the user's words and return them redacted, or raise `Refused`."""
        allowed: T = self._drive(self._clear("input", content, None, wait_s))
        return allowed

    def output(self, content: T, *, wait_s: float = 0) -> T:
        """Check an answer and return it redacted, or raise `Refused`."""
        allowed: T = self._drive(self._clear("output", content, None, wait_s))
        return allowed

    def tool(self, name: str | None = None, *, wait_s: float = 0) -> Callable[[Callable[P, T]], Callable[P, T]]:
        """Puts a function's calls and results through the gate. What is redacted arrives as plain JSON values."""

        def decorate(function: Callable[P, T]) -> Callable[P, T]:
            if inspect.iscoroutinefunction(function):
                raise TypeError("An async function needs `AsyncClient.tool`.")
            tool = name or function.__name__

            @functools.wraps(function)
            def governed(*args: P.args, **kwargs: P.kwargs) -> T:
                bound = self._drive(self._clear_call(function, tool, args, kwargs, wait_s))
                result: T = self._drive(self._clear("tool_result", function(*bound.args, **bound.kwargs), tool, wait_s))
                return result

            return governed

        return decorate

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def _drive(self, talk: Talk[T]) -> T:
        reply: Any = None
        while True:
            try:
                wanted, reply = talk.send(reply), None
            except StopIteration as end:
                result: T = end.value
                return result
            if isinstance(wanted, Request):
                reply = self._send(wanted)
            elif callable(wanted):
                reply = wanted()
                if inspect.isawaitable(reply):
                    reply = _wait_for(reply)
            else:
                time.sleep(wanted)

    def _report(self, run_id: str, completion: Request) -> None:
        with self._reporting() as timeout_s:
            self._http.post(completion.path, content=completion.body, timeout=timeout_s).raise_for_status()

    def _send(self, request: Request) -> tuple[int, bytes]:
        try:
            response = self._http.request(request.method, request.path, content=request.body)
        except httpx.HTTPError as error:
            raise ServerAway(f"The server cannot be reached: {type(error).__name__}.") from error
        return response.status_code, response.content


def _wait_for(awaitable: Awaitable[T]) -> T:
    """Await it in a thread of its own, because the caller's thread may be running an event loop."""

    async def awaited() -> T:
        return await awaitable

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(copy_context().run, lambda: asyncio.run(awaited())).result()
