"""The outermost layer: every request gets its span and is counted here."""

import re
from collections.abc import Callable
from time import perf_counter
from urllib.parse import unquote

from litestar.types import ASGIApp, Message, Receive, Scope, Send
from opentelemetry.trace import SpanKind

from genie_mesh.app.api.call import ESCAPED_SLASH
from genie_mesh.app.api.overload import Overload
from genie_mesh.app.api.problems import send_problem
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.core.teams import NOBODY, enter
from genie_mesh.core.telemetry.metrics import Metrics
from genie_mesh.core.telemetry.names import Attr, Metric, SpanName
from genie_mesh.core.telemetry.tracing import TraceContext, Tracer

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_NEVER_SHED = ("/v1/governance/", "/console")


class Middleware:
    def __init__(
        self, app: ASGIApp, tracer: Tracer, metrics: Metrics, config: LiveConfig, mask: Callable[[str], str]
    ) -> None:
        self._app = app
        self.active_requests = 0
        self._tracer = tracer
        self._metrics = metrics
        self._config = config
        self._mask = mask
        self._overload = Overload()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # A request can inherit the context of the one before it on the same connection.
        enter(NOBODY)
        status = 500

        async def noting_status(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
            await send(message)

        tracer, metrics = self._tracer, self._metrics
        started = perf_counter()
        self.active_requests += 1
        with tracer.span(SpanName.HTTP, kind=SpanKind.SERVER, parent=_incoming_trace(scope), root=True) as span:
            if b"%2f" in scope["raw_path"].lower():
                scope["path"] = unquote(re.sub("%2[fF]", ESCAPED_SLASH, scope["raw_path"].decode("latin-1")))
            limits = self._config.settings.limits
            scope["state"] = {
                "span": span,
                "limits": limits,
                "mask": self._mask,
                "genie_headers": _genie_headers(scope),
            }
            try:
                await self._admit(scope, receive, noting_status)
            finally:
                method = str(scope.get("method")) if scope.get("method") in _METHODS else "OTHER"
                route = scope.get("path_template") or "unmatched"
                self.active_requests -= 1
                metrics.add(Metric.HTTP_REQUESTS, method, route, str(status))
                metrics.record(
                    Metric.HTTP_DURATION, (perf_counter() - started) * 1000, method, route, trace=span.context
                )
                if span.recording:
                    span.rename(f"{SpanName.HTTP}{method} {route}")
                    span.set({Attr.HTTP_METHOD: method, Attr.HTTP_ROUTE: route, Attr.HTTP_STATUS: status})
                if status >= 500:
                    span.fail(str(status))

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Shed requests for work under overload, before anything is spent on them, so that the controls stay usable."""
        if scope.get("method") != "POST" or scope["path"].startswith(_NEVER_SHED):
            await self._app(scope, receive, send)
            return
        if refusal := self._overload.refusal_of_all(self._config.settings.limits.max_in_flight):
            await send_problem(refusal, send)
            return
        # The route's guard admits the request, once it knows whose it is.
        state = scope["state"]
        state["overload"] = self._overload
        try:
            await self._app(scope, receive, send)
        finally:
            if "admitted" in state:
                self._overload.release(state["admitted"])


def _genie_headers(scope: Scope) -> dict[str, str]:
    """Collect the `X-Genie-*` headers in one pass, since several are looked up. Of a repeated one, the first counts."""
    found: dict[str, str] = {}
    for name, value in scope["headers"]:
        if name.startswith(b"x-genie-"):
            found.setdefault(name.removeprefix(b"x-genie-").decode("latin-1"), value.decode("latin-1"))
    return found


def _incoming_trace(scope: Scope) -> TraceContext | None:
    parents = [value for name, value in scope["headers"] if name == b"traceparent"]
    # Two parents contradict each other, whereas the lines of `tracestate` are parts of one list.
    if len(parents) != 1:
        return None
    state = b",".join(value for name, value in scope["headers"] if name == b"tracestate")
    return TraceContext.parse(parents[0].decode("latin-1"), state.decode("latin-1"))
