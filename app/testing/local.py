"""Runs the real services without a socket, in a temporary data directory."""

import tempfile
from collections.abc import AsyncIterator, Mapping
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import msgspec
from anyio.from_thread import start_blocking_portal
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from genie_mesh.app.bootstrap.lifecycle import running
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.errors import GenieError
from genie_mesh.core.json_value import as_prose
from genie_mesh.core.llm.cassette import Cassette
from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.names import SpanName
from genie_mesh.eval.judge.settings import SampleRates
from genie_mesh.eval.traces.assertions import Sent, Trace
from genie_mesh.governance.model.caller import Caller, Role
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.model.step import Decision

_BRANCHES_FINISH_S = 30


@dataclass(frozen=True)
class Result:
    status: int
    """The HTTP status that `/v1/ask` would have returned, such as 200, 202 (held) or 403 (denied)."""
    answer: str | None
    rule: str | None
    reason: str | None
    degraded: bool
    trace: Trace


class LocalMesh:
    """A context manager that runs a mesh. `config` is a file or a mapping. A `cassette` holds recorded replies."""

    def __init__(
        self,
        config: str | Path | Mapping[str, Any] | None = None,
        *,
        cassette: str | Path | None = None,
        record: bool = False,
    ) -> None:
        self._config = config
        self._cassette = Cassette(Path(cassette), record=record) if cassette else None
        self._exporter = InMemorySpanExporter()
        self._sent: dict[str, list[Sent]] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            # The event loop has its own thread, so that both plain and async tests can use the server.
            self._portal = stack.enter_context(start_blocking_portal())
            self._services = stack.enter_context(self._portal.wrap_async_context_manager(self._running(folder)))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_error: object) -> None:
        self._stack.close()

    def ask(self, query: str, context: Mapping[str, Any] | None = None, *, role: Role = "user") -> Result:
        """Ask a question. A refusal is returned as a result. A prompt not in the cassette raises `LookupError`."""
        result: Result = self._portal.call(self._ask, query, msgspec.to_builtins(dict(context or {})), role)
        if self._cassette and self._cassette.misses:
            self._cassette.misses = 0
            raise LookupError("A prompt is not in the cassette. It has changed, so record again.")
        return result

    @asynccontextmanager
    async def _running(self, folder: Path) -> AsyncIterator[Services]:
        config = self._config
        if isinstance(config, Mapping):
            (folder / "genie.yaml").write_bytes(msgspec.json.encode(config))
            config = folder / "genie.yaml"
        directory = DataDirectory(folder / "data", Path(config) if config else None)
        settings = directory.settings()
        # Sampling and webhooks are off, so that a test is repeatable and notifies nobody.
        judge = msgspec.structs.replace(settings.judge, sample=SampleRates(0, 0, 0))
        settings = msgspec.structs.replace(settings, judge=judge, webhooks=())
        with closing(Telemetry(SimpleSpanProcessor(self._exporter))) as telemetry:
            services = Services(directory, settings, telemetry)
            if self._cassette is not None:
                for backend in (*services.llm.backends, *services.auditor.models.llm.backends):
                    backend.provider = self._cassette.around(backend.provider)
            services.engine.decided.connect(self._note_step)
            services.models.asking.connect(
                lambda ask: self._note(ask.run_id, ask.agent_id, "a prompt", ask.prompt.messages)
            )
            async with running(services):
                yield services

    def _note_step(self, decision: Decision) -> None:
        if decision.verdict is None and decision.step.authored:
            self._note(decision.run.id, decision.step.agent, f"a {decision.step.kind}", decision.usable)

    def _note(self, run_id: str, agent: str, via: str, content: Any) -> None:
        self._sent.setdefault(run_id, []).append(Sent(agent, via, as_prose(content)))

    async def _ask(self, query: str, context: dict[str, Any], role: Role) -> Result:
        services, caller = self._services, Caller("tester", frozenset([role]))
        with services.tracer.span(f"{SpanName.HTTP}POST /v1/ask", root=True) as root:
            session = await services.sessions.begin(SessionRequest(caller=caller, adapter="bus", trace=root.context))
            run = session.run
            try:
                reply = await services.mesh.ask(session, {"query": query, "context": context})
                result = partial(Result, 200, reply.answer, None, None, reply.degraded)
            except GenieError as error:
                result = partial(Result, error.status, None, error.rule, error.detail, False)
        await services.mesh.drain(_BRANCHES_FINISH_S)
        trace_id = int(run.trace_id, 16)
        spans = [
            span for span in self._exporter.get_finished_spans() if span.context and span.context.trace_id == trace_id
        ]
        return result(Trace(spans, self._sent.pop(run.id, [])))
