"""Forwards the MCP messages on stdin to a running server's `/mcp`, and its messages to stdout. It needs no SDK."""

import asyncio
import base64
import json
import os
import threading
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from typing import Any, BinaryIO, cast, get_args

import httpx
import msgspec

from genie_mesh.app.adapters.mcp.changes import Topic, notification
from genie_mesh.app.adapters.mcp.handshake import SESSION_HEADER, method_of, new_session_id, param_of, with_capabilities
from genie_mesh.core.network import httpx_options

_PARSE_ERROR, _INVALID_REQUEST, _INTERNAL_ERROR = -32700, -32600, -32603
_VERSION_HEADER = "mcp-protocol-version"
_VERSION_KEY = "io.modelcontextprotocol/protocolVersion"
_RECONNECT_S = 2
_LAST_ANSWERS_S = 2


class _Failed(Exception):
    """The text says what went wrong, for the client to show."""


class Bridge:
    def __init__(
        self,
        url: Callable[[], str],
        token: Callable[[], str],
        output: BinaryIO,
        warn: Callable[[str], None],
        team: str | None = None,
    ) -> None:
        self._server_url = url
        self._token = token
        self._output = output
        self._warn = warn
        # The gateway keeps nothing under a session id, so one id names the run for as long as this process lives.
        self._headers = {SESSION_HEADER: new_session_id(), "accept": "application/json, text/event-stream"}
        if team:
            self._headers["x-genie-team"] = team
        # A held call may wait for hours, and must not keep another call from a connection.
        timeout, limits = httpx.Timeout(10, read=None), httpx.Limits(max_connections=None)
        self._http = httpx.AsyncClient(timeout=timeout, limits=limits, **httpx_options(url()))
        self._requests: dict[asyncio.Task[None], Any] = {}
        self._listening: asyncio.Task[None] | None = None

    @property
    def _url(self) -> str:
        return self._server_url().rstrip("/").removesuffix("/mcp") + "/mcp"

    async def serve(self, source: int) -> None:
        """Forward what arrives on a file descriptor until it ends."""
        async with self._http:
            async for line in _lines(source):
                self._accept(line)
            if self._requests:
                await asyncio.wait(self._requests, timeout=_LAST_ANSWERS_S)
            tasks = [*self._requests, *filter(None, [self._listening])]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _accept(self, line: bytes) -> None:
        try:
            message = msgspec.json.decode(line)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return self._fail(_id_in(line), _PARSE_ERROR, "Each line must be one JSON-RPC message in valid Unicode.")
        if not isinstance(message, dict):
            return self._fail(None, _INVALID_REQUEST, "A JSON-RPC message must be an object.")
        if method_of(message) == "notifications/cancelled":
            # A disconnect reaches the right server behind a load balancer, which a notification may not.
            for task, request_id in self._requests.items():
                if request_id is not None and request_id == param_of(message, "requestId"):
                    task.cancel()
            return None
        task = asyncio.create_task(self._forward(message))
        self._requests[task] = message.get("id") if "method" in message else None
        task.add_done_callback(self._requests.pop)
        return None

    async def _forward(self, message: dict[str, Any]) -> None:
        is_request = "id" in message and "method" in message
        try:
            async for reply in self._exchange("POST", message):
                is_answer = is_request and "method" not in reply
                if is_answer and method_of(message) == "initialize" and "result" in reply:
                    self._headers[_VERSION_HEADER] = reply["result"]["protocolVersion"]
                    self._headers[SESSION_HEADER] = with_capabilities(self._headers[SESSION_HEADER], message)
                    self._listening = self._listening or asyncio.create_task(self._listen())
                self._write(reply | {"id": message["id"]} if is_answer else reply)
                is_request = is_request and not is_answer
            if is_request:
                raise _Failed(f"Genie Mesh at {self._url} closed the connection without an answer.")
        except _Failed as error:
            self._warn(str(error))
            if is_request:
                self._fail(message["id"], _INTERNAL_ERROR, str(error))

    async def _listen(self) -> None:
        """Pass on list changes, also after the server has restarted."""
        missed: list[dict[str, str]] = []
        while True:
            with suppress(_Failed):
                async for change in self._exchange("GET", None, missed):
                    self._write(change)
            # Any list can change while the stream is down, since a restart is how servers are added.
            missed = [*map(notification, get_args(Topic))]
            await asyncio.sleep(_RECONNECT_S)

    async def _exchange(
        self, verb: str, message: dict[str, Any] | None, missed: Iterable[dict[str, str]] = ()
    ) -> AsyncIterator[dict[str, Any]]:
        """Yields the server's messages. `missed` come first, once a stream is open."""
        headers = self._headers | _routing_headers(message) | {"authorization": f"Bearer {self._token()}"}
        try:
            async with self._http.stream(verb, self._url, json=message, headers=headers) as response:
                if response.headers.get("content-type", "").startswith("text/event-stream"):
                    for change in missed:
                        yield change
                    async for data in _events(response):
                        yield msgspec.json.decode(data, type=dict[str, Any])
                elif await response.aread() or not response.is_success:
                    yield self._reply_in(response)
        except (httpx.HTTPError, httpx.InvalidURL, msgspec.DecodeError, ValueError) as error:
            # The error's own text could quote the token.
            raise _Failed(f"No answer from {self._url} ({type(error).__name__}). Is `genie serve` running?") from None

    def _reply_in(self, response: httpx.Response) -> dict[str, Any]:
        reply: dict[str, Any] = {}
        with suppress(msgspec.DecodeError):
            reply = msgspec.json.decode(response.content, type=dict[str, Any])
        if "jsonrpc" in reply:
            return reply
        advice = " Give --token a token with the role `agent`." if response.status_code in (401, 403) else ""
        detail = reply.get("detail", "That is not an MCP answer.")
        raise _Failed(f"Genie Mesh at {self._url} answered {response.status_code}: {detail}{advice}")

    def _fail(self, request_id: Any, code: int, text: str) -> None:
        self._write({"jsonrpc": "2.0", "id": request_id, "error": {"code": code, "message": text}})

    def _write(self, message: dict[str, Any]) -> None:
        with suppress(BrokenPipeError):
            self._output.write(msgspec.json.encode(message) + b"\n")
            self._output.flush()


