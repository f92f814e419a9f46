"""Builds the policy from the settings: the order of the checks is decided here."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path

from genie_mesh.app.config.settings import LoadedSettings, Settings
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys
from genie_mesh.governance.checks.access import Access, AgentAccess
from genie_mesh.governance.checks.constitution import Constitution
from genie_mesh.governance.checks.content.scanner import Scanner
from genie_mesh.governance.checks.content.verdicts import ForbiddenData, Injection
from genie_mesh.governance.checks.custom import CustomCheck
from genie_mesh.governance.checks.fixed import passed_as_written
from genie_mesh.governance.checks.flow.core import FlowCore
from genie_mesh.governance.checks.flow.english_rules import EnglishRules, OrderedCommand
from genie_mesh.governance.checks.flow.grants import Grants
from genie_mesh.governance.checks.flow.intent import Intent
from genie_mesh.governance.checks.flow.known_targets import KnownTargets
from genie_mesh.governance.checks.flow.sequence import Loop
from genie_mesh.governance.checks.flow.tracker import Tracker
from genie_mesh.governance.checks.limits import RunSize, Size
from genie_mesh.governance.checks.prohibitions import Prohibitions
from genie_mesh.governance.checks.reveal import RevealCheck
from genie_mesh.governance.checks.rules import Rules, under_effects
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.controls.reviewer import Reviewer, ReviewerIntent
from genie_mesh.governance.labels.call_labels import Tools
from genie_mesh.governance.policy import Policy

POLICY_KEYS = (
    "gate",
    "limits",
    "access",
    "pii",
    "injection",
    "constitution",
    "known_targets",
    "workspace",
    "tools",
    "grants",
    "rules",
    "sequences",
    "checks",
)
"""The settings that decide steps. They are hashed, and can be reloaded."""

_BUILT_IN_RULES = (
    "access.role",
    "access.tool",
    "content.injection",
    "content.reveal",
    "flow.leak",
    "flow.ungrounded_target",
    "flow.destructive",
    "flow.command",
    "sequence.new_url",
    "sequence.instruction",
    "sequence.cross_origin",
    "sequence.loop",
    "trust.review",
)


def build_policies(
    by_team: Mapping[str, LoadedSettings], build: Callable[[LoadedSettings], Policy]
) -> dict[str, Policy]:
    policies = {}
    for team, settings in by_team.items():
        try:
            policies[team] = build(settings)
        except InvalidInput as error:
            if not team:
                raise
            raise InvalidInput(f"teams.{team}: {error.detail}") from None
    return policies


def build_policy(
    settings: LoadedSettings,
    keys: Keys,
    clients: HttpClients | None = None,
    origins: Mapping[str, str] | None = None,
    reviewer: Reviewer | None = None,
) -> Policy:
    """`clients` reach the checks that are endpoints. `origins` names each tool's MCP server, and may change."""
    constitution = Constitution.load(Path(settings.constitution) if settings.constitution else None)
    mesh_grants = {name: AgentAccess(agent.roles, agent.tools) for name, agent in settings.mesh.agents.items()}
    deciding = {key: getattr(settings, key) for key in POLICY_KEYS} | {
        "constitution": constitution.hash,
        "reviewer": settings.reviewer,
    }
    if settings.team.access:
        deciding["team_access"] = settings.team.access
    known, workspace = KnownTargets(settings.known_targets), Workspace(settings.workspace)
    tools = Tools(settings.tools, {} if origins is None else origins)
    rules = _rule_names(settings, constitution)
    # These globs are written once for all teams, so they may name any team's rule.
    nameable = [*dict.fromkeys([*rules, *(rule.name for team in settings.teams.values() for rule in team.rules)])]
    in_shadow = _shadow_test(settings, nameable)
    for glob in settings.approvals.user_decides:
        _matching("approvals.user_decides", glob, nameable)
    scanner = Scanner(settings.pii, keys.derive("placeholders"))
    return Policy(
        hash=hashlib.sha256(canonical([deciding, mesh_grants])).hexdigest()[:16],
        constitution=constitution,
        bounds=[Size(settings.limits), RunSize(settings.limits)],
        scanner=scanner,
        tracker=Tracker(tools, workspace, known, settings.gate.result_prefixes, keys.derive("calls")),
        checks=[
            Access(settings.access, mesh_grants),
            *([Access(settings.team.access, {})] if settings.team.access else []),
            *(ForbiddenData(kind) for kind in _pii_kinds(settings) if getattr(settings.pii, kind) == "deny"),
            Injection(settings.injection),
            passed_as_written,
            Prohibitions(constitution, in_shadow),
            *Rules(settings.rules).checks,
            # A team that raises a tool's effect must not escape the server's rule about the lower one.
            *under_effects(
                [rule for rule in settings.rules if rule not in settings.team.rules], settings.servers_effects
            ),
            *settings.sequences,
        ],
        flow=FlowCore(known, Loop(settings.gate.max_repeats, settings.gate.poll_interval_s)),
        intents=_intents(settings, workspace, scanner, reviewer),
        reveal=RevealCheck(known),
        custom_checks=[CustomCheck(check, clients or HttpClients()) for check in settings.checks],
        rules=rules,
        in_shadow=in_shadow,
        timeout_s=settings.gate.timeout_s,
        restores_answers=settings.pii.restore_in_answers,
    )


def _intents(
    settings: LoadedSettings, workspace: Workspace, scanner: Scanner, reviewer: Reviewer | None
) -> list[Intent]:
    for name, count in Counter(grant.name for grant in settings.grants).items():
        if count > 1:
            raise InvalidInput(f"Two grants are named `{name}`; each needs a name of its own.")
    intents: list[Intent] = [Grants(settings.grants, workspace, settings.team.grants)]
    if settings.gate.intent_rules:
        intents.append(OrderedCommand())
    if reviewer is not None:
        intents.append(ReviewerIntent(reviewer, scanner, settings.tools, settings.gate.timeout_s))
    elif settings.gate.intent_rules:
        intents.append(EnglishRules(settings.gate.timeout_s))
    return intents


def _pii_kinds(settings: Settings) -> list[str]:
    return [kind for kind in settings.pii.__struct_fields__ if isinstance(getattr(settings.pii, kind), str)]


def _own_rules(settings: Settings) -> list[tuple[str, str]]:
    return [(rule.name, rule.mode) for rules in (settings.rules, settings.sequences, settings.checks) for rule in rules]


def _rule_names(settings: Settings, constitution: Constitution) -> list[str]:
    names = [
        *_BUILT_IN_RULES,
        *(f"content.{kind}" for kind in _pii_kinds(settings)),
        *(f"constitution.{prohibition.id}" for prohibition in constitution.prohibitions),
        *(name for name, _ in _own_rules(settings)),
    ]
    for name, count in Counter(names).items():
        if count > 1:
            raise InvalidInput(f"Two rules or checks are named `{name}`; each needs a name of its own.")
    return names


def _shadow_test(settings: Settings, names: list[str]) -> Callable[[str], bool]:
    shadowed = {name for name, mode in _own_rules(settings) if mode == "shadow"}
    for glob in ("*",) if settings.gate.mode == "shadow" else settings.gate.shadow:
        shadowed.update(_matching("gate.shadow", glob, names))
    return shadowed.__contains__


def _matching(setting: str, glob: str, names: list[str]) -> list[str]:
    if not (matching := [name for name in names if fnmatchcase(name, glob)]):
        raise InvalidInput(f"{setting}: `{glob}` matches none of the rules: {', '.join(names)}.")
    return matching
