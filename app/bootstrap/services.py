"""The one place where the parts are built. `wiring.py` connects them, and `lifecycle.py` starts and stops them."""

import socket
import time
from functools import partial
from typing import TYPE_CHECKING

from genie_mesh.agents.auditor import Auditor
from genie_mesh.agents.experiments.runner import Runner
from genie_mesh.agents.experiments.trials import Trials
from genie_mesh.agents.held_runs import HeldRuns
from genie_mesh.agents.loading import load_agent
from genie_mesh.agents.mesh import Mesh
from genie_mesh.agents.resumption import Resumption
from genie_mesh.agents.toolbox import Toolbox, load_tools
from genie_mesh.agents.workers.nats_settings import require_nats
from genie_mesh.app.adapters.llm.litellm.guardrail import Guardrail
from genie_mesh.app.adapters.llm.proxy import Proxy
from genie_mesh.app.adapters.otlp.ingest import Ingest
from genie_mesh.app.api.rate_limit import RateLimit
from genie_mesh.app.auth.api_keys import ApiKeys
from genie_mesh.app.auth.authenticator import Authenticator
from genie_mesh.app.auth.browser_sessions import BrowserSessions
from genie_mesh.app.auth.elevations import Elevations
from genie_mesh.app.auth.revocations import Revocations
from genie_mesh.app.auth.single_sign_on import SingleSignOn
from genie_mesh.app.auth.tokens import Tokens
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.config.policy import build_policies, build_policy
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.app.config.settings import LoadedSettings
from genie_mesh.app.erasure.eraser import Eraser
from genie_mesh.core.clock import Clock
from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.llm.prices import Prices
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.connecting import open_database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.gauges import Gauges
from genie_mesh.core.telemetry.metrics import Metrics
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.eval.blame.blamer import Blamer
from genie_mesh.eval.datasets.curator import Curator
from genie_mesh.eval.datasets.datasets import Datasets
from genie_mesh.eval.experiments.experiments import Experiments
from genie_mesh.eval.history.activity import Activity
from genie_mesh.eval.history.edges import Edges
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.history.runs import owner_of
from genie_mesh.eval.judge.evals import EvalStore
from genie_mesh.eval.judge.judge_queue import JudgeQueue
from genie_mesh.eval.judge.regressions import VersionWatch
from genie_mesh.eval.traces.recorder import Recorder
from genie_mesh.eval.traces.waiting import Waiting
from genie_mesh.governance.approvals.held_results import HeldResults
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.approvals.remembered import RememberedApprovals
from genie_mesh.governance.approvals.tool_pins import ToolPins
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.controls.budgets import Budgets, ReviewerBudget
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.controls.model_calls import Models
from genie_mesh.governance.controls.outcomes import AgentOutcome
from genie_mesh.governance.controls.reviewer import Reviewer
from genie_mesh.governance.controls.slo import Objectives
from genie_mesh.governance.controls.spend import Spend
from genie_mesh.governance.controls.trust import Trust
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.incidents.incidents import Incidents
from genie_mesh.governance.incidents.webhooks import Outbox
from genie_mesh.governance.inventory.inventory import Inventory
from genie_mesh.governance.inventory.shadows import Shadows
from genie_mesh.governance.model.caller import SYSTEM
from genie_mesh.governance.model.labels import ToolLabels
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict
from genie_mesh.governance.runs.conversations import Conversations
from genie_mesh.governance.runs.open_runs import OpenRuns
from genie_mesh.governance.session.sessions import Sessions

if TYPE_CHECKING:
    from genie_mesh.agents.workers.dispatcher import Dispatcher
    from genie_mesh.app.adapters.mcp.gateway import Gateway


