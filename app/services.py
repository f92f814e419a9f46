"""The one place where the parts are built. `wiring.py` says who hears what, and `upkeep.py` what recurs."""

import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

from genie_mesh.agents.auditor import Auditor
from genie_mesh.agents.held_runs import HeldRuns
from genie_mesh.agents.loading import load_agent
from genie_mesh.agents.mesh import Mesh
from genie_mesh.agents.resumption import Resumption
from genie_mesh.agents.tools import Toolbox, load_tools
from genie_mesh.agents.workers.extra import require_nats
from genie_mesh.app.home import Home
from genie_mesh.app.http.rate_limit import RateLimit
from genie_mesh.app.identity.authenticator import Authenticator
from genie_mesh.app.identity.revocations import Revocations
from genie_mesh.app.identity.sessions import Sessions
from genie_mesh.app.identity.tokens import Tokens
from genie_mesh.app.migrations import migrated
from genie_mesh.app.monitoring.counting import count_events
from genie_mesh.app.monitoring.gauges import Gauges
from genie_mesh.app.policy import build_policy
from genie_mesh.app.proxy.threads import Threads
from genie_mesh.app.proxy.upstream import Upstream
from genie_mesh.app.reload import LiveConfig
from genie_mesh.app.settings import Settings
from genie_mesh.app.upkeep import schedule
from genie_mesh.app.wiring import connect
from genie_mesh.core.clock import Clock
from genie_mesh.core.database import open_database
from genie_mesh.core.journal import Journal
from genie_mesh.core.keys import Keys
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.metrics import Metrics
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.eval.blame.worker import Blamer
from genie_mesh.eval.history.activity import Activity
from genie_mesh.eval.history.edges import Edges
from genie_mesh.eval.history.runs import History
from genie_mesh.eval.judge.queue import JudgeQueue
from genie_mesh.eval.judge.store import EvalStore
from genie_mesh.governance.approvals.desk import Desk
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.controls.budgets import Budgets
from genie_mesh.governance.controls.conduct import Conduct
from genie_mesh.governance.controls.models import Models
from genie_mesh.governance.controls.slo import Objectives
from genie_mesh.governance.controls.switches import Switchboard
from genie_mesh.governance.controls.trust import Trust
from genie_mesh.governance.gate.checkpoint import Checkpoint
from genie_mesh.governance.gate.open_runs import OpenRuns
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Step, Verdict
from genie_mesh.governance.people.elevations import Elevations
from genie_mesh.governance.people.incidents import Incidents
from genie_mesh.governance.people.webhooks import Outbox
from genie_mesh.governance.tool_pins import ToolPins

if TYPE_CHECKING:
    from genie_mesh.agents.workers.dispatcher import Dispatcher
    from genie_mesh.app.mcp.gateway import Gateway


