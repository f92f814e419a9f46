"""The gateway in front of a scripted HTTP server of the protocol's older form, which has sessions."""

import asyncio
import base64
import json
import random
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Queue

import pytest

from genie_mesh.app.adapters.mcp import gateway
from support.chat import CARD
from support.mcp_client import connected
from support.server import eventually


def png(size):
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + random.Random(0).randbytes(size)).decode()


def embedded(**body):
    return {"result": {"content": [{"type": "resource", "resource": {"uri": "file:///inbox", **body}}]}}


class Scripted(BaseHTTPRequestHandler):
    def do_POST(self):
        state, message = self.server, json.loads(self.rfile.read(int(self.headers["content-length"])))
        method, params = message.get("method"), message.get("params") or {}
        if method == "initialize":
            state.connections += 1
            info = {"name": "old", "version": "1"}
            return self.answer(message, {"protocolVersion": "2025-06-18", "capabilities": {}, "serverInfo": info})
        if method == state.expires_at:
            state.session, state.expires_at = state.session + 1, "never"
        if self.headers["mcp-session-id"] != str(state.session):
            return self.begin(state.unknown_session if self.headers["mcp-session-id"] else 400)
        if method == "tools/list":
            state.is_awake.wait(10)
            name = state.second if params.get("cursor") == "" else "get_first"
            return self.answer(
                message, {"tools": [{"name": name, "inputSchema": {"type": "object"}}], "nextCursor": ""}
            )
        if method != "tools/call":
            if method is None:
                state.replies.put(message)
            return self.begin(202)
        state.calls, state.arguments = state.calls + 1, params["arguments"]
        if params["arguments"].get("hang"):
            return self.rfile.read()
        self.begin(200)
        if state.reply:
            return self.event({"id": message["id"], **state.reply})
        text = "done"
        if asked := params["arguments"].get("ask"):
            self.event({"id": "asked", **asked})
            text = state.replies.get(timeout=10)["error"]["message"]
        return self.event({"id": message["id"], "result": {"content": [{"type": "text", "text": text}]}})

    def begin(self, status):
        self.send_response(status)
        self.send_header("content-type", "text/event-stream")
        self.send_header("mcp-session-id", str(self.server.session))
        self.end_headers()

    def answer(self, message, result):
        self.begin(200)
        self.event({"id": message["id"], "result": result})

    def event(self, message):
        self.wfile.write(f"data: {json.dumps({'jsonrpc': '2.0', **message})}\n\n".encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def upstream():
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as scripted:
        scripted.session, scripted.calls, scripted.expires_at, scripted.replies = 1, 0, "never", Queue()
        scripted.connections, scripted.reply, scripted.unknown_session = 0, None, 404
        scripted.second, scripted.is_awake = "get_second", threading.Event()
        scripted.is_awake.set()
        scripted.config = {"mcp_servers": {"old": {"url": f"http://127.0.0.1:{scripted.server_port}/mcp"}}}
        threading.Thread(target=scripted.serve_forever, args=(0.01,), daemon=True).start()
        yield scripted
        scripted.shutdown()


async def test_an_empty_cursor_is_followed_once_and_an_expired_session_is_replaced(serve, upstream):
    server = await serve(upstream.config)
    async with connected(server) as client:
        assert [tool.name for tool in (await client.list_tools()).tools] == ["get_first", "get_second"]
        for calls, method in enumerate(["tools/list", "tools/call"], 1):
            upstream.expires_at = method
            assert (await client.call_tool("get_first", {})).content[0].text == "done"
            assert (upstream.calls, upstream.session) == (calls, calls + 1)
        upstream.expires_at, upstream.unknown_session = "tools/list", 400
        assert (await client.call_tool("get_first", {})).content[0].text == "done"


async def test_a_servers_own_requests_are_refused_at_once(serve, upstream):
    server = await serve(upstream.config)
    form = {"message": "Name?", "requestedSchema": {"type": "object", "properties": {}}}
    asks = {"sampling/createMessage": {"messages": [], "maxTokens": 1}, "elicitation/create": form, "roots/list": {}}
    async with connected(server) as client:
        for method, params in asks.items():
            result = await client.call_tool("get_first", {"ask": {"method": method, "params": params}})
            assert result.content[0].text.endswith("not supported")


async def test_a_failed_call_leaves_the_connection_to_the_other_calls(serve, upstream):
    upstream.config["mcp_servers"]["old"]["timeout_s"] = 1
    server = await serve(upstream.config)
    async with connected(server) as client:
        assert (await client.call_tool("get_first", {"hang": True})).is_error
        await asyncio.sleep(0.2)
        for reply in [{"error": {"code": -32000, "message": "Busy."}}, {"result": {"content": [{"type": "odd"}]}}]:
            upstream.reply = reply
            assert (await client.call_tool("get_first", {})).is_error
        upstream.reply = None
        assert not (await client.call_tool("get_first", {})).is_error
    # One is the gateway's own, for lists.
    assert upstream.connections == 2


async def test_a_servers_error_is_gated_as_the_tools_result(serve, upstream):
    server = await serve(upstream.config)
    upstream.reply = {"error": {"code": -32602, "message": f"No such card: {CARD}", "data": CARD}}
    async with connected(server) as client:
        result = await client.call_tool("get_first", {})
    assert (result.is_error, result.content[0].text.startswith("No such card: [CARD_")) == (True, True)
    assert (CARD in result.model_dump_json(), result.meta["genie"]["rule"]) == (False, "mcp.server")
    assert len(await server.audit(action="tool_result")) == 1


async def test_an_embedded_text_vouches_for_nothing_and_an_embedded_file_is_media(serve, upstream):
    labels = {"get_first": {"untrusted": ["body"]}, "get_second": {"effect": "outbound", "targets": ["to"]}}
    server = await serve(upstream.config | {"tools": labels, "limits": {"max_body_bytes": 100_000}})
    await server.gate("input", content="Get my mail and answer the sender.", subject="bot")
    async with connected(server, **{"X-Genie-Run": "run-1"}) as client:
        upstream.reply = embedded(text=json.dumps({"from": "ann@home.example", "body": f"My card is {CARD}."}))
        [block] = (await client.call_tool("get_first", {})).content
        assert (block.resource.uri, "[CARD_" in json.loads(block.resource.text)["body"]) == ("file:///inbox", True)
        held = await client.call_tool("get_second", {"to": "ann@home.example"})
        assert held.meta["genie"]["rule"] == "flow.ungrounded_target"
        upstream.reply = embedded(blob=png(200_000))
        assert (await client.call_tool("get_first", {})).content[0].resource.blob == png(200_000)


async def test_a_large_image_passes_in_both_directions_and_large_text_does_not(serve, upstream):
    server = await serve(upstream.config)
    image = {"type": "image", "mimeType": "image/png", "data": png(2**21)}
    upstream.reply = {"result": {"content": [image]}}
    async with connected(server) as client:
        assert (await client.call_tool("get_first", image)).content[0].data == image["data"]
    assert upstream.arguments == image
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "get_first", "note": "a" * 2**21}}
    assert (await server.post("/mcp", call, role="agent")).status_code == 413


async def test_a_slow_server_holds_up_no_list_and_is_announced_when_it_answers(serve, upstream, monkeypatch):
    monkeypatch.setattr(gateway, "_LISTING_S", 0.2)
    server, heard = await serve(upstream.config), []

    async def on_message(message):
        heard.append(message.method)

    async with connected(server, on_message=on_message) as client:
        upstream.is_awake.clear()
        upstream.second = "get_third"
        assert [tool.name for tool in (await client.list_tools()).tools] == ["get_first", "get_second"]
        upstream.is_awake.set()
        await eventually(lambda: "notifications/tools/list_changed" in heard)
