"""The probes for liveness and readiness."""

from litestar import get

from genie_mesh.app.api.call import Routes
from genie_mesh.app.api.roles import PUBLIC
from genie_mesh.core.storage.journal import Journal


def routes(journal: Journal) -> Routes:
    @get("/healthz", opt=PUBLIC, security=[{}])
    async def health() -> dict[str, str]:
        """Report that the process is alive."""
        return {"status": "ok"}

    @get("/readyz", opt=PUBLIC, security=[{}])
    async def readiness() -> dict[str, str]:
        """Report whether the server can take work. The status is 503 while the audit log cannot be written."""
        journal.require_writable()
        return {"status": "ready"}

    return [health, readiness]
