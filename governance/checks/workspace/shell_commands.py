"""Decides whether a shell command is known to stay inside the workspace."""

import re
import shlex
from collections.abc import Sequence

import msgspec

from genie_mesh.governance.checks.workspace.granted import granting, program_of
from genie_mesh.governance.checks.workspace.patches import paths_in
from genie_mesh.governance.checks.workspace.paths import Workspace, may_write
from genie_mesh.governance.checks.workspace.problem import TOO_COMPLEX, UNKNOWN_OPTION, Problem
from genie_mesh.governance.checks.workspace.programs import check_program
from genie_mesh.governance.checks.workspace.scope import MAX_PATH_CHECKS, Effects, Scope
from genie_mesh.governance.checks.workspace.shell_syntax import Pipeline, Stage, parse
from genie_mesh.governance.checks.workspace.shell_words import Word
from genie_mesh.governance.checks.workspace.targets import MAX_TARGETS, find_targets

MAX_COMMAND_CHARS = 32_768
MAX_LINES = 32
MAX_NESTED_SHELLS = 3

SHELLS = frozenset(folder + name for folder in ("", "/bin/", "/usr/bin/") for name in ("bash", "sh", "zsh"))
_UNREADABLE_PATCH = "applies a patch whose paths cannot be read"
_SHELL_OPTIONS = re.compile(r"(?:-[leu]+ )*-[leu]*c[leu]*")


class Lines(tuple[str, ...]):
    """Several command lines, as opposed to the arguments of one program."""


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
    programs: tuple[str, ...] = ()
    """The program and subcommand that each of those patterns covered. It is empty for code on the command line."""


def analyse(
    command: str | Sequence[str], workspace: Workspace, cwd: str | None = None, granted: Sequence[str] = ()
) -> Command:
    """Analyses a script, `Lines`, or a sequence of arguments that is run without a shell. Nothing is executed."""
    text = command if isinstance(command, str) else ("\n" if isinstance(command, Lines) else " ").join(command)
    effects = Effects()
    scope = Scope(workspace, frozenset({workspace.normalise(".", cwd)}), effects, granted)
    problem = None
    try:
        if len(text) > MAX_COMMAND_CHARS:
            raise Problem(f"is longer than {MAX_COMMAND_CHARS} characters")
        lines = _lines_of(command)
        if len(lines) > MAX_LINES:
            raise Problem(TOO_COMPLEX)
        # Each line is parsed alone, so that a quote in one cannot hide the next.
        pipelines = [pipeline for line in lines for pipeline in parse(line)]
        cwd = _folder_of(pipelines, workspace, cwd)
        _run_list(pipelines, scope, 0)
    except Problem as found:
        problem = str(found)
    targets = [*find_targets(text[:MAX_COMMAND_CHARS], workspace, cwd), *filter(str.isprintable, effects.refused_paths)]
    return Command(
        problem,
        effects.writes,
        tuple(dict.fromkeys(effects.fetches)),
        tuple(dict.fromkeys(filter(None, targets)))[:MAX_TARGETS],
        tuple(effects.patterns),
        tuple(effects.programs),
    )


def analyse_patch(patch: str, workspace: Workspace) -> Command:
    if (paths := paths_in(patch)) is None or len(paths) > MAX_PATH_CHECKS:
        return Command(_UNREADABLE_PATCH)
    outside = tuple(workspace.normalise(path) for path in paths if not may_write(workspace, path))
    problem = "writes to a path that is protected or outside the workspace" if outside else None
    return Command(problem, writes=True, targets=outside[:MAX_TARGETS])


def _lines_of(command: str | Sequence[str]) -> Sequence[str]:
    if isinstance(command, Lines):
        return command
    return [command if isinstance(command, str) else shlex.join(command)]


def _folder_of(pipelines: Sequence[Pipeline], workspace: Workspace, cwd: str | None) -> str | None:
    """Return the folder that targets are relative to. In `cd src && ...`, the rest runs in `src` or not at all."""
    stages = [stage for pipeline in pipelines for stage in pipeline.stages]
    if len(pipelines) < 2 or len(pipelines[0].stages) > 1 or any(each.after != "&&" for each in pipelines[1:]):
        return cwd
    first = [word.text for word in stages[0].words]
    moves_again = any(each.subshell or {"cd", "pushd"} & {word.text for word in each.words} for each in stages[1:])
    if len(first) != 2 or first[0] != "cd" or ".." in first[1] or stages[0].redirects or moves_again:
        return cwd
    return workspace.normalise(first[1], cwd) if workspace.contains(first[1], cwd) else cwd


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
    if any(word.substituted for word in stage.words) and [word.text for word in stage.words[:2]] != ["git", "commit"]:
        raise Problem("uses command substitution")
    if name == "cd":
        if len(arguments) != 1 or arguments[0].text.startswith(("-", "+")):
            raise Problem("changes to a folder that it does not plainly name")
        return scope.enter(arguments[0]).folders
    if name in SHELLS:
        _run_shell(arguments, scope, depth)
    elif name == "apply_patch":
        _run_patch(stage, scope)
    else:
        _run_program(stage.words, scope)
    return scope.folders


def _run_program(words: Sequence[Word], scope: Scope) -> None:
    try:
        check_program(words, scope)
    except Problem:
        if (pattern := granting(words, scope)) is None:
            raise
        scope.effects.patterns.append(pattern)
        scope.effects.programs.append(program_of(words))


def _run_patch(stage: Stage, scope: Scope) -> None:
    inputs = [(operator, word) for operator, word in stage.redirects if operator.startswith("<")]
    given = [*stage.words[1:], *(word for _, word in inputs)]
    is_shown = len(given) == 1 and all(operator == "<<<" for operator, _ in inputs) and not given[0].glob
    if not is_shown or (paths := paths_in(given[0].text)) is None:
        raise Problem(_UNREADABLE_PATCH)
    for path in paths:
        scope.write(Word(path))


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
    if target.substituted or (operator != "<<<" and target.text.startswith("!")):
        raise Problem(UNKNOWN_OPTION)  # zsh reads `>!` as one operator.
    if operator == "<":
        scope.read(target)
    elif operator == ">&":
        if target.text not in ("1", "2"):
            raise Problem("redirects to a stream other than standard output or standard error")
    elif operator != "<<<":
        scope.write(target)
