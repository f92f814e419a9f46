"""The one place where the parts are built and connected."""

import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from fnmatch import fnmatchcase

from genie_mesh.agents.held_runs import HeldRuns
from genie_mesh.agents.loading import Agent, load_agent
from genie_mesh.agents.mesh import Mesh
from genie_mesh.agents.resumption import Resumption
from genie_mesh.agents.tools import Tool, load_tools
from genie_mesh.app.home import Home
from genie_mesh.app.http.rate_limit import RateLimit
from genie_mesh.app.migrations import migrated
from genie_mesh.app.policy import build_policy
from genie_mesh.app.reload import LiveConfig
from genie_mesh.app.settings import Settings
from genie_mesh.app.tokens import Tokens
from genie_mesh.core.clock import Clock
from genie_mesh.core.database import Database
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.jobs import Jobs
from genie_mesh.core.journal import Journal
from genie_mesh.core.keys import Keys
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.approvals.desk import Desk
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.gate.capture import capture
from genie_mesh.governance.gate.checkpoint import Checkpoint
from genie_mesh.governance.gate.open_runs import OpenRuns
from genie_mesh.governance.gate.step import Decision


class Services:
    """Holds the parts, and has no behaviour but their start and stop."""

    def __init__(self, home: Home, settings: Settings, tracer: Tracer, clock: Clock = time.time) -> None:
        self.home = home
        self.tracer = tracer
        self.clock = clock
        self.keys = Keys.load(home.data_dir)
        self.tokens = Tokens(self.keys, clock)
        self.rate_limit = RateLimit(clock)
        self.database = Database(home.database_path)
        self.journal = Journal(self.database)
        self.audit = AuditLog(self.database, self.journal, home.data_dir, clock)
        self.desk = Desk(settings.approvals, self.database, self.journal, self.audit, self.keys, clock, self.mask)
        self.checkpoint = Checkpoint(build_policy(settings, self.keys), self.desk, self.audit, self.journal, tracer)
        self.config = LiveConfig(home, settings, self.keys, self.checkpoint, self.audit)
        self.runs = OpenRuns(self.database, self.journal, self.keys, clock, lambda: self.settings.gate.idle_run_s)
        self.llm = Llm(settings.llm, tracer, clock, self.mask)
        self.mesh = Mesh(settings.mesh, *load_mesh(settings), self.checkpoint, self.llm, tracer, clock)
        self.held_runs = HeldRuns(self.database, self.journal, self.keys, clock)
        self.resumption = Resumption(self.mesh, self.held_runs, self.desk, self.runs, self.journal)
        self.jobs = Jobs(clock)
        self._connect()
        self._schedule()

    @property
    def settings(self) -> Settings:
        """As they are in force: a reload replaces them."""
        return self.config.settings

    def mask(self, text: str) -> str:
        return self.checkpoint.mask(text)

    def _connect(self) -> None:
        self.checkpoint.decided.connect(self._capture)
        self.mesh.ended.connect(self.resumption.on_rest)
        self.desk.changed.connect(self.resumption.on_approval)

    def _capture(self, decision: Decision) -> None:
        if self.settings.capture == "full":
            capture(decision, self.journal, self.keys, self.clock)

    def _schedule(self) -> None:
        self.jobs.every(0.5, self.config.watch)
        self.jobs.every(1, self.resumption.work)
        self.jobs.every(1, self.desk.expire)
        self.jobs.every(60, self.desk.forget_content)
        self.jobs.every(60, self.runs.end_idle)
        self.jobs.every(60, self.held_runs.forget_old)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            stack.enter_context(migrated(self.home.database_path))
            stack.push_async_callback(self.database.close)
            await self.audit.open()
            stack.push_async_callback(self.audit.close)
            self.journal.start()
            stack.push_async_callback(self.journal.stop)
            stack.push_async_callback(self.llm.close)
            stack.push_async_callback(self.mesh.drain, self.settings.server.drain_s)
            await self.desk.load()
            await self.resumption.load()
            await stack.enter_async_context(self.jobs.running())
            yield


def load_mesh(settings: Settings) -> tuple[dict[str, Agent], dict[str, Tool]]:
    """Import the users' agents and tools."""
    tools = load_tools(settings.tools)
    for name, agent in settings.mesh.agents.items():
        for glob in agent.tools:
            if not any(fnmatchcase(tool, glob) for tool in tools):
                raise InvalidInput(f"mesh.agents.{name}.tools: no tool `{glob}` has a `handler` under `tools`.")
    return {name: load_agent(name, agent) for name, agent in settings.mesh.agents.items()}, tools