class Services:
    """Holds the parts. Only this package and the entry points see it. Others get just the parts that they use."""

    def __init__(
        self,
        directory: DataDirectory,
        settings: LoadedSettings,
        telemetry: Telemetry,
        clock: Clock = time.time,
        nats_url: str | None = None,
    ) -> None:
        self.directory = directory
        self.telemetry = telemetry
        self.tracer = tracer = telemetry.tracer
        self.clock = clock
        directory.require_intact()
        self.keys = keys = directory.keys()
        self.database = database = open_database(directory.location_to_serve())
        self.journal = journal = Journal(database)
        self.audit = audit = AuditLog(database, journal, directory.path, clock)

        self.elevations = Elevations(database, journal, audit, clock)
        self.api_keys = ApiKeys(database, journal, audit, keys, clock)
        self.revocations = Revocations(journal, audit, self.elevations, self.api_keys, clock)
        self.tokens = Tokens(keys, clock, self.revocations.cut_off)
        self.authenticator = Authenticator(
            self.tokens,
            settings.issuers,
            self.api_keys,
            self.revocations,
            lambda: self.config.settings.team_groups(),
            clock,
        )
        self.browser_sessions = BrowserSessions(keys, self.tokens, self.revocations, clock)
        self.single_sign_on = None
        if oidc := settings.console.oidc:
            self.single_sign_on = SingleSignOn(
                oidc, settings.issuers, self.authenticator, self.tokens, self.browser_sessions, journal, clock
            )
        self.rate_limit = RateLimit(clock)

        self.outcomes: Signal[AgentOutcome] = Signal()
        self.switches = KillSwitches(database, journal, audit, clock)
        self.trust = Trust(settings.trust, database, journal, audit, clock)
        self.slo = Objectives(settings.slos, database, journal, clock)
        self.budgets = Budgets(lambda: self.settings.budgets, database, journal, clock)
        self.spend = Spend(database, journal, clock)
        self.incidents = Incidents(database, journal, audit, clock)
        self.outbox = Outbox(settings.webhooks, database, journal, self.incidents, clock)
        self.llm = Llm(settings.llm, tracer, clock, self.mask)
        self.models = Models(self.llm, self.switches, self.budgets)
        self.reviewer_budget = ReviewerBudget(settings.reviewer.budget, database, journal, clock)
        reviewer_llm = Llm(settings.reviewer_llm(), tracer, clock, self.mask)
        self.reviewer = Reviewer(
            settings.reviewer, Models(reviewer_llm, self.switches, self.reviewer_budget), self.switches, tracer
        )

        self.runs = OpenRuns(
            database, journal, keys, clock, lambda: self.settings.gate.idle_run_s, partial(owner_of, database)
        )
        self.held_results = HeldResults(database, journal, keys, clock, settings.approvals.ttl_s)
        self.remembered = RememberedApprovals(database, journal, audit, keys, clock)
        self.approvals = ApprovalQueue(
            settings.approvals,
            database,
            journal,
            audit,
            self.runs,
            self.remembered,
            keys,
            clock,
            self.mask,
            lambda: self.settings.approvals.user_decides,
        )
        self.http_clients = HttpClients()
        self.origins: dict[str, str] = {}
        build = partial(
            build_policy,
            keys=keys,
            clients=self.http_clients,
            origins=self.origins,
            reviewer=self.reviewer if reviewer_llm.configured else None,
        )
        policies = build_policies(settings.by_team(), build)
        self.engine = PolicyEngine(
            policies, self.switches, self.trust, self._judge_first, self.approvals, audit, journal, tracer, clock
        )
        self.config = LiveConfig(directory, settings, build, self.engine, audit)

        self.inventory = Inventory(database, journal, clock, self.mask, self.labels_of, self.origins.get)
        self.shadows = Shadows(database, journal, clock, self.mask, self.inventory.has)

        self.conversations = Conversations(
            database, journal, keys, clock, lambda: self.settings.gate.idle_run_s, settings.approvals.ttl_s
        )
        self.sessions = Sessions(self.engine, self.runs, self.models, self.conversations, self.held_results)
        edges = Edges(settings.history.preview_chars, database, journal, keys, clock, self.mask)
        self.history = History(edges, self.runs, database, journal, clock)
        self.activity = Activity(database, journal, clock)
        self.evals = EvalStore(database, journal, audit, keys, clock)
        self.version_watch = VersionWatch(database, journal, self.incidents, clock)
        self.datasets = Datasets(database, keys, clock)
        self.curator = Curator(self.datasets, self.engine, self.inventory, audit, database, journal, keys)
        judge_models = Models(Llm(settings.judge_llm(), tracer, clock, self.mask), self.switches, self.budgets)
        queue = JudgeQueue(
            settings.judge.queue_size, socket.gethostname() + str(directory.path.resolve()), database, journal, keys
        )
        self.auditor = Auditor(settings.judge, self.engine, judge_models, queue, self.evals, tracer, self.outcomes.emit)

        self.blamer = Blamer(
            settings.blame,
            self.history,
            judge_models,
            self.switches,
            database,
            journal,
            keys,
            directory.path,
            clock,
            self.mask,
            judge_was_named=bool(settings.judge.providers),
        )

        tools = load_tools(settings.tools, settings.mesh, more_to_come=bool(settings.mcp_servers))
        self.toolbox = Toolbox(tools, self.switches, tracer)
        agents = {name: load_agent(name, agent) for name, agent in settings.mesh.agents.items()}
        self.dispatcher = _dispatcher(nats_url) if nats_url else None
        if self.dispatcher is not None:
            agents = {name: self.dispatcher.remote(agent) for name, agent in agents.items()}
        self.mesh = Mesh(settings.mesh, agents, self.toolbox, self.llm.configured, tracer, clock)
        self.held_runs = HeldRuns(database, journal, keys, clock)
        self.resumption = Resumption(
            self.mesh, self.held_runs, self.approvals, self.sessions, self.switches, journal, settings.mesh.timeout_s
        )
        self.eraser = Eraser(
            self.engine, self.runs, self.history, self.resumption, audit, database, journal, keys, clock
        )

        self.experiments = Experiments(database, journal, audit, keys, clock)

        self.proxy = Proxy(self.sessions, self.http_clients, lambda: self.settings.proxy)
        self.guardrail = Guardrail(self.sessions, lambda: self.settings.proxy)
        recorder = Recorder(edges, Prices(settings.llm, clock), self.mask)
        self.ingest = Ingest(self.sessions, Waiting(database, keys, clock), recorder, self.history, audit, self.mask)
        self.gateway = self._gateway() if settings.mcp_servers else None

        self.trials = Trials(
            self.experiments,
            self.datasets,
            self.sessions,
            self.engine,
            self.llm,
            self.mesh,
            self.auditor,
            self.history,
            tracer,
            lambda: self.settings.proxy.system_prompt,
        )
        self.experiment_runner = Runner(self.experiments, self.datasets, self.trials, database.leads)

        self.metrics = Metrics(telemetry, self.mask)
        self.gauges = Gauges(self.metrics)

    def labels_of(self, tool: str) -> ToolLabels | None:
        given = self.settings.tools.get(tool)
        return given and ToolLabels(**{name: getattr(given, name) for name in ToolLabels.__struct_fields__})

    async def list_own_tools(self) -> None:
        """Add the tools of the config and of the MCP servers to the inventory."""
        self.inventory.define(SYSTEM.subject, self.toolbox.specs(["*"]))

    @property
    def settings(self) -> LoadedSettings:
        """Return the settings in force. A reload replaces them."""
        return self.config.settings

    @property
    def llms(self) -> list[Llm]:
        """The providers of the agents, of the judge and of the reviewer. Each has its own breakers."""
        return [self.llm, self.auditor.models.llm, self.reviewer.models.llm]

    def mask(self, text: str) -> str:
        return self.engine.mask(text)

    def _gateway(self) -> "Gateway":
        # The SDK is an extra, and slow to import.
        from genie_mesh.app.adapters.mcp.catalogue import Catalogue
        from genie_mesh.app.adapters.mcp.gateway import Gateway
        from genie_mesh.app.adapters.mcp.governed import Governed
        from genie_mesh.app.adapters.mcp.upstream_session import UpstreamSession

        folder = self.directory.config.resolve().parent if self.directory.config else None
        links = [UpstreamSession(name, server, folder) for name, server in self.settings.mcp_servers.items()]
        pins = ToolPins(
            self.approvals, self.journal, self.audit, lambda *given: self.engine.policy.scanner.scan(*given)
        )
        catalogue = Catalogue(links, pins, self.toolbox, self.origins, self.clock)
        governed = Governed(catalogue, self.sessions, self.toolbox, lambda: self.settings.proxy.wait_s, self.clock)
        return Gateway(catalogue, governed, self.approvals, self.settings.limits.max_body_bytes)

    async def _judge_first(self, step: Step, run: RunState, trace: TraceContext) -> Verdict | None:
        return await self.auditor.judge_first(step, run, trace)


def _dispatcher(url: str) -> "Dispatcher":
    require_nats(url)
    from genie_mesh.agents.workers.dispatcher import Dispatcher

    return Dispatcher(url)
