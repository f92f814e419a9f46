"""The whole configuration: the defaults, under the user's file, under the environment."""

import re
import sys
from collections.abc import Mapping
from functools import reduce
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import yaml
from msgspec.structs import asdict, replace

from genie_mesh.agents.settings import MeshSettings, ToolSettings
from genie_mesh.app.auth.console_settings import ConsoleSettings
from genie_mesh.app.auth.issuers import IssuerSettings
from genie_mesh.app.config.doubts import access_warnings, grant_warnings, strict_tools
from genie_mesh.app.config.environment import overrides
from genie_mesh.app.config.mcp_servers import McpServerSettings
from genie_mesh.app.config.presets import preset_tools, require_known
from genie_mesh.app.config.proxy import ProxySettings
from genie_mesh.app.config.teams import TeamSettings, overruled_grants, stricter_tools
from genie_mesh.core.files.yaml_file import convert_config, load_yaml
from genie_mesh.core.llm.settings import LlmSettings, ProviderSettings
from genie_mesh.core.section import HttpUrl, Name, Seconds, Section
from genie_mesh.core.teams import NO_TEAM, TeamName
from genie_mesh.eval.blame.settings import BlameSettings
from genie_mesh.eval.history.settings import HistorySettings
from genie_mesh.eval.judge.settings import JudgeSettings
from genie_mesh.governance.approvals.queue import ApprovalSettings
from genie_mesh.governance.audit.settings import AuditSettings
from genie_mesh.governance.checks.access import AgentAccess
from genie_mesh.governance.checks.constitution import BUNDLED
from genie_mesh.governance.checks.content.settings import InjectionSettings, PiiSettings
from genie_mesh.governance.checks.custom import CheckSettings
from genie_mesh.governance.checks.flow.grants import Grant
from genie_mesh.governance.checks.flow.sequence import SequenceRule
from genie_mesh.governance.checks.limits import LimitSettings
from genie_mesh.governance.checks.rules import Rule
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.controls.budgets import BudgetSettings
from genie_mesh.governance.controls.reviewer import ReviewerSettings
from genie_mesh.governance.controls.slo import Objective
from genie_mesh.governance.controls.trust import TrustSettings
from genie_mesh.governance.incidents.webhooks import Webhook
from genie_mesh.governance.settings import GateSettings


