"""Writes to the client in the chat API's forms."""

from collections.abc import Callable
from typing import Any

import msgspec
from litestar.types import Send

from genie_mesh.app.http.problems import headers_of, problem_of
from genie_mesh.app.proxy.upstream import UpstreamRefused
from genie_mesh.core.errors import Held
from genie_mesh.core.llm.types import LlmUnavailable

_PASSING_RULES = ("limits.rate", "limits.open_runs", "audit.unavailable")


class Sink:
    """Sends nothing, not even the status, until there is something to say: so an early refusal is a real 4xx."""

    def __init__(self, send: Send, mask: Callable[[str], str]) -> None:
        self.headers: dict[str, str] = {}
        self.streaming = False
        self._send = send
        self._mask = mask

    async def json(self, value: Any, status: int = 200) -> None:
        await self._start(status, "application/json")
        await self._send({"type": "http.response.body", "body": msgspec.json.encode(value), "more_body": False})

    async def event(self, value: Any) -> None:
        if not self.streaming:
            self.streaming = True
            self.headers["Cache-Control"] = "no-store"
            await self._start(200, "text/event-stream")
        body = b"data: %b\n\n" % msgspec.json.encode(value)
        await self._send({"type": "http.response.body", "body": body, "more_body": True})

    async def done(self) -> None:
        await self._send({"type": "http.response.body", "body": b"data: [DONE]\n\n", "more_body": False})

    async def fail(self, error: Exception) -> None:
        status, body = self._upstream(error) if isinstance(error, UpstreamRefused) else self._ours(error)
        if self.streaming:
            await self.event(body)
            await self._send({"type": "http.response.body", "body": b"", "more_body": False})
        else:
            await self.json(body, status)

    def _upstream(self, error: UpstreamRefused) -> tuple[int, Any]:
        if error.retry_after and error.retry_after.isdecimal():
            self.headers["Retry-After"] = error.retry_after
        text = self._mask(error.detail)
        try:
            return error.status, msgspec.json.decode(text, type=dict[str, Any])
        except (msgspec.DecodeError, RecursionError):
            return error.status, {"error": {"message": text, "type": "upstream_error", "code": None}}

    def _ours(self, error: Exception) -> tuple[int, Any]:
        """A problem document that is also an error of the chat API."""
        problem = problem_of(error)
        message = problem.detail
        if isinstance(error, Held):
            # An SDK would take a 202 for a completion.
            problem.status, problem.title = 403, "Forbidden"
            message += f" It waits for approval {error.approval_id}; send the same request again once that is given."
        else:
            self.headers |= headers_of(error)
        if not (isinstance(error, LlmUnavailable) or problem.rule in _PASSING_RULES):
            self.headers["X-Should-Retry"] = "false"
        kind = "held" if isinstance(error, Held) else "refused" if problem.status == 403 else "error"
        told = {"message": message, "type": kind, "code": problem.rule, "param": None}
        told |= {"approval_id": problem.approval_id, "trace_id": problem.trace_id}
        return problem.status, msgspec.to_builtins(problem) | {"error": told}

    async def _start(self, status: int, media_type: str) -> None:
        headers = [(name.lower().encode(), value.encode()) for name, value in self.headers.items()]
        await self._send(
            {
                "type": "http.response.start",
                "status": status,
                "headers": [(b"content-type", media_type.encode()), *headers],
            }
        )
