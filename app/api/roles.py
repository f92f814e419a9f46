"""Decides who may call which route. A route that names no role is for admins alone."""

import hmac
from collections.abc import Mapping
from typing import Any

from litestar.handlers import BaseRouteHandler
from msgspec.structs import replace

from genie_mesh.app.api.call import ESCAPED_SLASH, Call
from genie_mesh.app.api.rate_limit import RateLimit
from genie_mesh.app.api.team_choice import TeamChoice
from genie_mesh.app.auth.authenticator import Authenticator
from genie_mesh.app.auth.browser_sessions import COOKIE, BrowserSessions
from genie_mesh.app.auth.elevations import Elevations
from genie_mesh.core.errors import Denied, InvalidInput, Unauthenticated
from genie_mesh.core.teams import enter
from genie_mesh.core.telemetry.names import Attr
from genie_mesh.governance.model.caller import ROLES, Caller, Role

PUBLIC = {"public": True}


def for_roles(*roles: Role) -> dict[str, Any]:
    """Return the `opt` of a route that these roles, and admins, may call."""
    return {"roles": frozenset(roles)}


READERS = for_roles("auditor", "operator")
OPERATORS = for_roles("operator")
ANYONE = for_roles(*ROLES)
UNLIMITED = {"unlimited": True}
"""The `opt` of a route that is exempt from the rate limit, so that it works when it is needed most."""


class RouteGuard:
    def __init__(
        self,
        authenticator: Authenticator,
        browser_sessions: BrowserSessions,
        elevations: Elevations,
        teams: TeamChoice,
        rate_limit: RateLimit,
    ) -> None:
        self._authenticator = authenticator
        self._browser_sessions = browser_sessions
        self._elevations = elevations
        self._teams = teams
        self._rate_limit = rate_limit

    async def require_role(self, call: Call, handler: BaseRouteHandler) -> None:
        if handler.opt.get("public"):
            return
        if b"%00" in call.scope["query_string"] or "\0" in call.scope["path"]:
            raise InvalidInput("The address holds a NUL character.")
        if names := call.scope["path_params"]:
            call.scope["path_params"] = {name: value.replace(ESCAPED_SLASH, "/") for name, value in names.items()}
        caller = await self.identify(call, handler.opt)
        if call.span.recording:
            subject = call.mask(caller.subject)
            call.span.set({Attr.USER_ID: subject, Attr.USER_ROLE: ",".join(sorted(caller.roles))})
        roles = handler.opt.get("roles", frozenset())
        if not caller.has_any(roles):
            needed, held = ", ".join(sorted(roles | {"admin"})), ", ".join(sorted(caller.roles)) or "none"
            raise Denied(f"This needs one of the roles {needed}; the token has {held}.", rule="access.route")
        key, limits = caller.key, call.limits
        if overload := call.scope["state"].get("overload"):
            overload.admit(key, limits.max_in_flight)
            call.scope["state"]["admitted"] = key
            await overload.start(key)
        if not handler.opt.get("unlimited"):
            self._rate_limit.spend(key, limits.requests_per_minute)

    async def identify(self, call: Call, route: Mapping[str, Any]) -> Caller:
        """Verify the token, and confine the rest of the request to the teams that it may work in."""
        caller = await self._authenticator.caller(self._bearer(call))
        if not caller.teams:
            caller = self._elevations.applied(caller)
        scope = await self._teams.scope_of(call, caller, route)
        if scope.team:
            caller = replace(caller, team=scope.team)
        # An elevation counts only in the team that granted it.
        if caller.teams and scope.is_one_team:
            caller = self._elevations.applied(caller)
        enter(scope)
        call.scope["user"] = caller
        return caller

    def _bearer(self, call: Call) -> str:
        for name, value in call.scope["headers"]:
            if name == b"authorization":
                scheme, _, token = value.decode("latin-1").partition(" ")
                if scheme.lower() == "bearer" and token.strip():
                    return token.strip()
        # Anthropic's clients send their key in this header.
        if token := call.headers.get("x-api-key", "").strip():
            return token
        if cookie := call.cookies.get(COOKIE):
            sessions = self._browser_sessions
            # A browser sends the cookie by itself, so a write must also show that it came from our page.
            shown = call.headers.get("x-csrf-token", "").encode()
            if call.method != "GET" and not hmac.compare_digest(shown, sessions.csrf_token(cookie).encode()):
                raise Denied("A write from the console needs its X-CSRF-Token.", rule="csrf")
            return sessions.token_of(call.cookies)
        if call.scope["path"].startswith("/console"):
            raise Unauthenticated("Sign in to see that page.")
        raise Unauthenticated("Send `Authorization: Bearer TOKEN`. `genie token` makes one.")
