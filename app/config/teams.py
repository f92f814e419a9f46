"""What a team adds to the config. It applies to that team's runs alone."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from msgspec.structs import asdict, replace

from genie_mesh.agents.settings import ToolSettings
from genie_mesh.app.config.presets import require_known
from genie_mesh.core.section import Name, Section
from genie_mesh.governance.checks.access import AgentAccess
from genie_mesh.governance.checks.flow.grants import Grant
from genie_mesh.governance.checks.rules import Rule
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.controls.budgets import TeamBudgets
from genie_mesh.governance.model.labels import ToolLabels


class TeamSettings(Section, frozen=True):
    groups: tuple[Name, ...] = ()
    """The identity provider's groups whose members belong to the team. `issuers[].groups_claim` names the claim."""
    tools: dict[Name, ToolLabels] = {}
    """Labels for the team's tools. A tool that is labelled for the whole server can only become stricter."""
    presets: tuple[Name, ...] = ()
    """Presets for the tools that are not labelled for the whole server."""
    known_targets: tuple[Name, ...] = ()
    """Further targets that are always accepted."""
    workspace: tuple[str, ...] = ()
    """Further folders in which agents may read and write files without approval."""
    grants: tuple[Grant, ...] = ()
    """Further actions that belong to an agent's job."""
    rules: tuple[Rule, ...] = ()
    """Further conditions that deny or hold steps."""
    access: dict[Name, AgentAccess] = {}
    """Further restrictions for the team's agents."""
    budgets: TeamBudgets = TeamBudgets()
    """The team's limits on tokens and money, in place of those at the top level."""

    def __post_init__(self) -> None:
        Workspace(self.workspace)
        require_known(self.presets)

    def labels(self) -> dict[str, ToolSettings]:
        return {name: ToolSettings(**asdict(labels)) for name, labels in self.tools.items()}


class _NeverAFetch(ToolSettings, frozen=True):
    """Labels that look like those of a page fetch only because of what a team added."""

    @property
    def may_fetch_pages(self) -> bool:
        return False


def stricter_tools(
    server: Mapping[str, ToolSettings], team: Mapping[str, ToolSettings]
) -> tuple[dict[str, ToolSettings], list[str]]:
    """Return the labels to enforce for the team's entries, and a warning for each entry that has no full effect."""
    tools, warnings = dict(team), []
    for name in [name for name in team if name in server]:
        tools[name] = _stricter(server[name], team[name])
        ignored = [
            f"`{label}`"
            for label in ("effect", "links", "origin", "command", "sandboxed", "output", "reveal")
            if getattr(team[name], label) and getattr(team[name], label) != getattr(tools[name], label)
        ]
        if ignored or tools[name] == server[name]:
            what = f"{' and '.join(ignored)} cannot change" if ignored else "this entry changes nothing"
            warnings.append(f"tools.{name}: {what}, because a team can only make the server's labels stricter.")
    return tools, warnings


def overruled_grants(server: Sequence[Grant], team: Sequence[Grant]) -> list[str]:
    """Return a warning for each of the team's grants that names a tool which a grant of the server also names."""
    return [
        f"grants.{own.name}: it has no effect on the tools that the server's grant `{theirs.name}` names."
        for own in team
        for theirs in server
        if not (own.commands or theirs.commands)
        and (fnmatchcase(own.tool, theirs.tool) or fnmatchcase(theirs.tool, own.tool))
    ]


def _stricter(server: ToolSettings, team: ToolSettings) -> ToolSettings:
    untrusted = team.untrusted or server.untrusted
    if server.untrusted is True:
        untrusted = True
    elif isinstance(server.untrusted, tuple) and isinstance(team.untrusted, tuple):
        untrusted = _union(server.untrusted, team.untrusted)
    labels = replace(
        server,
        untrusted=untrusted,
        sensitive=server.sensitive or team.sensitive,
        # `outbound` and `destructive` each have checks that the other lacks, so neither replaces the other.
        effect=(team.effect or server.effect) if server.effect in (None, "write") else server.effect,
        targets=_union(server.targets, team.targets),
        links=server.links and team.links,
        sandboxed=server.sandboxed and team.sandboxed,
        reveal=tuple(name for name in server.reveal if name in team.reveal),
    )
    # Reading a page needs less than any other action, so only the server's labels can make a tool a fetch.
    return _NeverAFetch(**asdict(labels)) if _is_a_fetch(labels) and not _is_a_fetch(server) else labels


def _is_a_fetch(labels: ToolLabels) -> bool:
    """A shell tool does not count, because its command decides whether a call is a fetch."""
    return labels.may_fetch_pages and bool(labels.targets) and labels.command is None


def _union(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys((*first, *second)))
