"""Renders templates. All user content is escaped, and the browser may run only the console's own script."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import msgspec
from litestar import Response
from msgspec.structs import asdict

from genie_mesh.app.api.call import Call
from genie_mesh.app.api.problems import problem_of
from genie_mesh.app.auth.browser_sessions import COOKIE, BrowserSessions
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.escaping import escaped
from genie_mesh.core.json_value import as_text
from genie_mesh.core.teams import current_scope
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.approvals.request_text import request_text
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.incidents.incidents import Incidents

if TYPE_CHECKING:
    from jinja2 import Environment

HOME = "/console"
_LONGEST_RETURN_PATH = 2000
"""The page to which a person returns after signing in must fit into a cookie."""
FOLDER = Path(__file__).parent
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Pages:
    """Renders a page inside the frame that all pages share."""

    def __init__(
        self,
        approvals: ApprovalQueue,
        switches: KillSwitches,
        incidents: Incidents,
        browser_sessions: BrowserSessions,
        teams: Callable[[], Iterable[str]],
        single_sign_on: str | None,
        clock: Clock,
    ) -> None:
        self._approvals = approvals
        self._switches = switches
        self._incidents = incidents
        self._browser_sessions = browser_sessions
        self._teams = teams
        self._single_sign_on = single_sign_on
        self._clock = clock

    async def page(self, call: Call, template: str, **values: Any) -> Response[str]:
        pending, _ = await self._approvals.waiting()
        return self.render(call, template, 200, pending, **values)

    def render(self, call: Call, template: str, status: int, pending: int = 0, **values: Any) -> Response[str]:
        cookie, scope = call.cookies.get(COOKIE), current_scope()
        caller = call.scope.get("user")
        reads_all = bool(caller and caller.reads_all)
        shared = {
            "caller": caller,
            "operates": bool(caller and caller.has_any(frozenset(["operator"]))),
            "team": scope.team if scope.is_one_team else "",
            "teams": sorted(caller.teams or (self._teams() if reads_all else ())) if caller else [],
            "csrf": self._browser_sessions.csrf_token(cookie) if cookie else "",
            "single_sign_on": self._single_sign_on,
            "then": call.scope["state"].get("then") or _asked_for(call),
            "path": call.scope["path"],
            "query": dict(call.query_params),
            "now": self._clock(),
            "switches_on": self._switches.active() if reads_all else [],
            "pending": pending,
            "open_incidents": self._incidents.open_count if reads_all else 0,
        }
        html = _templates().get_template(f"{template}.html").render(shared | values)
        return Response(html, status_code=status, media_type="text/html", headers=HEADERS)

    def error(self, call: Call, error: Exception) -> Response[str]:
        problem = problem_of(error)
        return self.render(call, "sign_in" if problem.status == 401 else "error", problem.status, problem=problem)


def redirect(path: str) -> Response[str]:
    return Response("", status_code=303, media_type="text/plain", headers=HEADERS | {"Location": path})


def own_page(address: str) -> str:
    """Return the path and query if they name a page of the console, and the first page otherwise."""
    address = quote(address, safe="/?%&=+:,@;!$*()", errors="replace")
    path = address.partition("?")[0]
    is_page = re.match(r"/console(/(?!sign-)|$)", path) and ".." not in unquote(path).split("/")
    return address if is_page and len(address) <= _LONGEST_RETURN_PATH else HOME


def _asked_for(call: Call) -> str:
    path, query = call.scope["raw_path"].partition(b"?")[0], call.scope["query_string"]
    return own_page((path + b"?" + query if query else path).decode(errors="replace"))


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    templates = Environment(
        loader=FileSystemLoader(FOLDER / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        finalize=_shown,
    )
    templates.filters |= {
        "segment": lambda text: quote(text, safe=""),
        "count": lambda number: "unknown" if number is None else f"{number:,}",
        "money": lambda micros: "unknown" if micros is None else f"{micros / 1e6:,.{2 if micros >= 1e6 else 4}f}",
        "percent": lambda share, digits=0: f"{share:.{digits}%}",
        "duration": _duration,
        "ago": _ago,
        "request_text": request_text,
        "readable": _readable,
        "given": lambda labels: {name: value for name, value in asdict(labels).items() if value} if labels else {},
    }
    return templates


def _shown(value: Any) -> Any:
    """Escape control characters, which could disguise a held call. Markup objects come only from our own code."""
    return escaped(value) if type(value) is str else value


def _duration(seconds: float) -> str:
    for unit, size in (("d", DAY_S), ("h", 3600), ("min", 60)):
        if seconds >= size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1000:.{int(seconds < 0.01)}f} ms"


def _ago(when: datetime, now: float) -> str:
    seconds = now - when.timestamp()
    if abs(seconds) < 60:
        return "just now" if seconds > -1 else "in under a minute"
    return f"{_duration(seconds)} ago" if seconds > 0 else f"in {_duration(-seconds)}"


def _readable(value: Any) -> str:
    """Indent JSON, and return any other text unchanged."""
    text = as_text(value)
    try:
        return msgspec.json.format(text) if text[:1] in ("{", "[") else text
    except (msgspec.DecodeError, RecursionError):
        return text
