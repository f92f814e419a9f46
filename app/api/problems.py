"""Errors as RFC 9457 problem documents."""

import logging
from http import HTTPStatus
from typing import Any

import msgspec
from litestar import Request, Response
from litestar.exceptions import HTTPException
from litestar.types import Send
from msgspec import Struct

from genie_mesh.core.errors import GenieError, Held, OverLimit, Unauthenticated, Unavailable
from genie_mesh.core.telemetry.tracing import current_trace

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
_MAX_DETAIL = 2000


class Problem(Struct, omit_defaults=True):
    type: str
    title: str
    status: int
    detail: str
    rule: str | None = None
    """The rule or limit that refused."""
    trace_id: str | None = None
    approval_id: str | None = None
    """The approval that the run waits for, if the status is 202."""
    run_id: str | None = None


def problem_of(error: Exception) -> Problem:
    rule = None
    if isinstance(error, GenieError):
        status, detail, rule = error.status, error.detail, error.rule
    elif isinstance(error, HTTPException) and error.status_code < 500:
        status, detail = error.status_code, _causes(error)
    else:
        log.error("a request failed", exc_info=error)
        status, detail = 500, "The server failed. Its log has the cause, under this trace id."
    title = next((known.phrase for known in HTTPStatus if known == status), "Client Closed Request")
    trace = current_trace()
    detail = detail[:_MAX_DETAIL].encode(errors="replace").decode()
    problem = Problem("about:blank", title, status, detail, rule, trace.trace_id if trace else None)
    if isinstance(error, Held):
        problem.approval_id, problem.run_id = error.approval_id, error.run_id
    return problem


def headers_of(error: Exception) -> dict[str, str]:
    if isinstance(error, Unauthenticated):
        return {"WWW-Authenticate": "Bearer"}
    if isinstance(error, OverLimit) and error.retry_after_s is not None:
        return {"Retry-After": str(error.retry_after_s)}
    if isinstance(error, Unavailable):
        return {"Retry-After": "1"}
    if isinstance(error, Held):
        return {"Location": f"/v1/runs/{error.run_id}/answer"}
    return dict(error.headers or {}) if isinstance(error, HTTPException) else {}


def respond(_request: Request[Any, Any, Any], error: Exception) -> Response[Problem]:
    problem = problem_of(error)
    return Response(
        problem,
        status_code=problem.status,
        media_type="application/json" if isinstance(error, Held) else MEDIA_TYPE,
        headers=headers_of(error),
    )


async def send_problem(error: Exception, send: Send) -> None:
    """Send a problem document straight to the ASGI connection, for code that has no Litestar request."""
    problem = problem_of(error)
    body = msgspec.json.encode(problem)
    headers = {"Content-Type": MEDIA_TYPE, "Content-Length": str(len(body))} | headers_of(error)
    encoded = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": problem.status, "headers": encoded})
    await send({"type": "http.response.body", "body": body, "more_body": False})


def _causes(error: HTTPException) -> str:
    if not isinstance(error.extra, list):
        return error.detail
    return "; ".join(f"{cause.get('key', 'body')}: {cause.get('message')}" for cause in error.extra)
