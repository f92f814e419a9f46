"""Recognises the calls whose effect stays inside the workspace, and takes shell commands apart."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from msgspec.structs import replace

from genie_mesh.core.json_value import as_text
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.repository import LOCAL_OPERATIONS, stray_arguments
from genie_mesh.governance.labels.vocabulary import VERBS
from genie_mesh.governance.model.action import Action, Target
from genie_mesh.governance.model.labels import InferredLabels
from genie_mesh.governance.parsing.fields import Field, plain_fields_of
from genie_mesh.governance.parsing.values import value_of
from genie_mesh.governance.parsing.words import name_parts

if TYPE_CHECKING:
    from genie_mesh.governance.checks.workspace.commands import Command

_PATH_WORDS = frozenset("path filepath file filename dir directory folder".split())
_FILE_WORDS = frozenset("file dir directory folder".split())
_REPOSITORY_ARGUMENTS = ("repo_path", "repository_path", "repo_dir")
_GIT_OPERATIONS = [name_parts(operation) for operation in LOCAL_OPERATIONS]
_GIT_VERBS = frozenset("push pull fetch clone sync force reset clean rebase remote".split())
_PATH_ROLES = frozenset("source destination src dst dest target".split())
_CONTENT_WORDS = frozenset(
    "content text string str data body code diff patch edit line old new search replace replacement pattern regex "
    "description explanation instruction message".split()
)
_REMOTE_WORDS = frozenset("host hostname server remote bucket repo repository url email recipient user".split())
_FOLDER_ARGUMENTS = ("cwd", "workdir", "working_dir", "working_directory", "directory", "dir")
_HARMLESS_ARGUMENTS = frozenset("description explanation justification reason timeout timeout_ms timeout_s".split())


class Reach(NamedTuple):
    contained: bool = False
    targets: tuple[Target, ...] = ()
    """What a call that is not contained acts on, where its labels may not say so."""
    acts: bool = False
    """True if it has an effect although its labels say that it only reads."""


def reach_of(action: Action, args: Any, workspace: Workspace) -> Reach:
    """Say whether a call of a file tool or a git tool stays inside the workspace, and if not, where it leads."""
    if workspace.folders and (repository := _repository_of(action, args)):
        return _in_repository(action, args, repository, workspace)
    if action.writes_files and stays_inside(action, args, workspace):
        return Reach(contained=True)
    if not (workspace.folders and isinstance(action.labels, InferredLabels)) or _FILE_WORDS.isdisjoint(
        name_parts(action.tool)
    ):
        return Reach()
    places = [field for field in plain_fields_of(args) if _is_a_place(field)]
    if action.labels.kind not in ("read", "compute") or action.labels.effect == "destructive":
        # With no label to name its targets, a write outside the workspace would have none to be held for.
        return Reach(targets=tuple(_target(field.text, field.path) for field in places))
    # A search pattern may look like a host, which makes it a target of the inferred labels.
    reading = replace(action, labels=replace(action.labels, targets=()))
    return Reach(contained=bool(places) and stays_inside(reading, args, workspace))


def writes_files(action: Action, args: Any) -> bool:
    if isinstance(action.labels, InferredLabels):
        is_about_files = not _PATH_WORDS.isdisjoint(name_parts(action.tool))
        is_write = is_about_files and action.labels.kind == "write"
    else:
        is_write = action.labels.effect == "write" and action.labels.command is None
    fields = plain_fields_of(args, action.labels.targets) if is_write else ()
    return any(_names_a_path(field) or (_is_a_place(field) and _is_a_path(field, action)) for field in fields)


def stays_inside(action: Action, args: Any, workspace: Workspace) -> bool:
    """True if every target of a file write, and every other path in it, is in the workspace."""
    # A file's content is not searched for paths, even if it is JSON.
    return all(
        _is_a_path(field, action) and not field.text.startswith(("[", "{")) and workspace.contains(field.text)
        if _is_a_place(field)
        else not _points_elsewhere(field, workspace)
        for field in plain_fields_of(args, action.labels.targets)
    )


def patterns_covering(
    action: Action, args: dict[str, Any], granted: Sequence[str], workspace: Workspace
) -> tuple[str, ...]:
    """Return the granted patterns that together cover a call's whole command line, or none if they do not."""
    found, _ = _analysed(action, args, workspace, granted)
    return () if found.problem or found.fetches else found.patterns


