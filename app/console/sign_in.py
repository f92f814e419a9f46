"""Signing in and out, and the static files that pages load."""

import logging
import re
from collections.abc import Collection
from functools import cache
from typing import Literal
from urllib.parse import parse_qs

from litestar import Response, get, post
from litestar.datastructures import Cookie
from litestar.params import FromPath, FromQuery

from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.problems import problem_of
from genie_mesh.app.api.rate_limit import RateLimit
from genie_mesh.app.api.roles import ANYONE, PUBLIC
from genie_mesh.app.api.team_choice import ACROSS_TEAMS, TEAM_COOKIE
from genie_mesh.app.auth.authenticator import Authenticator
from genie_mesh.app.auth.browser_sessions import COOKIE, BrowserSessions, session_cookies_in
from genie_mesh.app.auth.single_sign_on import ATTEMPT_COOKIE, ATTEMPT_LASTS_S, SingleSignOn
from genie_mesh.app.config.settings import Settings
from genie_mesh.app.console.render import FOLDER, HEADERS, HOME, Pages, own_page, redirect
from genie_mesh.core.errors import Denied, GenieError, NotFound
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import NO_TEAM, in_team
from genie_mesh.governance.audit.log import AuditLog

log = logging.getLogger(__name__)

_TYPES = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}
_SIGN_IN = "/console/sign-in"
_START = f"{_SIGN_IN}/start"
_CALLBACK = f"{_SIGN_IN}/callback"
_MAX_ATTEMPTS = 5


class Entrance:
    """Starts a browser's session, whichever way the person signed in."""

    def __init__(
        self,
        sessions: BrowserSessions,
        authenticator: Authenticator,
        rate_limit: RateLimit,
        audit: AuditLog,
        journal: Journal,
        public_url: str | None,
    ) -> None:
        self.sessions = sessions
        self._authenticator = authenticator
        self._rate_limit = rate_limit
        self._audit = audit
        self._journal = journal
        self._public_url = public_url

    async def admit(
        self, call: Call, token: str, response: Response[str], aliases: Collection[str] = ()
    ) -> Response[str]:
        caller = await self._authenticator.caller(token)
        self._rate_limit.spend(caller.subject, call.limits.requests_per_minute)
        cookies = self.sessions.cookies_of(token, aliases)
        details = {"subjects": sorted(aliases)} if aliases else None
        for team in sorted(caller.teams) or [NO_TEAM]:
            with in_team(team):
                self._audit.record(actor=caller.subject, action="console.sign_in", decision="allow", details=details)
        await self._journal.caught_up()
        for name, value in cookies.items():
            response.set_cookie(Cookie(name, value=value, httponly=True, samesite="strict", secure=self.is_https(call)))
        for name in [*session_cookies_in(call.cookies), TEAM_COOKIE]:
            if name not in cookies:
                response.set_cookie(_cleared(name))
        return response

    def is_https(self, call: Call) -> bool:
        is_public_address = (self._public_url or "").rstrip("/") == f"https://{call.headers.get('host')}"
        return is_public_address or "https" in (call.scope["scheme"], call.headers.get("x-forwarded-proto"))

    def address(self, call: Call) -> str:
        """Return the address at which the browser reaches the server."""
        asked = f"{'https' if self.is_https(call) else 'http'}://{call.headers.get('host', '')}"
        return (self._public_url or asked).rstrip("/")


