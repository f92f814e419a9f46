"""Reads the arguments of a shell tool: its command, its folder, and whatever else could change what runs."""

import re
from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from genie_mesh.core.json_value import as_text
from genie_mesh.governance.checks.workspace.javascript import calls_in
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.problem import TOO_COMPLEX, Problem
from genie_mesh.governance.checks.workspace.shell_commands import SHELLS, Command, Lines, analyse, analyse_patch
from genie_mesh.governance.checks.workspace.targets import FOLDER_ARGUMENTS
from genie_mesh.governance.model.labels import ToolLabels

MAX_NESTED_CALLS = 16

_HARMLESS_ARGUMENTS = frozenset("description explanation justification reason timeout timeout_ms timeout_s".split())
_LEAVING = (
    "dangerouslyDisableSandbox",
    "with_escalated_permissions",
    "sandbox_permissions",
    "additional_permissions",
)
_STAYING: tuple[Any, ...] = (None, False, "use_default", "", {}, [])
_NESTED_TOOLS = {
    "exec_command": ToolLabels(command="cmd"),
    "shell_command": ToolLabels(command="command"),
    "shell": ToolLabels(command="command"),
    "write_stdin": ToolLabels(command="chars", syntax="keystrokes"),
}
# What was typed before could turn a comment or a quoted text into code, and a terminal expands `!`, `^` and tabs.
_WHOLE_LINES = re.compile(r"[^#!^\t\\'\"]*\n")


def analyse_call(
    labels: ToolLabels, args: dict[str, Any], workspace: Workspace, granted: Sequence[str] = ()
) -> tuple[Command, str]:
    """Return what the call's command does, and a text that identifies the command."""
    name = "commands" if "commands" in args and args.get(labels.command or "") is None else labels.command or ""
    given = args.get(name)
    folder = next((args[key] for key in FOLDER_ARGUMENTS if isinstance(args.get(key), str) and args[key]), None)
    extras = {key: value for key, value in args.items() if key != name and _may_change_it(key, value)}
    # Two calls are the same command only if they also agree in the folder and in all that could change it.
    text = given.strip() if isinstance(given, str) and not extras else as_text([given, extras])
    if labels.syntax == "keystrokes" and given in (None, "", "\x03"):
        found = Command()  # It waits for output, or interrupts the program.
    elif labels.syntax == "javascript" and isinstance(given, str) and not extras:
        return _in_javascript(given, workspace, granted)
    elif labels.syntax == "javascript" or not _is_text(given):
        found = Command(problem="is missing, or is not text")
    else:
        command: Any = Lines(given) if name == "commands" and isinstance(given, list) else given
        found = analyse(command, workspace, folder, granted)
        if labels.syntax == "keystrokes" and not (isinstance(given, str) and _WHOLE_LINES.fullmatch(given)):
            found = replace(found, problem="may be only part of a line that is typed into a running program")
    if found.problem is None and any(key not in FOLDER_ARGUMENTS or extras[key] != folder for key in extras):
        found = replace(found, problem="comes with other arguments, such as an environment, that could change it")
    elif found.problem is None and found.patterns and folder and not workspace.contains(".", folder):
        found = replace(found, problem="runs in a folder outside the workspace")
    return found, text


def leaves_sandbox(labels: ToolLabels, args: dict[str, Any]) -> bool:
    """True if the call asks its client to run it with more rights than the sandbox gives."""
    calls: list[Any] = [args]
    if labels.syntax == "javascript":
        source = str(args.get(labels.command or ""))
        try:
            calls += [given for _, given in calls_in(source)]
        except Problem:
            return labels.sandboxed or any(name in source for name in _LEAVING)
    return any(each.get(name) not in _STAYING for each in calls if isinstance(each, dict) for name in _LEAVING)


def _is_text(given: Any) -> bool:
    return isinstance(given, str) or (isinstance(given, list) and all(isinstance(word, str) for word in given))


def _may_change_it(key: str, value: Any) -> bool:
    if key in _LEAVING:
        return value not in _STAYING
    if key in _HARMLESS_ARGUMENTS or (key == "shell" and isinstance(value, str) and value in SHELLS):
        return False
    return isinstance(value, (str, list, dict)) and bool(value)


def _in_javascript(source: str, workspace: Workspace, granted: Sequence[str]) -> tuple[Command, str]:
    try:
        calls = calls_in(source)
        if len(calls) > MAX_NESTED_CALLS:
            raise Problem(TOO_COMPLEX)
    except Problem as problem:
        return Command(problem=str(problem), targets=analyse(source, workspace).targets), source.strip()
    parts = [_nested(tool, given, workspace, granted) for tool, given in calls]
    found = [command for command, _ in parts]
    whole = Command(
        problem=next((each.problem for each in found if each.problem), None),
        writes=any(each.writes for each in found),
        fetches=tuple(url for each in found for url in each.fetches),
        targets=tuple(target for each in found for target in each.targets),
        patterns=tuple(pattern for each in found for pattern in each.patterns),
        programs=tuple(program for each in found for program in each.programs),
    )
    return whole, (parts[0][1] if len(parts) == 1 else "") or source.strip()


def _nested(tool: str, given: Any, workspace: Workspace, granted: Sequence[str]) -> tuple[Command, str]:
    if tool == "apply_patch" and isinstance(given, str):
        return analyse_patch(given, workspace), ""
    if tool in _NESTED_TOOLS and isinstance(given, dict):
        return analyse_call(_NESTED_TOOLS[tool], given, workspace, granted)
    if tool == "update_plan":
        return Command(), ""
    return Command(problem="runs JavaScript that calls a tool other than a shell"), ""
