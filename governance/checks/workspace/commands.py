"""Decides whether a shell command is known to stay inside the workspace."""

import re
import shlex
from collections.abc import Sequence

import msgspec

from genie_mesh.governance.checks.workspace.granted import granting
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.problem import TOO_COMPLEX, UNKNOWN_OPTION, UNKNOWN_PROGRAM, Problem
from genie_mesh.governance.checks.workspace.programs import PROGRAMS
from genie_mesh.governance.checks.workspace.scope import Effects, Scope
from genie_mesh.governance.checks.workspace.syntax import Pipeline, Stage, parse
from genie_mesh.governance.checks.workspace.targets import find_targets
from genie_mesh.governance.checks.workspace.words import Word

MAX_COMMAND_CHARS = 32_768
MAX_NESTED_SHELLS = 3

_SHELLS = frozenset("bash sh /bin/bash /bin/sh /usr/bin/bash /usr/bin/sh".split())
_SHELL_OPTIONS = re.compile(r"(?:-[leu]+ )*-[leu]*c[leu]*")


class Command(msgspec.Struct, frozen=True):
    problem: str | None = None
    """Completes "The command ..." without quoting it. None if every part is a known read, write or fetch."""
    writes: bool = False
    """True if it writes or creates a file. With a problem, this and `fetches` cover only the parts before it."""
    fetches: tuple[str, ...] = ()
    """The URLs of its plain GET requests."""
    targets: tuple[str, ...] = ()
    """The hosts, URLs and outside paths that it seems to name. They are for a person to read, and may be incomplete."""
    patterns: tuple[str, ...] = ()
    """The granted patterns without which it would have a problem."""


def analyse(
    command: str | Sequence[str], workspace: Workspace, cwd: str | None = None, granted: Sequence[str] = ()
) -> Command:
    """Analyses a script, or a sequence of arguments that is run without a shell. Nothing is executed."""
    text = command if isinstance(command, str) else " ".join(command)
    effects = Effects()
    scope = Scope(workspace, frozenset({workspace.normalise(".", cwd)}), effects, granted)
    problem = None
    try:
        if len(text) > MAX_COMMAND_CHARS:
            raise Problem(f"is longer than {MAX_COMMAND_CHARS} characters")
        _run_list(parse(command if isinstance(command, str) else shlex.join(command)), scope, 0)
    except Problem as found:
        problem = str(found)
    targets = find_targets(text[:MAX_COMMAND_CHARS], workspace, cwd)
    return Command(problem, effects.writes, tuple(dict.fromkeys(effects.fetches)), targets, tuple(effects.patterns))


def _run_list(pipelines: Sequence[Pipeline], scope: Scope, depth: int) -> None:
    """Follows the folders that the shell may be in after a success and after a failure."""
    succeeded, failed = scope.folders, frozenset[str]()
    seen = scope.folders
    for pipeline in pipelines:
        start = {"&&": succeeded, "||": failed, ";": succeeded | failed}[pipeline.after]
        ends = [_run_stage(stage, scope.at(start), depth) for stage in pipeline.stages]
        # Shells differ on whether a `cd` lasts at the end of a pipeline, or before `&>`, which POSIX reads as `&`.
        in_background = any(operator.startswith("&") for operator, _ in pipeline.stages[-1].redirects)
        end = start | ends[-1] if len(ends) > 1 else ends[0]
        if in_background:
            end, start = end | seen, start | seen
        seen |= end
        succeeded = end | succeeded if pipeline.after == "||" else end
        failed = start | failed if pipeline.after == "&&" else start


def _run_stage(stage: Stage, scope: Scope, depth: int) -> frozenset[str]:
    """Checks one stage, and returns the folders that the shell may be in if it succeeds."""
    for operator, target in stage.redirects:
        _redirect(operator, target, scope)
    if stage.subshell:
        _run_list(stage.subshell, scope, depth)
    if not stage.words:
        return scope.folders
    name, arguments = stage.words[0].text, stage.words[1:]
    if name == "cd":
        if len(arguments) != 1 or arguments[0].text.startswith(("-", "+")):
            raise Problem("changes to a folder that it does not plainly name")
        return scope.enter(arguments[0]).folders
    if name in _SHELLS:
        _run_shell(arguments, scope, depth)
    else:
        _run_program(stage.words, scope)
    return scope.folders


def _run_program(words: Sequence[Word], scope: Scope) -> None:
    try:
        if (check := PROGRAMS.get(words[0].text)) is None:
            raise Problem(UNKNOWN_PROGRAM)
        check(words[1:], scope)
    except Problem:
        if (pattern := granting(words, scope)) is None:
            raise
        scope.effects.patterns.append(pattern)


def _run_shell(arguments: Sequence[Word], scope: Scope, depth: int) -> None:
    if depth >= MAX_NESTED_SHELLS:
        raise Problem(TOO_COMPLEX)
    options = [word.text for word in arguments[:-1]]
    if any(" " in option for option in options) or not _SHELL_OPTIONS.fullmatch(" ".join(options)):
        raise Problem("runs a shell on a script that it does not show")
    script = arguments[-1]
    if script.glob or script.status or script.text.startswith(("-", "+")):
        raise Problem(UNKNOWN_OPTION)
    _run_list(parse(script.text), scope, depth + 1)


def _redirect(operator: str, target: Word, scope: Scope) -> None:
    if operator == "<":
        scope.read(target)
    elif operator == ">&":
        if target.text not in ("1", "2"):
            raise Problem("redirects to a stream other than standard output or standard error")
    elif operator != "<<<":
        scope.write(target)