class ServerSettings(Section, frozen=True):
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The lowest level that is logged. Logs are JSON lines on standard error, and include the trace id."""
    drain_s: Seconds = 30
    """How long a shutdown waits for work in flight."""
    public_url: HttpUrl | None = None
    """The address at which people reach the server, such as `https://genie.example.com`. Slack messages link to it."""

    def __post_init__(self) -> None:
        if self.public_url and not re.fullmatch(r"https?://[^/?#@|<>]{1,260}/?", self.public_url):
            raise ValueError("`public_url` takes only a scheme, a host and a port")


class Settings(Section, frozen=True):
    mesh: MeshSettings
    """The agents that the server runs itself.

    A `mesh` with an `entry` replaces the bundled finance agents. One without an `entry` adjusts them.
    """
    server: ServerSettings = ServerSettings()
    """Logging, shutdown and the public address of the server."""
    llm: LlmSettings = LlmSettings()
    """The model providers that the proxy and the server's own agents call."""
    limits: LimitSettings = LimitSettings()
    """Bounds on the size and rate of requests and runs."""
    access: dict[Name, AgentAccess] = {}
    """Restrictions for each agent, by agent name. A name may be a glob, and every entry that matches applies."""
    pii: PiiSettings = PiiSettings()
    """What to do with each kind of personal data or secret.

    `allow` ignores it, `flag` records it, `redact` replaces it, and `deny` refuses the step.
    """
    injection: InjectionSettings = InjectionSettings()
    """What to do when the scanner finds prompt injection in each kind of step.

    `allow` lets it pass, `flag` records it, and `deny` refuses the step.
    """
    constitution: str | None = None
    """The principles and prohibitions for answers: `finance`, `general`, or a path relative to the config file.

    The default is `finance`.
    """
    tools: dict[Name, ToolSettings] = {}
    """Labels for each tool, by tool name. Labels tell the flow checks what a tool returns and what it can change."""
    presets: tuple[Name, ...] = ()
    """The names of bundled sets of labels for well-known tools. Your own entry under `tools` overrides a preset."""
    mcp_servers: dict[Name, McpServerSettings] = {}
    """The MCP servers that the MCP gateway connects to, by name."""
    known_targets: tuple[Name, ...] = ()
    """Globs for addresses, hosts and other targets that are always accepted, such as `*@example.com`."""
    workspace: tuple[str, ...] = ()
    """Absolute folders in which agents may read and write files without approval. A `*` matches one folder name."""
    grants: tuple[Grant, ...] = ()
    """The actions that belong to an agent's job. They need no other sign that the user wanted them."""
    reviewer: ReviewerSettings = ReviewerSettings()
    """A model that says whether the user wanted a call which no grant covers, in place of the English rules."""
    rules: tuple[Rule, ...] = ()
    """Your own conditions in CEL, which deny or hold the steps that they match."""
    sequences: tuple[SequenceRule, ...] = ()
    """Rules that forbid one tool after another tool has been used in the same run."""
    checks: tuple[CheckSettings, ...] = ()
    """Your own checks, as Python functions or HTTP endpoints."""
    proxy: ProxySettings = ProxySettings()
    """How the model proxy treats refusals, holds and system prompts."""
    gate: GateSettings = GateSettings()
    """Whether the policy engine enforces its verdicts, and its limits on loops and time."""
    approvals: ApprovalSettings = ApprovalSettings()
    """Limits on held steps that wait for a person's decision."""
    capture: Literal["none", "full"] = "none"
    """`full` stores every step, encrypted, until audit retention ends. `genie policy backtest` needs these steps."""
    trust: TrustSettings = TrustSettings()
    """How each agent's trust score, from 0 to 1, rises and falls."""
    slos: tuple[Objective, ...] = ()
    """Service level objectives.

    They are added to the built-in `agent.availability` and `agent.latency`. An objective with one of those names
    replaces the built-in one.
    """
    budgets: BudgetSettings = BudgetSettings()
    """Limits on the tokens and money that model calls may use."""
    webhooks: tuple[Webhook, ...] = ()
    """Endpoints that receive signed notifications of events."""
    issuers: tuple[IssuerSettings, ...] = ()
    """External identity providers whose tokens the server accepts."""
    console: ConsoleSettings = ConsoleSettings()
    """Single sign-on for the console."""
    teams: dict[TeamName, TeamSettings] = {}
    """The teams that share the server, by name, with what each adds to the settings for its own runs."""
    judge: JudgeSettings = JudgeSettings()
    """The judge, which scores a sample of answers against the constitution."""
    blame: BlameSettings = BlameSettings()
    """How the server finds the agent that caused a failed run."""
    history: HistorySettings = HistorySettings()
    """What the run history stores."""
    audit: AuditSettings = AuditSettings()
    """Retention and verification of the audit log."""

    def __post_init__(self) -> None:
        Workspace(self.workspace)
        require_known(self.presets)
        if self.mcp_servers and find_spec("mcp") is None:
            raise ValueError("`mcp_servers` needs the extra `mcp`: install genie-mesh[mcp]")

    def judge_llm(self) -> LlmSettings:
        """Return the judge's providers. They get names of their own, so its failures open no breaker of the agents'."""
        return self._llm_of("judge", self.llm.providers if self.judge.providers is None else self.judge.providers)

    def reviewer_llm(self) -> LlmSettings:
        return self._llm_of("reviewer", self.reviewer.providers)

    def _llm_of(self, user: str, providers: list[ProviderSettings]) -> LlmSettings:
        named = replace(self.llm, providers=providers).named_providers()
        return replace(self.llm, providers=[replace(each, name=f"{user}:{name}") for name, each in named.items()])


