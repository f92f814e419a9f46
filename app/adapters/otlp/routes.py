"""The route that receives OTLP trace exports over HTTP."""

import asyncio

from litestar import Response, post

from genie_mesh.app.adapters.otlp.ingest import Ingest
from genie_mesh.app.api.body_limit import OTLP
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.core.clock import Clock
from genie_mesh.governance.session.sessions import Sessions


def routes(sessions: Sessions, clock: Clock, ingest: Ingest) -> Routes:
    @post("/v1/traces", opt=for_roles("agent") | OTLP, status_code=200)
    async def export_traces(request: Call) -> Response[bytes]:
        """Accepts an OTLP trace export, in protobuf or JSON. GenAI and OpenInference spans become runs."""
        from genie_mesh.eval.traces import otlp_bodies  # Protobuf is slow to import.

        exporter = request.session_request("otlp")
        sessions.require_on(exporter)
        media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        encoding = request.headers.get("content-encoding", "").strip().lower() or "identity"
        body, limits = await request.body(), request.limits
        batch = await asyncio.to_thread(otlp_bodies.read_batch, body, media_type, encoding, limits, clock())
        await ingest.add(exporter, batch)
        return Response(otlp_bodies.response_to(batch, media_type), media_type=media_type)

    return [export_traces]