def _analysed(
    action: Action, args: dict[str, Any], workspace: Workspace, granted: Sequence[str] = ()
) -> "tuple[Command, str]":
    """Return what the call's command does, and the text by which it is told from other commands."""
    # The parser is slow to import, and most servers have no shell tool.
    from genie_mesh.governance.checks.workspace.commands import Command, analyse

    name = action.labels.command or ""
    given = args.get(name)
    folder = next((args[key] for key in _FOLDER_ARGUMENTS if isinstance(args.get(key), str) and args[key]), None)
    others = {key: value for key, value in args.items() if key != name and key not in _HARMLESS_ARGUMENTS}
    extras = {key: value for key, value in others.items() if isinstance(value, (str, list, dict)) and value}
    if not (isinstance(given, str) or (isinstance(given, list) and all(isinstance(word, str) for word in given))):
        found = Command(problem="is missing, or is not text")
    else:
        found = analyse(given, workspace, folder, granted)
        if found.problem is None and any(value != folder for value in extras.values()):
            found = replace(found, problem="comes with other arguments, such as an environment, that could change it")
        elif found.problem is None and found.patterns and folder and not workspace.contains(".", folder):
            found = replace(found, problem="runs in a folder outside the workspace")
    # Two calls are the same command only if they also agree in the folder and in all that could change it.
    return found, given.strip() if isinstance(given, str) and not extras else as_text([given, extras])


def with_command(action: Action, args: dict[str, Any], workspace: Workspace) -> Action:
    """Return the call as its command shows it to be: a read, a write in the workspace, a fetch, or unknown."""
    name, (found, text) = action.labels.command or "", _analysed(action, args, workspace)
    if found.problem is None and not found.fetches:
        labels = action.labels if found.writes else replace(action.labels, effect=None)
        return replace(action, labels=labels, targets=[], command=text, contained=True)
    labels = replace(action.labels, effect="outbound")
    targets = [Target(value_of(each), name) for each in (found.targets if found.problem else found.fetches)]
    if found.problem is None:
        return replace(action, labels=replace(labels, untrusted=True), targets=targets, payload=[], command=text)
    return replace(action, labels=labels, targets=targets, command=text, doubt=found.problem)


def _repository_of(action: Action, args: Any) -> str | None:
    """The argument that names the folder of a git tool's repository."""
    if not isinstance(args, dict) or action.labels.command is not None or "git" not in name_parts(action.tool):
        return None
    return next((name for name in _REPOSITORY_ARGUMENTS if isinstance(args.get(name), str)), None)


def _in_repository(action: Action, args: dict[str, Any], name: str, workspace: Workspace) -> Reach:
    parts, folder = name_parts(action.tool), args[name]
    # A server's `prefix` may stand before the name, and may itself be `git_`.
    start = len(parts) - parts[::-1].index("git")
    prefix, operation = parts[: start - 1], parts[start:]
    is_unlabelled = isinstance(action.labels, InferredLabels)
    if action.labels.effect is None:
        # Git takes such a value for an option, and `--output` writes to any file.
        options = [field for field in plain_fields_of(args) if field.text.startswith("-")]
        return Reach(targets=tuple(_target(field.text, field.path) for field in options), acts=bool(options))
    may_be_local = is_unlabelled or action.labels.effect == "write"
    is_local = (
        may_be_local
        and operation in _GIT_OPERATIONS
        and not any(word in VERBS or word in _GIT_VERBS for word in prefix)
    )
    # A switch that is off adds nothing to the operation.
    others = {key: value for key, value in args.items() if key != name and value is not False and value is not None}
    arguments = [(field.name, field.text) for field in plain_fields_of(others)]
    arguments += [(key, key) for key, value in others.items() if value is True]
    strays = stray_arguments(arguments, folder, workspace, switches=operation in (["checkout"], ["switch"]))
    if is_local and not strays and workspace.contains(folder):
        return Reach(contained=True)
    return Reach(targets=tuple(_target(text, name) for text in (strays if is_local and strays else [folder])))


def _target(text: str, argument: str) -> Target:
    return Target(value_of(text), argument)


def _points_elsewhere(field: Field, workspace: Workspace) -> bool:
    """True if an argument other than the content names a person, a machine or a path outside the workspace."""
    parts = name_parts(field.name)
    if not _CONTENT_WORDS.isdisjoint(parts):
        return False
    if not _REMOTE_WORDS.isdisjoint(parts) or value_of(field.text).shape in ("email", "url"):
        return True
    return field.text.split() == [field.text] and not workspace.contains(field.text)


def _names_a_path(field: Field) -> bool:
    parts = name_parts(field.name)
    return not _PATH_WORDS.isdisjoint(parts[-1:]) or parts[-2:] == ["file", "name"]


def _is_a_place(field: Field) -> bool:
    return field.marked or _names_a_path(field) or field.name in _PATH_ROLES or field.name in _FOLDER_ARGUMENTS


def _is_a_path(field: Field, action: Action) -> bool:
    """A bare word could be any id, so a relative path counts only in a labelled argument that is about files."""
    moves_a_file = field.name in _PATH_ROLES and not _PATH_WORDS.isdisjoint(name_parts(action.tool))
    return field.text.startswith("/") or (field.marked and (_names_a_path(field) or moves_a_file))
