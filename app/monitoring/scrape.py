"""`/metrics`, on a port of its own so that it can stay off the public network."""

import asyncio

from litestar.types import Receive, Scope, Send

from genie_mesh.app.http.problems import send_problem
from genie_mesh.app.services import Services
from genie_mesh.core.errors import NotFound

_HEADERS = [(b"content-type", b"text/plain; version=0.0.4; charset=utf-8")]


class Scrape:
    def __init__(self, services: Services) -> None:
        self._services = services

    async def __call__(self, scope: Scope, _receive: Receive, send: Send) -> None:
        if scope["path"] != "/metrics":
            await send_problem(NotFound("This port serves /metrics only."), send)
            return
        await self._services.gauges.refresh()
        body = await asyncio.to_thread(self._services.telemetry.scrape)
        await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
        await send({"type": "http.response.body", "body": body, "more_body": False})