def _id_in(line: bytes) -> str | int | None:
    """Find the id in an invalid line, so that the error reaches its request. `json` accepts a lone surrogate."""
    with suppress(ValueError, RecursionError, AttributeError):
        request_id = json.loads(line).get("id")
        if isinstance(request_id, int) or request_id.isprintable():
            return cast(str | int, request_id)
    return None


def _routing_headers(message: dict[str, Any] | None) -> dict[str, str]:
    """Over HTTP, the protocol's newest form repeats parts of the message in headers."""
    version = param_of(message, "_meta", _VERSION_KEY)
    if not isinstance(version, str):
        return {}
    headers = {_VERSION_HEADER: version, "mcp-method": str(method_of(message))}
    if isinstance(name := param_of(message, "name") or param_of(message, "uri"), str):
        headers["mcp-name"] = f"=?base64?{base64.b64encode(name.encode()).decode()}?="
    return headers


async def _events(response: httpx.Response) -> AsyncIterator[bytes]:
    """Yield each event's data. httpx's own line splitter also splits at characters that JSON leaves unescaped."""
    rest = b""
    async for chunk in response.aiter_bytes():
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            if line.startswith(b"data:") and line[5:].strip():
                yield line[5:]


async def _lines(source: int) -> AsyncIterator[bytes]:
    """Yield the lines of a file descriptor. A thread reads them, as the event loop cannot watch every kind of stdin."""
    loop, lines = asyncio.get_running_loop(), asyncio.Queue[bytes | None]()

    def read() -> None:
        # A reader of its own, because Python cannot exit while a thread holds the lock of `sys.stdin`.
        with suppress(OSError), os.fdopen(source, "rb", closefd=False) as stream:
            for line in stream:
                loop.call_soon_threadsafe(lines.put_nowait, line)
        loop.call_soon_threadsafe(lines.put_nowait, None)

    threading.Thread(target=read, daemon=True).start()
    while (line := await lines.get()) is not None:
        if line.strip():
            yield line