class Services:
    """Holds the parts, and has no behaviour but their start and stop."""

    def __init__(
        self,
        home: Home,
        settings: Settings,
        telemetry: Telemetry,
        clock: Clock = time.time,
        nats_url: str | None = None,
    ) -> None:
        self.home = home
        self.telemetry = telemetry
        self.tracer = tracer = telemetry.tracer
        self.clock = clock
        self.keys = keys = Keys.load(home.data_dir)
        self.database = database = open_database(home.location_to_serve())
        self.journal = journal = Journal(database)
        self.audit = audit = AuditLog(database, journal, home.data_dir, clock)

        self.tokens = Tokens(keys, clock)
        self.revocations = Revocations(journal, audit, clock)
        self.elevations = Elevations(database, journal, audit, clock)
        self.authenticator = Authenticator(self.tokens, settings.issuers, self.revocations, self.elevations, clock)
        self.sessions = Sessions(keys, self.tokens, clock)
        self.rate_limit = RateLimit(clock)

        self.conduct: Signal[Conduct] = Signal()
        self.switches = Switchboard(database, journal, audit, clock)
        self.trust = Trust(settings.trust, database, journal, audit, clock)
        self.slo = Objectives(settings.slos, database, journal, clock)
        self.budgets = Budgets(settings.budgets, database, journal, clock)
        self.incidents = Incidents(database, journal, audit, clock)
        self.outbox = Outbox(settings.webhooks, database, journal, clock)
        self.llm = Llm(settings.llm, tracer, clock, self.mask)
        self.models = Models(self.llm, self.switches, self.budgets)

        self.desk = Desk(settings.approvals, database, journal, audit, keys, clock, self.mask)
        self.origins: dict[str, str] = {}
        build = partial(build_policy, keys=keys, origins=self.origins)
        policy = build(settings)
        self.checkpoint = Checkpoint(policy, self.switches, self.trust, self._review, self.desk, audit, journal, tracer)
        self.config = LiveConfig(home, settings, build, self.checkpoint, audit)
        self.runs = OpenRuns(database, journal, keys, clock, lambda: self.settings.gate.idle_run_s)

        edges = Edges(settings.history.preview_chars, database, journal, keys, clock, self.mask)
        self.history = History(edges, self.runs, database, journal, clock)
        self.activity = Activity(database, journal, clock)
        self.evals = EvalStore(database, journal, audit, keys, clock)
        judge_models = Models(Llm(settings.judge_llm(), tracer, clock, self.mask), self.switches, self.budgets)
        queue = JudgeQueue(
            settings.judge.queue_size, socket.gethostname() + str(home.data_dir.resolve()), database, journal, keys
        )
        self.auditor = Auditor(
            settings.judge, self.checkpoint, judge_models, queue, self.evals, tracer, self.conduct.emit
        )

        self.blamer = Blamer(
            settings.blame,
            self.history,
            judge_models,
            self.switches,
            database,
            journal,
            keys,
            home.data_dir,
            clock,
            self.mask,
        )

        tools = load_tools(settings.tools, settings.mesh, more_to_come=bool(settings.mcp_servers))
        self.toolbox = Toolbox(tools, self.switches, tracer)
        agents = {name: load_agent(name, agent) for name, agent in settings.mesh.agents.items()}
        self.dispatcher = _dispatcher(nats_url) if nats_url else None
        if self.dispatcher is not None:
            agents = {name: self.dispatcher.lend(agent) for name, agent in agents.items()}
        self.mesh = Mesh(settings.mesh, agents, self.toolbox, self.checkpoint, self.models, tracer, clock)
        self.held_runs = HeldRuns(database, journal, keys, clock)
        self.resumption = Resumption(
            self.mesh, self.held_runs, self.desk, self.runs, self.switches, journal, settings.mesh.timeout_s
        )

        self.threads = Threads(database, journal, keys, clock)
        self.upstream = Upstream(self.llm)
        self.pins = ToolPins(self.desk, journal, audit)
        self.gateway = _gateway(self) if settings.mcp_servers else None

        self.metrics = Metrics(telemetry, self.mask)
        self.gauges = Gauges(self)
        connect(self)
        count_events(self)

    @property
    def settings(self) -> Settings:
        """As they are in force: a reload replaces them."""
        return self.config.settings

    def mask(self, text: str) -> str:
        return self.checkpoint.mask(text)

    async def _review(self, step: Step, run: RunState, trace: TraceContext) -> Verdict | None:
        return await self.auditor.review(step, run, trace)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            stack.enter_context(migrated(self.database.location))
            stack.push_async_callback(self.database.close)
            await self.database.transact(self.keys.require_same)
            await self.audit.open()
            stack.push_async_callback(self.audit.close)
            if self.database.shared:
                self.home.belong_to_postgres()
            self.journal.start()
            stack.push_async_callback(self.journal.stop)
            stack.callback(self.slo.tally.flush)
            stack.callback(self.activity.tally.flush)
            for client in (self.llm, self.auditor.models.llm, self.upstream, self.mesh):
                stack.push_async_callback(client.close)
            if self.dispatcher is not None:
                await stack.enter_async_context(self.dispatcher.running())
            stack.push_async_callback(self.mesh.drain, self.settings.server.drain_s)
            await self.trust.load(self.mesh.agents)
            await self.journal.refresh_mirrors()
            await self.auditor.queue.load()
            if self.gateway is not None:
                await stack.enter_async_context(self.gateway.running())
            await stack.enter_async_context(schedule(self).running())
            yield


def _dispatcher(url: str) -> "Dispatcher":
    require_nats(url)
    from genie_mesh.agents.workers.dispatcher import Dispatcher

    return Dispatcher(url)


def _gateway(services: Services) -> "Gateway":
    # The SDK is an extra, and slow to import.
    from genie_mesh.app.mcp.gateway import Gateway

    return Gateway(services)
