"""OTLP/HTTP in."""

import asyncio

from litestar import Response, post

from genie_mesh.app.http.auth import for_roles
from genie_mesh.app.http.call import Call
from genie_mesh.app.otlp_door import ingest
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.switches import RULE, SwitchedOff


@post("/v1/traces", opt=for_roles("agent"), status_code=200)
async def export_traces(request: Call) -> Response[bytes]:
    """Take an OTLP trace export, in protobuf or JSON. GenAI and OpenInference spans become runs."""
    from genie_mesh.eval.otlp import wire  # Protobuf is slow to import.

    services = request.services
    if notice := services.switches.notice(scopes.GLOBAL):
        raise SwitchedOff(notice, rule=RULE)
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    encoding = request.headers.get("content-encoding", "").strip().lower() or "identity"
    body, limits = await request.body(), services.settings.limits
    batch = await asyncio.to_thread(wire.read_batch, body, media_type, encoding, limits, services.clock())
    await ingest(services, request.caller, batch)
    return Response(wire.response_to(batch, media_type), media_type=media_type)


ROUTES = (export_traces,)
