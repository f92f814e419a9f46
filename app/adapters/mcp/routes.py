"""The MCP gateway's route."""

import asyncio
import re
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec
from litestar import route
from litestar.response.base import ASGIResponse
from litestar.types import ASGIApp, Receive, Scope, Send

from genie_mesh.app.adapters.mcp import handshake
from genie_mesh.app.adapters.mcp.changes import Changes, ClientId, notification
from genie_mesh.app.api.body_limit import WITH_MEDIA
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.core.errors import Denied, NotFound

if TYPE_CHECKING:
    from genie_mesh.app.adapters.mcp.gateway import Gateway

_EVENT_STREAM = "text/event-stream"
_GOVERNED = ("tools/call", "resources/read", "prompts/get", "resources/subscribe")
_LOG_LEVEL_KEY = "io.modelcontextprotocol/logLevel"
_LOOPBACK = re.compile(r"https?://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?")


def routes(gateway: "Gateway | None", public_url: str | None) -> Routes:
    @route(
        "/mcp",
        http_method=["GET", "POST", "DELETE"],
        opt=for_roles("agent") | WITH_MEDIA,
        status_code=200,
        include_in_schema=False,
    )
    async def mcp(request: Call) -> ASGIApp:
        """Serve the MCP gateway over streamable HTTP."""
        if gateway is None:
            raise NotFound("No MCP server is configured: add one to `mcp_servers`.")
        _require_own_origin(request.headers.get("origin"), public_url)
        client = ClientId(request.caller.key, request.headers.get(handshake.SESSION_HEADER, ""))
        if request.method == "DELETE":
            await gateway.forget(client)
            return ASGIResponse(status_code=200)
        body = await request.body()
        can_stream = _EVENT_STREAM in request.headers.get("accept", "")
        if request.method == "GET":
            if not can_stream:
                return ASGIResponse(status_code=405, headers={"Allow": "POST, DELETE"})
            gateway.catalogue.changes.require_room()
            return partial(_stream_changes, gateway.catalogue.changes, client)
        return await _answer_to_post(gateway, request, client, body, can_stream)

    return [mcp]


async def _answer_to_post(
    gateway: "Gateway", request: Call, client: ClientId, body: bytes, can_stream: bool
) -> ASGIApp:
    """Answer the messages that the SDK cannot take without sessions of its own, and forward all others to it."""
    message = await request.json() if body else None
    method = handshake.method_of(message)
    if method == "server/discover" and request.named_run() is None:
        return ASGIResponse(
            body=msgspec.json.encode(handshake.decline_discovery(message)), media_type="application/json"
        )
    if method == "notifications/cancelled":
        gateway.in_flight.cancel(request, handshake.param_of(message, "requestId"))
    if handshake.is_response(message):
        await gateway.elicitation.take_response(request, message or {})
        return ASGIResponse(status_code=202)
    log_level = gateway.log_level(client, handshake.param_of(message, "_meta", _LOG_LEVEL_KEY))
    may_relay = can_stream and method in _GOVERNED
    may_ask, may_log = may_relay and handshake.has_forms(client.session), may_relay and log_level is not None
    request.scope["state"].update(call=request, client=client, log_level=log_level if may_log else None)
    has_progress = can_stream and handshake.param_of(message, "_meta", "progressToken") is not None
    streams = may_ask or may_log or has_progress
    transport = gateway.streaming_transport if streams else gateway.transport
    session_id = handshake.with_capabilities(handshake.new_session_id(), message) if method == "initialize" else None
    return partial(_forward, transport.handle_request, body, session_id, may_ask)


def _require_own_origin(origin: str | None, public_url: str | None) -> None:
    """Refuse a call from another site's page. `Host` proves nothing, because DNS rebinding sets it too."""
    if origin is not None and not _LOOPBACK.fullmatch(origin) and origin != (public_url or "").rstrip("/").lower():
        raise Denied("A web page may call the gateway only from `server.public_url` or localhost.", rule="mcp.origin")


async def _forward(
    sdk: Any, body: bytes, session_id: str | None, may_ask: bool, scope: Scope, receive: Receive, send: Send
) -> None:
    """Hand the request to the SDK with its body, which the route has already read."""
    unread = [{"type": "http.request", "body": body, "more_body": False}]
    # The body has been read, so the only event left is the client's disconnect.
    gone = scope["state"]["gone"] = asyncio.ensure_future(receive())
    started = asyncio.Event()

    async def receive_again() -> Any:
        return unread.pop() if unread else await asyncio.shield(gone)

    async def with_session(event: Any) -> None:
        if session_id and event["type"] == "http.response.start":
            event["headers"] = [*event["headers"], (handshake.SESSION_HEADER.encode(), session_id.encode())]
        await send(event)
        started.set()

    async def send_message(message: dict[str, Any]) -> None:
        """Write a message to the response's stream, because the stateless SDK cannot send a client a request."""
        await started.wait()
        event = b"event: message\ndata: " + msgspec.json.encode(message) + b"\n\n"
        await send({"type": "http.response.body", "body": event, "more_body": True})

    scope["state"]["send_message"] = send_message if may_ask else None
    try:
        await sdk(scope, receive_again, with_session)
    finally:
        gone.cancel()


async def _stream_changes(changes: Changes, client: ClientId, scope: Scope, receive: Receive, send: Send) -> None:
    headers = [(b"content-type", _EVENT_STREAM.encode()), (b"cache-control", b"no-store")]
    with changes.listening(client) as listener:
        gone = asyncio.ensure_future(receive())
        gone.add_done_callback(lambda _: listener.close())
        try:
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            async for topic in listener:
                line = b"data: " + msgspec.json.encode(notification(topic)) if topic else b": waiting"
                await send({"type": "http.response.body", "body": line + b"\n\n", "more_body": True})
            await send({"type": "http.response.body", "body": b"", "more_body": False})
        finally:
            gone.cancel()
