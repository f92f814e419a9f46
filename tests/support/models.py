"""A scripted model server on loopback that speaks the APIs of OpenAI, Anthropic, Gemini and Ollama."""

import asyncio
import json
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from support import gemini_api, model_apis
from support.model_apis import EVENTS, JSON, pieces

MODEL = "scripted"
LINES = "application/x-ndjson"


@dataclass
class Scripted:
    """One reply."""

    text: object = ""
    """A string, or a function of the request body that returns a string or a dict of these fields."""
    tool_calls: list = field(default_factory=list)
    """(name, arguments) pairs."""
    before: list = field(default_factory=list)
    """Output items or content blocks that come first, such as reasoning."""
    extra: dict = field(default_factory=dict)
    """More fields beside the text, such as its citations."""
    status: int = 200
    usage: tuple | None = (10, 5)
    """(input, output) or (input, output, reasoning). None reports nothing."""
    counts: dict = field(default_factory=dict)
    """More fields of the usage, in the API's own words."""
    finish: str | None = None
    """The reason for stopping, in the API's own words."""
    headers: dict = field(default_factory=dict)
    raw: bytes | None = None
    """Sent as the body, in place of a well-formed one."""
    hang: bool = False
    hang_up: bool = False
    """Closes the connection with no answer."""
    stall_after: int | None = None
    """Sends this many events of a stream, and then waits until the client goes away."""
    spread_s: float = 0
    """Sends the events of a stream at even intervals over this time."""


class ScriptedModel:
    def __init__(self):
        self.requests = []
        self.headers = []
        self.queries = []
        self.called = asyncio.Event()
        self.cancelled = asyncio.Event()
        self.go_ahead = None
        """An event that replies wait for."""
        self.pulled = [f"{MODEL}:latest"]
        self._queue = deque()
        self._default = Scripted("A scripted answer.")
        self._connections = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self.openai = {"kind": "openai", "url": f"{self.url}/v1", "model": MODEL}
        self.ollama = {"kind": "ollama", "url": self.url, "model": MODEL}
        self.anthropic = {"kind": "anthropic", "url": self.url, "model": MODEL}
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for connection in self._connections:
            connection.cancel()
        await asyncio.gather(*self._connections)

    def reply(self, text="", **fields):
        """Queue one reply. The fields are those of `Scripted`."""
        self._queue.append(Scripted(text, **fields))

    def always(self, text="", **fields):
        """Set the reply for when the queue is empty."""
        self._default = Scripted(text, **fields)

    def hang(self):
        """Once the queue is empty, calls wait until the client goes away. `always` undoes it."""
        self.always(hang=True)

    async def _serve(self, reader, writer):
        self._connections.add(asyncio.current_task())
        try:
            with suppress(asyncio.CancelledError, asyncio.IncompleteReadError, ConnectionError):
                await self._answer(reader, writer)
                await writer.drain()
        finally:
            writer.close()
            self._connections.discard(asyncio.current_task())

    async def _answer(self, reader, writer):
        start, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
        path, _, query = start.split()[1].partition("?")
        headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
        body = await reader.readexactly(int(headers.get("content-length", 0)))
        if path == "/api/tags":
            _send(writer, 200, JSON, _json({"models": [{"name": name, "model": name} for name in self.pulled]}))
        elif path == "/v1/models":
            _send(writer, 200, JSON, _json({"object": "list", "data": [{"id": MODEL, "object": "model"}]}))
        elif api := _APIS.get(path.rpartition(":")[2]):
            self.headers.append(headers)
            self.queries.append(query)
            await self._chat(json.loads(body), api, reader, writer)
        else:
            _send(writer, 404, JSON, _json({"error": "no such path"}))

    async def _chat(self, request, api, reader, writer):
        self.requests.append(request)
        self.called.set()
        if self.go_ahead:
            await self.go_ahead.wait()
        reply = self._queue.popleft() if self._queue else self._default
        if reply.hang_up:
            return
        if reply.hang:
            await self._until_gone(reader)
            return
        if callable(reply.text):
            made = reply.text(request)
            reply = Scripted(**vars(reply) | {"text": ""} | (made if isinstance(made, dict) else {"text": made}))
        if reply.status != 200:
            message = reply.text or "scripted failure"
            kind, body = JSON, _json({"error": message if api is _ollama else {"message": message}})
        else:
            kind, body = api(request, reply)
        if reply.spread_s:
            _send(writer, reply.status, kind, b"", {"content-length": len(body)})
            for event in (events := body.split(b"\n\n")[:-1]):
                writer.write(event + b"\n\n")
                await writer.drain()
                await asyncio.sleep(reply.spread_s / len(events))
            return
        if reply.stall_after is None:
            _send(writer, reply.status, kind, body if reply.raw is None else reply.raw, reply.headers)
            return
        begun = b"".join(event + b"\n\n" for event in body.split(b"\n\n")[: reply.stall_after])
        _send(writer, reply.status, kind, begun, {"content-length": len(body)})
        await self._until_gone(reader)

    async def _until_gone(self, reader):
        with suppress(ConnectionError):
            await reader.read()
        self.cancelled.set()


