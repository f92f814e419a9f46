"""A request, with its caller and the limits in force."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Annotated, Any, TypeVar

import msgspec
from litestar import Request
from litestar.handlers import HTTPRouteHandler
from litestar.params import QueryParameter
from msgspec import Meta, Struct

from genie_mesh.app.api.body_limit import BodyLimit
from genie_mesh.core.errors import Abandoned, InvalidInput
from genie_mesh.core.json_value import mended, parse_json
from genie_mesh.core.section import Name, RunId
from genie_mesh.core.telemetry.tracing import Span
from genie_mesh.governance.checks.limits import LimitSettings
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.run import Adapter
from genie_mesh.governance.model.session_request import EndUser, SessionRequest

T = TypeVar("T")

Routes = list[HTTPRouteHandler]

ESCAPED_SLASH = "\U0010fffd"
"""Stands for `%2F` while a path is routed, so that a name may hold a slash."""

Limit = Annotated[int, QueryParameter(ge=1, le=1000, description="Items on a page.")]
After = Annotated[str | None, QueryParameter(max_length=400, description="The `next` of the page before.")]


Note = Annotated[str, Meta(max_length=2000)]


class Reasoned(Struct):
    reason: Note | None = None


class Call(Request[Caller, None, Any]):
    @property
    def limits(self) -> LimitSettings:
        limits: LimitSettings = self.scope["state"]["limits"]
        return limits

    @property
    def mask(self) -> Callable[[str], str]:
        """The function that masks text, so that it may be stored or logged."""
        mask: Callable[[str], str] = self.scope["state"]["mask"]
        return mask

    @property
    def span(self) -> Span:
        span: Span = self.scope["state"]["span"]
        return span

    @property
    def caller(self) -> Caller:
        caller: Caller = self.scope["user"]
        return caller

    @property
    def was_mended(self) -> bool:
        """True if the body had a NUL or half a surrogate pair, which was replaced."""
        return bool(self.scope["state"].get("was_mended"))

    def masked(self, text: str | None) -> str | None:
        return self.mask(text) if text else None

    def reason(self, given: Reasoned | None) -> str | None:
        return self.masked(given.reason if given else None)

    def named_run(self) -> str | None:
        """Return the run that the header `X-Genie-Run` names."""
        return self.genie_header("Run", RunId)

    def session_request(self, adapter: Adapter) -> SessionRequest:
        """Build a session request from the `X-Genie-*` headers, for protocols that have no fields of ours."""
        agent = self.genie_header("Agent", Name)
        return SessionRequest(
            caller=self.caller,
            adapter=adapter,
            trace=self.span.context,
            agent=agent,
            claimed_agents=(agent,) if agent else (),
            workflow=self.genie_header("Workflow", Name),
            version=self.genie_header("Version", Name),
            parent_run_id=self.genie_header("Parent-Run", RunId),
            owner=self.genie_header("Owner", Name),
            end_user=self.named_user(),
        )

    def named_user(self) -> str | None:
        """Return the person that the header `X-Genie-User` names, in UTF-8 or Latin-1."""
        name = self.genie_header("User", EndUser)
        with suppress(UnicodeError):
            return name and name.encode("latin-1").decode()
        return name

    @property
    def genie_headers(self) -> dict[str, str]:
        """The `X-Genie-*` headers, by the rest of their names in lower case."""
        found: dict[str, str] = self.scope["state"]["genie_headers"]
        return found

    def genie_header(self, name: str, type_: Any) -> str | None:
        if not (given := self.genie_headers.get(name.lower())):
            return None
        try:
            return str(msgspec.convert(given, type_))
        except msgspec.ValidationError as error:
            raise InvalidInput(f"The header X-Genie-{name} is wrong: {error}.") from None

    def query_as(self, struct: type[T]) -> T:
        given = {name: value for name, value in self.query_params.items() if value and name != "team"}
        try:
            return msgspec.convert(given, struct, strict=False)
        except msgspec.ValidationError as error:
            raise InvalidInput(f"{error}.") from None

    async def body(self) -> bytes:
        """Read the body, and raise as soon as it is past the limit."""
        state = self.scope["state"]
        if "body" not in state:
            state["body"] = await self._read(self._body_limit())
        body: bytes = state["body"]
        return body

    def _body_limit(self) -> BodyLimit:
        handler = self.scope.get("route_handler")
        return BodyLimit(self.limits, handler.opt if handler else {})

    async def _read(self, limit: BodyLimit) -> bytes:
        chunks, more = [], True
        while more:
            event = await self.receive()
            if event["type"] != "http.request":
                raise Abandoned("The caller went away.")
            limit.count(event["body"])
            chunks.append(event["body"])
            more = event.get("more_body", False)
        return b"".join(chunks)

    async def json(self) -> Any:
        body = await self.body()
        handler = self.scope.get("route_handler")
        # Routes that take a tool's results cannot refuse what no database holds, or it would block the whole history.
        readable = mended(body) if handler and handler.opt.get("media") else body
        self.scope["state"]["was_mended"] = readable is not body
        value = parse_json(readable, self.limits.max_depth)
        self._body_limit().check_parsed(value, len(body))
        if value is None:
            raise InvalidInput("The body is null; expected a JSON object.")
        return value

    async def while_connected(self, work: Coroutine[Any, Any, T]) -> T:
        """Await `work`, and cancel it if the client goes away. Read the body first."""
        working = asyncio.create_task(work)
        gone = asyncio.ensure_future(self.receive())
        gone.add_done_callback(lambda _: working.cancel())
        try:
            return await working
        except asyncio.CancelledError:
            if gone.done():
                raise Abandoned("The caller went away.") from None
            raise
        finally:
            gone.cancel()
