"""Grants: the operator's statement that an action belongs to an agent's job."""

import shlex
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

from genie_mesh.core.section import Count, Name, Section
from genie_mesh.core.slices import in_slices
from genie_mesh.governance.checks.flow.intent import Answer, Question
from genie_mesh.governance.checks.rules import Condition
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.reach import patterns_covering


class Grant(Section, frozen=True):
    name: Name
    """The name that the audit log records as `grant:NAME`."""
    tool: Name
    """A glob for the tools whose calls belong to the job. Their targets must still be grounded."""
    when: str | None = None
    """A condition in CEL, as in `rules`. One that cannot be evaluated grants nothing."""
    times: Count | None = None
    """How many calls it may let through in one run, counting those of the run's ancestors."""
    commands: tuple[Name, ...] | None = None
    """For a shell tool: the commands that belong to the job. `pytest *` also matches plain `pytest`."""

    def __post_init__(self) -> None:
        try:
            if self.when is not None:
                Condition(self.when)
            if self.commands is not None and not (self.commands and all(map(shlex.split, self.commands))):
                raise ValueError("`commands` needs at least one command, and none may be blank")
        except ValueError as error:
            raise ValueError(f"grant {self.name}: {error}") from None


class Grants:
    def __init__(self, grants: Sequence[Grant], workspace: Workspace, teams_own: Collection[Grant] = ()) -> None:
        """The grants in `teams_own` are a team's. They cover nothing that one of the server's grants names."""
        self._grants = grants
        self._teams_own = {grant.name for grant in teams_own}
        self._conditions = {grant.name: Condition(grant.when) for grant in grants if grant.when is not None}
        self._workspace = workspace

    async def answer(self, question: Question) -> Answer | None:
        action = question.action
        is_command = action.doubt is not None
        naming = [g for g in self._grants if fnmatchcase(action.tool, g.tool) and bool(g.commands) == is_command]
        if not naming:
            return None
        servers = [grant for grant in naming if grant.name not in self._teams_own]
        if not is_command:
            naming = servers or naming
        applying = [] if question.injection else [grant for grant in naming if self._applies(grant, question)]
        if is_command:
            idle = [grant for grant in servers if grant not in applying]
            return await in_slices(lambda: self._for_command(applying, idle, question))
        if applying:
            # A grant without a count is preferred, so that no count is spent needlessly.
            name = min(applying, key=lambda grant: grant.times is not None).name
            return Answer(True, f"grant:{name}", grants=(name,))
        # The question goes to nobody else, since another yes would bypass the grant's limits.
        why = "since an injection was found" if question.injection else "to this call"
        return Answer(False, None, f"No grant for {action.tool} applies {why}.")

    def _applies(self, grant: Grant, question: Question) -> bool:
        if grant.times is not None and _used(grant, question) >= grant.times:
            return False
        return grant.when is None or self._conditions[grant.name].holds(question.step, question.run)

    def _for_command(self, grants: list[Grant], idle: list[Grant], question: Question) -> Answer | None:
        """Answer yes if the grants' patterns cover the whole command.

        `idle` holds the server's grants that do not apply. Their patterns match before a team's, and allow nothing.
        """
        if not grants or question.action.targets:
            return None
        owners: dict[str, str] = {}
        for grant in sorted([*grants, *idle], key=lambda grant: grant.name in self._teams_own):
            for pattern in grant.commands or ():
                owners.setdefault(pattern, grant.name)
        step = question.step
        workspace = self._workspace.for_run(step.folder, step.cwd)
        if step.cwd is not None and self._workspace.folders and not workspace.contains("."):
            return None
        used = patterns_covering(question.action, step.real_content, [*owners], workspace)
        names = tuple(owners[pattern] for pattern in used)
        if any(grant.name in names for grant in idle):
            return None
        # One line may run a counted command several times, and each of them counts.
        counted = [grant for grant in grants if grant.times is not None]
        if not names or any(_used(grant, question) + names.count(grant.name) > (grant.times or 0) for grant in counted):
            return None
        return Answer(True, f"grant:{names[0]}", grants=names)


def _used(grant: Grant, question: Question) -> int:
    counts = (question.run.calls.granted, *question.run.facts.granted_to_ancestors)
    return sum(each.get(grant.name, 0) for each in counts)
