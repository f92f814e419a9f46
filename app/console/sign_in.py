"""Signing in and out, and the two files that pages load."""

from functools import cache
from typing import Literal
from urllib.parse import parse_qs, quote

from litestar import Response, get, post
from litestar.datastructures import Cookie
from litestar.params import FromPath, FromQuery

from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.rate_limit import RateLimit
from genie_mesh.app.api.roles import ANYONE, PUBLIC
from genie_mesh.app.auth.authenticator import Authenticator
from genie_mesh.app.auth.browser_sessions import COOKIE, BrowserSessions
from genie_mesh.app.console.render import FOLDER, HEADERS, redirect
from genie_mesh.core.errors import Denied
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.audit.log import AuditLog

_TYPES = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}


@cache
def routes(
    browser_sessions: BrowserSessions,
    authenticator: Authenticator,
    rate_limit: RateLimit,
    audit: AuditLog,
    journal: Journal,
) -> Routes:
    @get("/console/sign-in", opt=PUBLIC, include_in_schema=False)
    async def follow_link(request: Call, code: FromQuery[str] = "") -> Response[str]:
        return await _signed_in(request, browser_sessions.redeem(code))

    @post("/console/sign-in", opt=PUBLIC, include_in_schema=False)
    async def sign_in(request: Call) -> Response[str]:
        # Another site must not sign a visitor in as somebody else.
        origin = request.headers.get("origin", "").partition("://")[2]
        if (
            request.headers.get("sec-fetch-site", "same-origin" if origin in ("", request.headers.get("host")) else "")
            != "same-origin"
        ):
            raise Denied("Sign in from the console's own page.", rule="csrf")
        form = parse_qs((await request.body()).decode(errors="replace"))
        token, then = (form.get(name, [""])[0].strip() for name in ("token", "then"))
        is_our_page = then.startswith("/console/") and ".." not in then
        return await _signed_in(request, token.removeprefix("Bearer "), quote(then) if is_our_page else "/console")

    @post("/console/sign-out", opt=ANYONE, status_code=200, include_in_schema=False)
    async def sign_out() -> Response[dict[str, str]]:
        return Response({}, cookies=[Cookie(COOKIE, value="", max_age=0, httponly=True, samesite="strict")])

    @get("/console/static/{name:str}", opt=PUBLIC, include_in_schema=False)
    async def static(name: FromPath[Literal["console.css", "console.js", "icon.svg"]]) -> Response[bytes]:
        return Response(_file(name), media_type=_TYPES[name], headers=HEADERS | {"Cache-Control": "max-age=300"})

    async def _signed_in(call: Call, token: str, then: str = "/console") -> Response[str]:
        caller = await authenticator.caller(token)
        rate_limit.spend(caller.subject, call.limits.requests_per_minute)
        audit.record(actor=caller.subject, action="console.sign_in", decision="allow")
        await journal.caught_up()
        secure = "https" in (call.scope["scheme"], call.headers.get("x-forwarded-proto"))
        response = redirect(then)
        response.set_cookie(
            Cookie(COOKIE, value=browser_sessions.cookie_of(token), httponly=True, samesite="strict", secure=secure)
        )
        return response

    return [follow_link, sign_in, sign_out, static]


def _file(name: str) -> bytes:
    return (FOLDER / "static" / name).read_bytes()