class LoadedSettings(Settings, frozen=True):
    """The settings to enforce, and what was found in loading them. These fields are not keys of the config."""

    warnings: tuple[str, ...] = ()
    own_tools: frozenset[str] = frozenset()
    """The tools whose labels do not come from a preset."""
    team: TeamSettings = TeamSettings()
    """In the settings of a team, that team's own part."""
    servers_effects: dict[str, str | None] = {}
    """The server's `effect` of each tool whose effect the team has raised."""

    def by_team(self) -> dict[str, "LoadedSettings"]:
        """Return the settings to enforce for each team, and for `NO_TEAM`."""
        of_teams = {name: self._with_team(name, team) for name, team in self.teams.items()}
        warnings = (*self.warnings, *(warning for each in of_teams.values() for warning in each.warnings))
        return {NO_TEAM: replace(self, warnings=warnings), **of_teams}

    def team_groups(self) -> dict[str, tuple[str, ...]]:
        return {name: team.groups for name, team in self.teams.items()}

    def _with_team(self, name: str, team: TeamSettings) -> "LoadedSettings":
        workspace = (*self.workspace, *team.workspace)
        own, warnings = strict_tools(team.labels(), has_workspace=bool(workspace))
        own, ignored = stricter_tools(self.tools, own)
        tools = preset_tools(team.presets, self.mcp_servers) | self.tools | own
        warnings += [*ignored, *grant_warnings(team.grants, tools, bool(workspace)), *access_warnings(team.access)]
        warnings += overruled_grants(self.grants, team.grants)
        if team.groups and not (self.issuers or self.console.oidc):
            warnings.append("groups: it has no effect, because no identity provider is set.")
        return replace(
            self,
            tools=tools,
            known_targets=(*self.known_targets, *team.known_targets),
            workspace=workspace,
            grants=(*self.grants, *team.grants),
            rules=(*self.rules, *team.rules),
            budgets=team.budgets.over(self.budgets),
            warnings=tuple(f"teams.{name}.{warning}" for warning in warnings),
            own_tools=self.own_tools | set(own),
            team=team,
            servers_effects={
                tool: each.effect for tool, each in self.tools.items() if each.effect != tools[tool].effect
            },
        )


def load_settings(path: Path | None, model: str | None = None) -> LoadedSettings:
    """Read the config file, and make the modules beside it importable."""
    settings = _read(path, model)
    own, warnings = strict_tools(settings.tools, has_workspace=bool(settings.workspace))
    tools = preset_tools(settings.presets, settings.mcp_servers) | own
    warnings += grant_warnings(settings.grants, tools, has_workspace=bool(settings.workspace))
    warnings += settings.console.warnings(settings.issuers)
    return LoadedSettings(
        **asdict(settings) | {"tools": tools},
        warnings=(*warnings, *access_warnings(settings.access), *_link_warnings(settings), *_group_warnings(settings)),
        own_tools=frozenset(own),
    )


def _group_warnings(settings: Settings) -> list[str]:
    if not settings.teams:
        idle = any(issuer.global_groups for issuer in settings.issuers)
        return ["issuers[].global_groups: it has no effect, because `teams` is not set."] if idle else []
    if any(team.groups for team in settings.teams.values()):
        return []
    return [
        f"Every token of {issuer.issuer} is refused, because no team has `groups` and it has no `global_groups`."
        for issuer in settings.issuers
        if not issuer.global_groups
    ]


def _link_warnings(settings: Settings) -> list[str]:
    if settings.server.public_url or all(webhook.format != "slack" for webhook in settings.webhooks):
        return []
    return ["`server.public_url` is not set, so Slack messages link to the address on which the server listens."]


def _read(path: Path | None, model: str | None) -> Settings:
    if path is None:
        return convert_config(_complete({}, Path.cwd(), model), Settings, "the environment")
    folder = path.resolve().parent
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    return load_yaml(path, Settings, overlay=lambda given: _complete(given, folder, model))


def _complete(given: Mapping[str, Any], folder: Path, model: str | None) -> dict[str, Any]:
    config = reduce(_merged, overrides(Settings), dict(given))
    mesh = config.get("mesh")
    # A mesh with an `entry` replaces the bundled one. A mesh without one adjusts it.
    if not (isinstance(mesh, dict) and "entry" in mesh):
        bundled = (files("genie_mesh.agents.finance") / "mesh.yaml").read_text(encoding="utf-8")
        config = _merged(yaml.safe_load(bundled), config)
    if isinstance(name := config.get("constitution"), str):
        # A file beside the config wins over a bundled constitution of the same name.
        own = folder / name
        config["constitution"] = str(BUNDLED[name] if name in BUNDLED and not own.is_file() else own)
    llm = config.get("llm") or {}
    if model is not None and isinstance(llm, dict):
        providers = [{"kind": "ollama", "model": model}, *(llm.get("providers") or [])]
        config["llm"] = {**llm, "providers": providers}
    return config


def _merged(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for key, value in over.items():
        if not isinstance(merged.get(key), dict):
            merged[key] = value
        elif value is not None:
            merged[key] = _merged(merged[key], value) if isinstance(value, dict) else value
    return merged
