"""Elevations and the revocation of tokens."""

from typing import Annotated, Literal

from litestar import get, post
from litestar.params import FromPath, FromQuery, JSONBody
from msgspec import Meta, Struct

from genie_mesh.app.api.call import After, Call, Limit, Note, Routes
from genie_mesh.app.api.known_names import KnownNames
from genie_mesh.app.api.lists import Ordered
from genie_mesh.app.api.roles import ANYONE, OPERATORS, READERS
from genie_mesh.app.auth.authenticator import Authenticator
from genie_mesh.app.auth.elevations import MAX_DURATION_S, Elevation, Elevations, Status
from genie_mesh.app.auth.revocations import Revocations
from genie_mesh.core.errors import InvalidInput, Unauthenticated
from genie_mesh.core.section import Name
from genie_mesh.core.storage.page import Page
from genie_mesh.governance.model.caller import Role


class ElevationRequest(Struct, forbid_unknown_fields=True):
    role: Role
    reason: Note
    duration_s: Annotated[float, Meta(gt=0, le=MAX_DURATION_S)] = 3600.0


class Revocation(Struct, forbid_unknown_fields=True):
    """Names exactly one of `token`, `jti` and `subject`."""

    token: str | None = None
    jti: Name | None = None
    subject: Name | None = None
    """Every token and elevation that this subject was given until now."""
    reason: Note | None = None


class Revoked(Struct, omit_defaults=True):
    revoked: bool
    warning: str | None = None
    """Present if the subject was never seen. It is revoked all the same."""


def routes(elevations: Elevations, revocations: Revocations, authenticator: Authenticator, names: KnownNames) -> Routes:
    @get("/v1/governance/elevations", opt=READERS)
    async def list_elevations(
        status: FromQuery[Status | None] = None, limit: Limit = 100, after: After = None, order: Ordered = "desc"
    ) -> Page[Elevation]:
        """List elevations, newest first. An elevation is a temporary grant of a role."""
        return await elevations.search(status, limit, after, order)

    @post("/v1/governance/elevations", opt=ANYONE)
    async def request_elevation(request: Call, data: JSONBody[ElevationRequest]) -> Elevation:
        """Request a role for at most four hours."""
        reason = request.mask(data.reason)
        return await elevations.request(request.caller, data.role, data.duration_s, reason)

    @get("/v1/governance/elevations/{elevation_id:str}", opt=ANYONE)
    async def read_elevation(request: Call, elevation_id: FromPath[str]) -> Elevation:
        """Get an elevation. Auditors and operators can read any, and other callers only their own."""
        return await elevations.read(elevation_id, request.caller)

    @post("/v1/governance/elevations/{elevation_id:str}/approve", opt=OPERATORS, status_code=200)
    async def approve_elevation(request: Call, elevation_id: FromPath[str]) -> Elevation:
        """Approve an elevation. Every token of its subject then has the role too."""
        return await elevations.approve(elevation_id, request.caller)

    @post("/v1/governance/elevations/{elevation_id:str}/revoke", opt=ANYONE, status_code=200)
    async def revoke_elevation(request: Call, elevation_id: FromPath[str]) -> Elevation:
        """End an elevation or reject a request for one. Only its holder or an operator may do so."""
        return await elevations.revoke(elevation_id, request.caller)

    @post("/v1/governance/tokens/revoke", status_code=200)
    async def revoke_token(request: Call, data: JSONBody[Revocation]) -> Revoked:
        """Revoke one token, or all tokens of a subject."""
        if sum(given is not None for given in (data.token, data.jti, data.subject)) != 1:
            raise InvalidInput("Name exactly one of `token`, `jti` and `subject`.")
        name = data.subject or data.jti or await _id_of(data.token or "")
        kind: Literal["subject", "jti"] = "subject" if data.subject else "jti"
        await revocations.revoke(kind, name, request.caller.subject, request.masked(data.reason))
        return Revoked(True, await names.subject_warning(data.subject) if data.subject else None)

    async def _id_of(token: str) -> str:
        try:
            token_id = await authenticator.id_of(token)
        except Unauthenticated as error:
            raise InvalidInput(f"token: {error.detail}") from None
        if token_id is None:
            raise InvalidInput("token: it has no `jti`; revoke its subject instead.")
        return token_id

    return [list_elevations, request_elevation, read_elevation, approve_elevation, revoke_elevation, revoke_token]