def routes(entrance: Entrance) -> Routes:
    @get(_SIGN_IN, opt=PUBLIC, include_in_schema=False)
    async def follow_link(request: Call, code: FromQuery[str] = "") -> Response[str]:
        return await entrance.admit(request, entrance.sessions.redeem(code), redirect(HOME))

    @post(_SIGN_IN, opt=PUBLIC, include_in_schema=False)
    async def sign_in(request: Call) -> Response[str]:
        # Another site must not sign a visitor in as somebody else.
        if not _is_same_origin(request):
            raise Denied("Sign in from the console's own page.", rule="csrf")
        form = parse_qs((await request.body()).decode(errors="replace"))
        token, then = (form.get(name, [""])[0].strip() for name in ("token", "then"))
        request.scope["state"]["then"] = then = own_page(then)
        return await entrance.admit(request, token.removeprefix("Bearer "), redirect(then))

    @post("/console/sign-out", opt=ANYONE | ACROSS_TEAMS, status_code=200, include_in_schema=False)
    async def sign_out(request: Call) -> Response[dict[str, str]]:
        names = dict.fromkeys([COOKIE, *session_cookies_in(request.cookies), TEAM_COOKIE])
        return Response({}, cookies=[_cleared(name) for name in names])

    @get("/console/static/{name:str}", opt=PUBLIC, include_in_schema=False)
    async def static(name: FromPath[Literal["console.css", "console.js", "icon.svg"]]) -> Response[bytes]:
        return Response(_file(name), media_type=_TYPES[name], headers=HEADERS | {"Cache-Control": "max-age=300"})

    return [follow_link, sign_in, sign_out, static]


def single_sign_on_routes(entrance: Entrance, single_sign_on: SingleSignOn | None, pages: Pages) -> Routes:
    def configured() -> SingleSignOn:
        if single_sign_on is None:
            raise NotFound("Single sign-on is not set up: add `console.oidc` to the config.")
        return single_sign_on

    def failed(call: Call, error: GenieError) -> Response[str]:
        log.warning("single sign-on failed: %s", call.mask(error.detail))
        return pages.render(call, "sign_in", error.status, problem=problem_of(error))

    @get(_START, opt=PUBLIC, include_in_schema=False)
    async def start(request: Call, then: FromQuery[str] = "") -> Response[str]:
        flow = configured()
        request.scope["state"]["then"] = then = own_page(then)
        try:
            url, name, value = await flow.begin(entrance.address(request) + _CALLBACK, then)
        except GenieError as error:
            return failed(request, error)
        response = redirect(url)
        # A strict cookie would not come back with the provider's redirect.
        secure = entrance.is_https(request)
        response.set_cookie(
            Cookie(name, _SIGN_IN, value, max_age=ATTEMPT_LASTS_S, httponly=True, samesite="lax", secure=secure)
        )
        # A browser sends its oldest cookies first.
        earlier = [each for each in request.cookies if re.fullmatch(f"{ATTEMPT_COOKIE}[0-9a-f]+", each)]
        for abandoned in earlier[: 1 - _MAX_ATTEMPTS]:
            response.set_cookie(_cleared(abandoned, _SIGN_IN))
        return response

    @get(_CALLBACK, opt=PUBLIC, include_in_schema=False)
    async def callback(request: Call) -> Response[str]:
        flow, answer = configured(), dict(request.query_params.items())
        attempt = flow.attempt_of(answer.get("state", ""), request.cookies)
        request.scope["state"]["then"] = attempt.then
        try:
            token, person = await flow.finish(attempt, answer)
            # A redirect would still count as coming from the provider's site, and lack the strict session cookie.
            page = pages.render(request, "signed_in", 200)
            page.headers["Refresh"] = f"0; url={attempt.then}"
            response = await entrance.admit(request, token, page, person.subjects)
        except GenieError as error:
            response = failed(request, error)
        response.set_cookie(_cleared(ATTEMPT_COOKIE + attempt.state, _SIGN_IN))
        return response

    return [start, callback]


def start_url(settings: Settings) -> str | None:
    """Return where the button leads. The attempt's cookie must be set at the address to which the provider returns."""
    return (settings.server.public_url or "").rstrip("/") + _START if settings.console.oidc else None


def _is_same_origin(call: Call) -> bool:
    if (site := call.headers.get("sec-fetch-site")) is not None:
        return site == "same-origin"
    origin = call.headers.get("origin", "").partition("://")[2]
    return origin in ("", call.headers.get("host"))


def _cleared(name: str, path: str = "/") -> Cookie:
    return Cookie(name, path, "", max_age=0, httponly=True, samesite="strict")


@cache
def _file(name: str) -> bytes:
    return (FOLDER / "static" / name).read_bytes()
