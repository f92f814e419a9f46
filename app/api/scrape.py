"""Serves `/metrics` on a port of its own, so that it can stay off the public network."""

import asyncio

from litestar.types import Receive, Scope, Send

from genie_mesh.app.api.problems import send_problem
from genie_mesh.core.errors import NotFound
from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.gauges import Gauges

_HEADERS = [(b"content-type", b"text/plain; version=0.0.4; charset=utf-8")]


class Scrape:
    def __init__(self, gauges: Gauges, telemetry: Telemetry) -> None:
        self._gauges = gauges
        self._telemetry = telemetry

    async def __call__(self, scope: Scope, _receive: Receive, send: Send) -> None:
        if scope["path"] != "/metrics":
            await send_problem(NotFound("This port serves /metrics only."), send)
            return
        await self._gauges.refresh()
        body = await asyncio.to_thread(self._telemetry.scrape)
        await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
        await send({"type": "http.response.body", "body": body, "more_body": False})
