"""Settings that load but cannot work as written. Each gets a warning, and its stricter meaning if it has one."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase

from msgspec.structs import replace

from genie_mesh.agents.settings import ToolSettings
from genie_mesh.governance.checks.access import AgentAccess, is_glob
from genie_mesh.governance.checks.flow.grants import Grant
from genie_mesh.governance.model.labels import joined, parts_of

_NAME = re.compile(r"[\w-]+")
# These run whichever program or code follows them.
_LAUNCHER = re.compile(
    r"""(?:uv|poetry|pipenv|pdm|hatch|pipx|conda|go|docker)(?:\ run)? | (?:npm|pnpm|yarn|bundle)(?:\ (?:exec|dlx))?
    | uvx | npx | bunx | env | xargs | sudo | time | timeout | nohup | find | git | make""",
    re.VERBOSE,
)


def strict_tools(given: Mapping[str, ToolSettings], has_workspace: bool) -> tuple[dict[str, ToolSettings], list[str]]:
    """Return the labels to enforce, and the warnings."""
    tools, warnings = {}, []
    for name, labels in given.items():
        for change in (_with_effect, _with_untrusted_fields, _with_whole_targets):
            if changed := change(labels):
                labels, warning = changed
                warnings.append(f"tools.{name}: {warning}")
        warnings += [f"tools.{name}: {warning}" for warning in _other_doubts(name, labels, has_workspace)]
        tools[name] = labels
    return tools, warnings


def access_warnings(access: Mapping[str, AgentAccess]) -> Iterator[str]:
    for name, entry in access.items():
        if entry.roles is None and entry.tools is None:
            yield f"access.{name}: it has neither `roles` nor `tools`, so it restricts nothing."
        elif is_glob(name):
            yield f"access.{name}: the name is read as a glob. It restricts every agent that it matches."


def grant_warnings(grants: Sequence[Grant], tools: Mapping[str, ToolSettings], has_workspace: bool) -> Iterator[str]:
    for grant in grants:
        named = [labels for name, labels in tools.items() if fnmatchcase(name, grant.tool)]
        doubts = [doubt for pattern in grant.commands or () if (doubt := _pattern_doubt(pattern))]
        # A glob may also match tools that have no labels.
        if named and not is_glob(grant.tool) and (why := _why_idle(grant, named[0])):
            doubts.append(f"it has no effect, because {why}.")
        if grant.commands and not has_workspace:
            doubts.append("no `workspace` is set, so it covers no command that has an operand. Set `workspace`.")
        yield from (f"grants.{grant.name}: {doubt}" for doubt in doubts)


def _why_idle(grant: Grant, labels: ToolSettings) -> str | None:
    if labels.effect is None or labels.sandboxed:
        return f"the calls of {grant.tool} need no grant"
    if grant.commands and not labels.command:
        return f"it has `commands`, and {grant.tool} has no `command` label"
    return f"{grant.tool} is a shell tool, which needs `commands`" if labels.command and not grant.commands else None


def _pattern_doubt(pattern: str) -> str | None:
    # The shell analyser is slow to import, and most configs grant no command.
    from genie_mesh.governance.checks.workspace.granted import can_cover
    from genie_mesh.governance.checks.workspace.programs import is_an_interpreter

    words = shlex.split(pattern)
    if not can_cover(words):
        return (
            f"`{pattern}` has no effect. A pattern covers one simple command, "
            "and never a shell, a host, an assignment or a substitution."
        )
    takes_code = is_an_interpreter(words[0]) and words[1:-1] in ([], ["-c"], ["-e"], ["-m"])
    if is_glob(words[0]) or (words[-1] == "*" and (takes_code or _LAUNCHER.fullmatch(" ".join(words[:-1])))):
        return f"`{pattern}` permits any code, since it runs whatever follows. Name the program, or use a sandbox."
    return None


def _with_effect(labels: ToolSettings) -> tuple[ToolSettings, str] | None:
    if labels.effect is not None or not (labels.targets or labels.command):
        return None
    label = "targets" if labels.targets else "command"
    warning = f"it has `{label}` but no `effect`, so it is treated as `effect: outbound`. Set its `effect`."
    return replace(labels, effect="outbound"), warning


def _with_untrusted_fields(labels: ToolSettings) -> tuple[ToolSettings, str] | None:
    if labels.untrusted != ():
        return None
    warning = "`untrusted: []` names no field, so the whole result is untrusted. Write `false` to trust it."
    return replace(labels, untrusted=True), warning


def _with_whole_targets(labels: ToolSettings) -> tuple[ToolSettings, str] | None:
    if not (broken := [target for target in labels.targets if _has_stray_brace(target)]):
        return None
    targets = [name for each in labels.targets for name in (_NAME.findall(each) if each in broken else [each])]
    listed = ", ".join(f"`{target}`" for target in broken)
    warning = (
        f"a brace in {listed} encloses no argument's name, so each name there is a target of its own. "
        "Write a composite target as in `{owner}/{repo}`."
    )
    return replace(labels, targets=tuple(dict.fromkeys(targets))), warning


def _has_stray_brace(target: str) -> bool:
    return not {"{", "}"}.isdisjoint(joined(target, dict.fromkeys(parts_of(target), "")))


def _other_doubts(name: str, labels: ToolSettings, has_workspace: bool) -> Iterator[str]:
    if is_glob(name):
        # Labels can also make a tool more trusted, so applying them to more tools would not be stricter.
        yield "a name here is not a glob, so these labels apply only to a tool with exactly this name. List each tool."
    if labels.syntax != "shell" and labels.command is None:
        yield "`syntax` has no effect without `command`."
    if labels.sandboxed and not has_workspace:
        yield (
            "`sandboxed` says that the tool stays inside the workspace, but no `workspace` is set. "
            "The flow checks hold none of its calls. Set `workspace`, or remove the label."
        )
