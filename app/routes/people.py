"""Incidents, elevations and the revocation of tokens."""

from typing import Annotated, Literal

from litestar import get, post
from litestar.params import FromPath, FromQuery, JSONBody
from msgspec import Meta, Struct

from genie_mesh.app.http.auth import ANYONE, OPERATORS, READERS
from genie_mesh.app.http.call import After, Call, Limit, Note, Reasoned
from genie_mesh.core.errors import InvalidInput, Unauthenticated
from genie_mesh.core.page import Page
from genie_mesh.core.section import Name
from genie_mesh.governance.caller import Role
from genie_mesh.governance.people import elevations, incidents
from genie_mesh.governance.people.elevations import Elevation
from genie_mesh.governance.people.incidents import Incident


class ElevationRequest(Struct, forbid_unknown_fields=True):
    role: Role
    reason: Note
    duration_s: Annotated[float, Meta(gt=0, le=elevations.MAX_DURATION_S)] = 3600.0


class Revocation(Struct, forbid_unknown_fields=True):
    """Names exactly one of `token`, `jti` and `subject`."""

    token: str | None = None
    jti: Name | None = None
    subject: Name | None = None
    """Every token that this subject was given until now."""
    reason: Note | None = None


@get("/v1/governance/incidents", opt=READERS)
async def list_incidents(
    request: Call, status: FromQuery[incidents.Status | None] = None, limit: Limit = 100, after: After = None
) -> Page[Incident]:
    """Incidents, newest first."""
    return await request.services.incidents.search(status, limit, after)


@get("/v1/governance/incidents/{incident_id:str}", opt=READERS)
async def read_incident(request: Call, incident_id: FromPath[str]) -> Incident:
    return await request.services.incidents.read(incident_id)


@post("/v1/governance/incidents/{incident_id:str}/resolve", opt=OPERATORS, status_code=200)
async def resolve_incident(
    request: Call, incident_id: FromPath[str], data: JSONBody[Reasoned | None] = None
) -> Incident:
    """If the cause recurs, a new incident opens."""
    return await request.services.incidents.resolve(incident_id, request.caller.subject, request.reason(data))


@get("/v1/governance/elevations", opt=READERS)
async def list_elevations(
    request: Call, status: FromQuery[elevations.Status | None] = None, limit: Limit = 100, after: After = None
) -> Page[Elevation]:
    """Elevations, newest first."""
    return await request.services.elevations.search(status, limit, after)


@post("/v1/governance/elevations", opt=ANYONE)
async def request_elevation(request: Call, data: JSONBody[ElevationRequest]) -> Elevation:
    """Ask for a role, for at most four hours."""
    reason = request.services.mask(data.reason)
    return await request.services.elevations.request(request.caller, data.role, data.duration_s, reason)


@get("/v1/governance/elevations/{elevation_id:str}", opt=ANYONE)
async def read_elevation(request: Call, elevation_id: FromPath[str]) -> Elevation:
    """Your own, or any if you read all."""
    return await request.services.elevations.read(elevation_id, request.caller)


@post("/v1/governance/elevations/{elevation_id:str}/approve", opt=OPERATORS, status_code=200)
async def approve_elevation(request: Call, elevation_id: FromPath[str]) -> Elevation:
    """From now on, every token of that subject has the role too."""
    return await request.services.elevations.approve(elevation_id, request.caller)


@post("/v1/governance/elevations/{elevation_id:str}/revoke", opt=ANYONE, status_code=200)
async def revoke_elevation(request: Call, elevation_id: FromPath[str]) -> Elevation:
    """End an elevation, or turn a request down. For its holder and for operators."""
    return await request.services.elevations.revoke(elevation_id, request.caller)


@post("/v1/governance/tokens/revoke", status_code=200)
async def revoke_token(request: Call, data: JSONBody[Revocation]) -> dict[str, bool]:
    """Revoke one token, or all of a subject's."""
    if sum(given is not None for given in (data.token, data.jti, data.subject)) != 1:
        raise InvalidInput("Name exactly one of `token`, `jti` and `subject`.")
    name = data.subject or data.jti or await _id_of(request, data.token or "")
    kind: Literal["subject", "jti"] = "subject" if data.subject else "jti"
    await request.services.revocations.revoke(kind, name, request.caller.subject, request.masked(data.reason))
    return {"revoked": True}


async def _id_of(call: Call, token: str) -> str:
    try:
        token_id = (await call.services.authenticator.credential(token)).token_id
    except Unauthenticated as error:
        raise InvalidInput(f"token: {error.detail}") from None
    if token_id is None:
        raise InvalidInput("token: it has no `jti`; revoke its subject instead.")
    return token_id


ROUTES = (
    list_incidents,
    read_incident,
    resolve_incident,
    list_elevations,
    request_elevation,
    read_elevation,
    approve_elevation,
    revoke_elevation,
    revoke_token,
)
