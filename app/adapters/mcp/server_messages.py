"""Takes the log messages and forms that a server sends during a request through the gate, to that request's client."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, NamedTuple, get_args

from mcp import types

from genie_mesh.app.adapters.mcp.elicitation import as_a_servers_form
from genie_mesh.app.adapters.mcp.progress import Progress
from genie_mesh.app.adapters.mcp.upstream_session import FORMS_REFUSED
from genie_mesh.core.errors import GenieError
from genie_mesh.governance.session.session import Patience, Session

LEVELS: tuple[str, ...] = get_args(types.LoggingLevel)
MAX_LOG_MESSAGES = 100


class Channel(NamedTuple):
    """The ways to reach a client during its request."""

    progress: Progress
    log_level: str | None
    """None unless the client has asked for log messages."""
    log: Callable[[types.LoggingMessageNotificationParams], Awaitable[None]]
    show_form: Callable[[dict[str, Any]], Awaitable[types.ElicitResult]] | None = None


class Relay:
    def __init__(
        self,
        server: str,
        channel: Channel,
        open_session: Callable[[], AbstractAsyncContextManager[Session]],
        patience: Patience,
    ) -> None:
        self.refusal: GenieError | None = None
        """Why the gate stopped a form or its answer."""
        self.wants_logs = channel.log_level is not None
        self._server = server
        self._channel = channel
        self._open_session = open_session
        self._patience = patience
        self._logging: list[asyncio.Task[None]] = []
        self._asking: set[asyncio.Task[types.ElicitResult]] = set()
        self._in_order = asyncio.Lock()
        self._is_over = False

    async def __aenter__(self) -> "Relay":
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Deliver the remaining log messages before the result, and drop whatever comes later."""
        self._is_over = True
        for task in (*self._asking, *(self._logging if kind is asyncio.CancelledError else ())):
            task.cancel()
        await asyncio.gather(*self._logging, *self._asking, return_exceptions=True)

    def log(self, message: types.LoggingMessageNotificationParams) -> None:
        level = self._channel.log_level
        is_wanted = level is not None and LEVELS.index(message.level) >= LEVELS.index(level)
        if is_wanted and not self._is_over and len(self._logging) < MAX_LOG_MESSAGES:
            self._logging.append(asyncio.create_task(self._log(message)))

    async def ask(self, form: types.ElicitRequestFormParams) -> types.ElicitResult | types.ErrorData:
        """The user gets one form at a time."""
        if self._channel.show_form is None or self._is_over:
            return FORMS_REFUSED
        self._asking.add(task := asyncio.create_task(self._ask(form, self._channel.show_form)))
        task.add_done_callback(self._asking.discard)
        try:
            await asyncio.wait([task])
        finally:
            if not task.cancelling():
                task.cancel()
        return types.ElicitResult(action="cancel") if task.cancelled() else task.result()

    async def _log(self, message: types.LoggingMessageNotificationParams) -> None:
        with suppress(GenieError):
            async with self._in_order:
                logger, data = await self._read("read_log", [message.logger, message.data])
                await self._channel.log(
                    types.LoggingMessageNotificationParams(level=message.level, logger=logger, data=data)
                )

    async def _ask(
        self, form: types.ElicitRequestFormParams, show: Callable[[dict[str, Any]], Awaitable[types.ElicitResult]]
    ) -> types.ElicitResult:
        try:
            async with self._in_order:
                message, schema = await self._read("read_form", [form.message, form.requested_schema])
                answer = await show(as_a_servers_form(self._server, message, schema))
            if answer.action != "accept":
                return types.ElicitResult(action=answer.action)
            async with self._open_session() as session:
                content = await session.send_to_tool(
                    f"answer_form.{self._server}", answer.content or {}, self._patience
                )
            return types.ElicitResult(action="accept", content=content)
        except GenieError as error:
            self.refusal = error
            return types.ElicitResult(action="cancel")

    async def _read(self, name: str, content: list[Any]) -> Any:
        async with self._open_session() as session:
            step = session.step("tool_result", content, tool=f"{name}.{self._server}", untrusted=True)
            return (await session.decide(step)).require_allowed()
