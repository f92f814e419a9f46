"""The client for async code."""

import asyncio
import functools
import inspect
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, Self, TypeVar

import httpx

from genie_mesh.agents.client.protocol import Answer, BaseClient, Kind, Request, ServerAway, Talk, Verdict

P = ParamSpec("P")
T = TypeVar("T")


class AsyncClient(BaseClient):
    """Has the same methods as `Client`, for async code."""

    def _open(self) -> None:
        self._http = httpx.AsyncClient(**self._http_options)
        self._reporter = ThreadPoolExecutor(1, "genie-client")
        self._reporter_http: httpx.Client | None = None
        self._reports: dict[str, Future[None]] = {}
        """The completions on their way, by run."""

    async def ask(self, query: str, context: Mapping[str, Any] | None = None, *, wait_s: float = 0) -> Answer:
        return await self._drive(self._ask(query, context, wait_s))

    async def check(
        self, kind: Kind, content: Any, *, tool: str | None = None, to: str | None = None, wait_s: float = 0
    ) -> Verdict:
        return await self._drive(self._check(kind, content, tool, to, wait_s))

    async def input(self, content: T, *, wait_s: float = 0) -> T:
        allowed: T = await self._drive(self._clear("input", content, None, wait_s))
        return allowed

    async def output(self, content: T, *, wait_s: float = 0) -> T:
        allowed: T = await self._drive(self._clear("output", content, None, wait_s))
        return allowed

    def tool(
        self, name: str | None = None, *, wait_s: float = 0
    ) -> Callable[[Callable[P, Awaitable[T]]], Callable[P, Awaitable[T]]]:

        def decorate(function: Callable[P, Awaitable[T]]) -> Callable[P, Awaitable[T]]:
            if not inspect.iscoroutinefunction(function):
                raise TypeError("A plain function needs `Client.tool`.")
            tool = name or function.__name__

            @functools.wraps(function)
            async def governed(*args: P.args, **kwargs: P.kwargs) -> T:
                bound = await self._drive(self._clear_call(function, tool, args, kwargs, wait_s))
                result: T = await self._drive(
                    self._clear("tool_result", await function(*bound.args, **bound.kwargs), tool, wait_s)
                )
                return result

            return governed

        return decorate

    async def close(self) -> None:
        for run_id in [*self._reports]:
            await self._reported(run_id)
        await self._http.aclose()
        if self._reporter_http is not None:
            self._reporter_http.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self.close()

    async def _drive(self, talk: Talk[T]) -> T:
        if block := self._run.get():
            # The completion of an earlier block must not overtake this block's steps.
            await self._reported(block.fields["run_id"])
        reply: Any = None
        while True:
            try:
                wanted, reply = talk.send(reply), None
            except StopIteration as end:
                result: T = end.value
                return result
            if isinstance(wanted, Request):
                reply = await self._send(wanted)
            elif callable(wanted):
                reply = wanted()
                if inspect.isawaitable(reply):
                    reply = await reply
            else:
                await asyncio.sleep(wanted)

    def _report(self, run_id: str, completion: Request) -> None:
        """Send it from a thread, because a `with` block cannot await. The thread finishes even if the loop ends."""

        def send() -> None:
            with self._reporting() as timeout_s:
                self._reporter_http = self._reporter_http or httpx.Client(**self._http_options)
                self._reporter_http.post(completion.path, content=completion.body, timeout=timeout_s).raise_for_status()

        with self._reporting():
            self._reports = {name: report for name, report in self._reports.items() if not report.done()}
            self._reports[run_id] = self._reporter.submit(send)

    async def _reported(self, run_id: str | None) -> None:
        if report := self._reports.get(run_id or ""):
            await asyncio.shield(asyncio.wrap_future(report))

    async def _send(self, request: Request) -> tuple[int, bytes]:
        try:
            response = await self._http.request(request.method, request.path, content=request.body)
        except httpx.HTTPError as error:
            raise ServerAway(f"The server cannot be reached: {type(error).__name__}.") from error
        return response.status_code, response.content
