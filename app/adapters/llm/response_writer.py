"""Writes the proxy's response, as one JSON body or as server-sent events."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from time import monotonic
from typing import Any

import msgspec
from litestar.types import Send

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Api, server_event
from genie_mesh.app.api.problems import headers_of, problem_of
from genie_mesh.core.errors import Held
from genie_mesh.core.llm.types import LlmUnavailable, UpstreamRefused

MAX_SILENCE_S = 120.0
"""Clients give up after five minutes. A shorter time would cost more early errors their status."""
_TEMPORARY_RULES = ("limits.rate", "limits.open_runs", "audit.unavailable")


class ResponseWriter:
    """Sends nothing, not even the status, until there is something to say. An early refusal is then a real 4xx."""

    def __init__(self, send: Send, api: Api, mask: Callable[[str], str]) -> None:
        self.headers: dict[str, str] = {}
        self.error_event: Callable[[Body], bytes] = server_event
        self._streaming = False
        self._sent_at = monotonic()
        self._sending = asyncio.Lock()
        self._send = send
        self._api = api
        self._mask = mask

    async def json(self, value: Any, status: int = 200) -> None:
        await self._start(status, "application/json")
        await self._send({"type": "http.response.body", "body": msgspec.json.encode(value), "more_body": False})

    async def events(self, events: Iterable[bytes], *, last: bool = False) -> None:
        async with self._sending:
            if not self._streaming:
                self._streaming = True
                self.headers["Cache-Control"] = "no-store"
                await self._start(200, "text/event-stream")
            await self._send({"type": "http.response.body", "body": b"".join(events), "more_body": not last})
            self._sent_at = monotonic()

    @asynccontextmanager
    async def kept_alive(self) -> AsyncIterator[None]:
        """Break a stream's long silences with a comment. A model can take minutes over a call, which is held back."""

        async def comment() -> None:
            while True:
                await asyncio.sleep(self._sent_at + MAX_SILENCE_S - monotonic())
                if self._sending.locked():
                    self._sent_at = monotonic()
                elif monotonic() >= self._sent_at + MAX_SILENCE_S:
                    await self.events([b": waiting for the model\n\n"])

        commenting = asyncio.create_task(comment())
        try:
            yield
        finally:
            commenting.cancel()

    async def fail(self, error: Exception) -> None:
        status, body = self._upstream_error(error) if isinstance(error, UpstreamRefused) else self._own_error(error)
        if self._streaming:
            await self.events([self.error_event(body)], last=True)
        else:
            await self.json(body, status)

    def _upstream_error(self, error: UpstreamRefused) -> tuple[int, Body]:
        self.headers |= error.headers
        text = self._mask(error.detail)
        try:
            return error.status, msgspec.json.decode(text, type=dict[str, Any])
        except (msgspec.DecodeError, RecursionError):
            return error.status, {"error": {"message": text, "type": "upstream_error", "code": None}}

    def _own_error(self, error: Exception) -> tuple[int, Body]:
        problem = problem_of(error)
        message = problem.detail
        if isinstance(error, Held):
            # An SDK would take a 202 for a completion.
            problem.status, problem.title = 403, "Forbidden"
            message += f" It waits for approval {error.approval_id}; send the same request again once that is given."
        else:
            self.headers |= headers_of(error)
        if not (isinstance(error, LlmUnavailable) or problem.rule in _TEMPORARY_RULES):
            self.headers["X-Should-Retry"] = "false"
        return problem.status, self._api.error(problem, message)

    async def _start(self, status: int, media_type: str) -> None:
        headers = {"Content-Type": media_type} | self.headers
        encoded = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
        await self._send({"type": "http.response.start", "status": status, "headers": encoded})
