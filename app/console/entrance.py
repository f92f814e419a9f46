"""Signing in and out, and the two files that pages load."""

from functools import cache
from typing import Literal
from urllib.parse import parse_qs

from litestar import Response, get, post
from litestar.datastructures import Cookie
from litestar.params import FromPath, FromQuery

from genie_mesh.app.console.pages import overview
from genie_mesh.app.console.render import FOLDER, HEADERS, render
from genie_mesh.app.http.auth import ANYONE, PUBLIC, identify
from genie_mesh.app.http.call import Call
from genie_mesh.app.http.problems import problem_of
from genie_mesh.app.identity.sessions import COOKIE
from genie_mesh.core.errors import Denied, Unauthenticated

_TYPES = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}


@get("/console", opt=PUBLIC, include_in_schema=False)
async def home(request: Call) -> Response[str]:
    try:
        caller = await identify(request)
    except Unauthenticated:
        return render(request, "sign_in", 200, problem=None)
    if caller.reads_all:
        return await overview(request)
    return _redirect("/console/ask" if "user" in caller.roles else "/console/runs")


@get("/console/sign-in", opt=PUBLIC, include_in_schema=False)
async def follow_link(request: Call, code: FromQuery[str] = "") -> Response[str]:
    return await _signed_in(request, request.services.sessions.redeem(code))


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
    return await _signed_in(request, form.get("token", [""])[0].strip().removeprefix("Bearer "))


@post("/console/sign-out", opt=ANYONE, status_code=200, include_in_schema=False)
async def sign_out() -> Response[dict[str, str]]:
    return Response({}, cookies=[Cookie(COOKIE, value="", max_age=0, httponly=True, samesite="strict")])


@get("/console/static/{name:str}", opt=PUBLIC, include_in_schema=False)
async def static(name: FromPath[Literal["console.css", "console.js", "icon.svg"]]) -> Response[bytes]:
    return Response(_file(name), media_type=_TYPES[name], headers=HEADERS | {"Cache-Control": "max-age=300"})


def error_page(call: Call, error: Exception) -> Response[str]:
    problem = problem_of(error)
    return render(call, "sign_in" if problem.status == 401 else "error", problem.status, problem=problem)


async def _signed_in(call: Call, token: str) -> Response[str]:
    services = call.services
    caller = await services.authenticator.caller(token)
    services.rate_limit.spend(caller.subject, services.settings.limits.requests_per_minute)
    services.audit.record(actor=caller.subject, action="console.sign_in", decision="allow")
    await services.journal.caught_up()
    secure = "https" in (call.scope["scheme"], call.headers.get("x-forwarded-proto"))
    response = _redirect("/console")
    response.set_cookie(
        Cookie(COOKIE, value=services.sessions.cookie_of(token), httponly=True, samesite="strict", secure=secure)
    )
    return response


def _redirect(path: str) -> Response[str]:
    return Response("", status_code=303, media_type="text/plain", headers=HEADERS | {"Location": path})


@cache
def _file(name: str) -> bytes:
    return (FOLDER / "static" / name).read_bytes()


ROUTES = (home, follow_link, sign_in, sign_out, static)
