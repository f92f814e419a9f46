"""A request, with its caller and the services at hand."""

import asyncio
from collections.abc import Coroutine
from typing import Annotated, Any, TypeVar

import msgspec
from litestar import Request
from litestar.params import QueryParameter
from msgspec import Meta, Struct

from genie_mesh.app.services import Services
from genie_mesh.core.errors import Abandoned, InvalidInput, TooLarge
from genie_mesh.core.json_value import parse_json
from genie_mesh.core.section import Name, RunId
from genie_mesh.core.telemetry.tracing import Span
from genie_mesh.governance.caller import Caller

T = TypeVar("T")

ESCAPED_SLASH = "\U0010fffd"
"""Stands for `%2F` while a path is routed, so that a name may hold a slash."""

Limit = Annotated[int, QueryParameter(ge=1, le=1000, description="Items on a page.")]
After = Annotated[str | None, QueryParameter(max_length=400, description="The `next` of the page before.")]


Note = Annotated[str, Meta(max_length=2000)]


class Reasoned(Struct):
    reason: Note | None = None


class RunHeaders(Struct):
    """What a door that speaks another protocol learns from `X-Genie-Run`, `-Agent`, `-Workflow` and `-Parent-Run`."""

    agent: Name
    run_id: RunId | None
    workflow: Name | None
    parent_run_id: RunId | None


class Call(Request[Caller, None, Any]):
    @property
    def services(self) -> Services:
        services: Services = self.scope["state"]["services"]
        return services

    @property
    def span(self) -> Span:
        span: Span = self.scope["state"]["span"]
        return span

    @property
    def caller(self) -> Caller:
        caller: Caller = self.scope["user"]
        return caller

    def masked(self, text: str | None) -> str | None:
        return self.services.mask(text) if text else None

    def reason(self, given: Reasoned | None) -> str | None:
        return self.masked(given.reason if given else None)

    def run_headers(self) -> RunHeaders:
        given = {
            name: self.headers.get(f"x-genie-{name}") or None for name in ("agent", "run", "workflow", "parent-run")
        }
        named = {"run_id": given["run"], "workflow": given["workflow"], "parent_run_id": given["parent-run"]}
        try:
            return msgspec.convert(named | {"agent": self.caller.acting_as(given["agent"])}, RunHeaders)
        except msgspec.ValidationError as error:
            raise InvalidInput(f"An X-Genie header is wrong: {error}.") from None

    def query_as(self, struct: type[T]) -> T:
        try:
            return msgspec.convert(
                {name: value for name, value in self.query_params.items() if value}, struct, strict=False
            )
        except msgspec.ValidationError as error:
            raise InvalidInput(f"{error}.") from None

    async def body(self) -> bytes:
        """Stops reading as soon as the body is past the limit."""
        state = self.scope["state"]
        if "body" not in state:
            state["body"] = await self._read(self.services.settings.limits.max_body_bytes)
        body: bytes = state["body"]
        return body

    async def _read(self, limit: int) -> bytes:
        size, chunks, more = 0, [], True
        while more:
            event = await self.receive()
            if event["type"] != "http.request":
                raise Abandoned("The caller went away.")
            size += len(event["body"])
            if size > limit:
                raise TooLarge(f"The body is over limits.max_body_bytes, which is {limit}.", rule="limits.size")
            chunks.append(event["body"])
            more = event.get("more_body", False)
        return b"".join(chunks)

    async def json(self) -> Any:
        value = parse_json(await self.body(), self.services.settings.limits.max_depth)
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