def _json(value):
    return json.dumps(value).encode()


def _send(writer, status, kind, body, extra=None):
    headers = {"content-type": kind, "content-length": len(body), "connection": "close"} | (extra or {})
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    writer.write(f"HTTP/1.1 {status} Scripted\r\n{head}\r\n".encode() + body)


def _openai(request, reply):
    head = {"id": "chatcmpl-scripted", "created": 0, "model": request["model"]}
    finish = reply.finish or ("tool_calls" if reply.tool_calls else "stop")
    calls = [
        {
            "id": f"call_{len(request['messages'])}_{index}",
            "type": "function",
            "function": {"name": name, "arguments": args if isinstance(args, str) else json.dumps(args)},
        }
        for index, (name, args) in enumerate(reply.tool_calls)
    ]
    usage = {}
    if reply.usage:
        read, written, *reasoning = reply.usage
        counts = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
        details = {"completion_tokens_details": {"reasoning_tokens": reasoning[0]}} if reasoning else {}
        usage = {"usage": counts | details | reply.counts}
    if not request.get("stream"):
        message = {"role": "assistant", "content": reply.text}
        if calls:
            message |= {"content": reply.text or None, "tool_calls": calls}
        choice = {"index": 0, "message": message, "finish_reason": finish}
        return JSON, _json(head | {"object": "chat.completion", "choices": [choice]} | usage)
    deltas = [{"role": "assistant", "content": ""}, *({"content": piece} for piece in pieces(reply.text))]
    for index, call in enumerate(calls):
        deltas.append({"tool_calls": [call | {"index": index, "function": call["function"] | {"arguments": ""}}]})
        for piece in pieces(call["function"]["arguments"]):
            deltas.append({"tool_calls": [{"index": index, "function": {"arguments": piece}}]})
    chunks = [{"choices": [{"index": 0, "delta": delta, "finish_reason": None}]} for delta in deltas]
    chunks.append({"choices": [{"index": 0, "delta": {}, "finish_reason": finish}]})
    if usage and request.get("stream_options", {}).get("include_usage"):
        chunks.append({"choices": []} | usage)
    events = [_json(head | {"object": "chat.completion.chunk"} | chunk) for chunk in chunks]
    return EVENTS, b"".join(b"data: " + event + b"\n\n" for event in [*events, b"[DONE]"])


def _ollama(request, reply):
    def part(content, calls=(), **rest):
        message = {"role": "assistant", "content": content} | ({"tool_calls": calls} if calls else {})
        head = {"model": request["model"], "created_at": "2026-01-01T00:00:00Z", "done": False}
        return _json(head | {"message": message} | rest)

    calls = [{"function": {"name": name, "arguments": args}} for name, args in reply.tool_calls]
    end = {"done": True, "done_reason": reply.finish or "stop"}
    if reply.usage:
        counts = zip(("prompt_eval_count", "eval_count"), reply.usage, strict=False)
        end |= {name: count for name, count in counts if count is not None}
    if not request.get("stream", True):
        return JSON, part(reply.text, calls, **end)
    parts = [*map(part, pieces(reply.text)), *([part("", calls)] if calls else []), part("", **end)]
    return LINES, b"".join(line + b"\n" for line in parts)


_APIS = {
    "/api/chat": _ollama,
    "/v1/chat/completions": _openai,
    "/v1/responses": model_apis.responses,
    "/v1/embeddings": model_apis.embeddings,
    "/v1/messages": model_apis.messages,
    "/v1/messages/count_tokens": model_apis.count_tokens,
    # Gemini's paths have the model's name, a colon and one of these.
    "generateContent": gemini_api.generate,
    "streamGenerateContent": gemini_api.stream,
}
