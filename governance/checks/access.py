"""Checks which roles may reach which agent, and which tools an agent may call."""

from collections.abc import Mapping
from fnmatch import fnmatchcase

from genie_mesh.core.section import Section
from genie_mesh.governance.model.caller import Role
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict


class AgentAccess(Section, frozen=True):
    """The restrictions on one agent. Whatever is left out is not restricted."""

    roles: frozenset[Role] | None = None
    """Only callers with one of these roles can reach the agent. If unset, all callers can."""
    tools: tuple[str, ...] | None = None
    """Globs for the tools that the agent may call. If unset, this entry does not restrict tools."""


class Access:
    """Denies a step that breaks an agent's restrictions.

    `grants` apply at every adapter. `mesh_grants` come from the definitions of the agents on the bus.
    """

    def __init__(self, grants: Mapping[str, AgentAccess], mesh_grants: Mapping[str, AgentAccess]) -> None:
        self._grants = _Entries(grants)
        self._mesh_grants = _Entries(mesh_grants)

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        return _refusal(step, self._grants) or (_refusal(step, self._mesh_grants) if run.adapter == "bus" else None)


def is_glob(name: str) -> bool:
    return not {"*", "?", "["}.isdisjoint(name)


class _Entries:
    def __init__(self, by_name: Mapping[str, AgentAccess]) -> None:
        self._by_name = by_name
        self._globs = [name for name in by_name if is_glob(name)]

    def of(self, agent: str) -> list[AgentAccess]:
        """Return the agent's own entry, and each one whose name matches it as a glob. All of them restrict it."""
        entries = [self._by_name[agent]] if agent in self._by_name else []
        for glob in self._globs:
            if fnmatchcase(agent, glob):
                entries.append(self._by_name[glob])
        return entries


def _refusal(step: Step, entries: _Entries) -> Verdict | None:
    for agent in (step.agent,) if step.kind == "input" else step.to:
        for entry in entries.of(agent):
            if entry.roles is not None and not step.caller.has_any(entry.roles):
                allowed = ", ".join(sorted(entry.roles | {"admin"}))
                reason = f"Agent {agent} may be reached only by the roles {allowed}."
                return Verdict("deny", "access.role", reason, blameless=True)
    if step.kind == "tool_call":
        for entry in entries.of(step.agent):
            if entry.tools is not None and not any(fnmatchcase(step.tool or "", glob) for glob in entry.tools):
                return Verdict("deny", "access.tool", f"Agent {step.agent} may not call the tool {step.tool}.")
    return None
