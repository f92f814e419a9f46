"""Probes."""

from litestar import get

from genie_mesh.app.http.auth import PUBLIC
from genie_mesh.app.http.call import Call


@get("/healthz", opt=PUBLIC, security=[{}])
async def health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok"}


@get("/readyz", opt=PUBLIC, security=[{}])
async def readiness(request: Call) -> dict[str, str]:
    """The server can decide and record: 503 while the audit log cannot be written."""
    request.services.journal.require_writable()
    return {"status": "ready"}


ROUTES = (health, readiness)
