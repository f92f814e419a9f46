"""Works out how far a call of a file tool, a git tool or a shell reaches: inside the workspace, or where else."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from genie_mesh.governance.checks.workspace.git_tools import LOCAL_OPERATIONS, stray_arguments
from genie_mesh.governance.checks.workspace.patches import is_a_patch, paths_in
from genie_mesh.governance.checks.workspace.paths import Workspace, is_a_plan, may_write
from genie_mesh.governance.checks.workspace.targets import FOLDER_ARGUMENTS
from genie_mesh.governance.labels.vocabulary import VERBS
from genie_mesh.governance.model.action import Action, Target
from genie_mesh.governance.model.calls import Place
from genie_mesh.governance.model.labels import InferredLabels, ToolLabels
from genie_mesh.governance.parsing.fields import Field, plain_fields_of
from genie_mesh.governance.parsing.values import value_of
from genie_mesh.governance.parsing.words import name_parts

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
_MAX_PATCHED_FILES = 1000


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
    if files := _patched(action, args):
        return _in_patch(files, args, workspace)
    if action.writes_files and not _applies_patches(action) and _stays_inside(action, args, workspace):
        return Reach(contained=True)
    if not workspace.folders or not isinstance(action.labels, InferredLabels):
        return Reach()
    if _FILE_WORDS.isdisjoint(name_parts(action.tool)):
        return Reach()
    places = [field for field in plain_fields_of(args) if _is_a_place(field)]
    if action.labels.kind not in ("read", "compute") or action.labels.effect == "destructive":
        # With no label to name its targets, a write outside the workspace would have none to be held for.
        return Reach(targets=tuple(_target(field.text, field.path) for field in places))
    # A search pattern may look like a host, which makes it a target of the inferred labels.
    reading = replace(action, labels=replace(action.labels, targets=()))
    return Reach(contained=bool(places) and _stays_inside(reading, args, workspace))


def writes_files(action: Action, args: Any) -> bool:
    if _applies_patches(action):
        return True
    if isinstance(action.labels, InferredLabels):
        is_about_files = not _PATH_WORDS.isdisjoint(name_parts(action.tool))
        is_write = is_about_files and action.labels.kind == "write"
    else:
        is_write = action.labels.effect == "write" and action.labels.command is None
    fields = plain_fields_of(args, action.labels.targets) if is_write else ()
    return any(_names_a_path(field) or (_is_a_place(field) and _is_a_path(field, action)) for field in fields)


def _stays_inside(action: Action, args: Any, workspace: Workspace) -> bool:
    """True if every target of a file write, and every other path in it, is in the workspace."""

    def is_inside(path: str) -> bool:
        if not action.writes_files:
            return workspace.contains(path)
        return may_write(workspace, path) or (bool(workspace.folders) and is_a_plan(path))

    # A file's content is not searched for paths, even if it is JSON.
    for field in plain_fields_of(args, action.labels.targets):
        if not _is_a_place(field):
            if _points_elsewhere(field, workspace):
                return False
        elif not _is_a_path(field, action) or field.text.startswith(("[", "{")) or not is_inside(field.text):
            return False
    return True


def patterns_covering(
    action: Action, args: dict[str, Any], granted: Sequence[str], workspace: Workspace
) -> tuple[str, ...]:
    """Return the granted patterns that together cover a call's whole command line, or none if they do not."""
    # The parser is slow to import, and most servers have no shell tool.
    from genie_mesh.governance.checks.workspace.shell_tools import analyse_call

    found, _ = analyse_call(action.labels, args, workspace, granted)
    return () if found.problem or found.fetches else found.patterns


def leaves_sandbox(labels: ToolLabels, args: Any) -> bool:
    if not isinstance(args, dict) or not (labels.command or labels.sandboxed):
        return False
    from genie_mesh.governance.checks.workspace import shell_tools

    return shell_tools.leaves_sandbox(labels, args)


def with_command(action: Action, args: dict[str, Any], workspace: Workspace) -> Action:
    """Return the call as its command shows it to be: a read, a write in the workspace, a fetch, or unknown."""
    from genie_mesh.governance.checks.workspace.shell_tools import analyse_call

    name = action.labels.command or ""
    found, text = analyse_call(action.labels, args, workspace)
    if action.targets:
        # Another argument says where the command runs, so the workspace says nothing about what it reaches.
        targets = [*action.targets, *(Target(value_of(each), name) for each in (*found.targets, *found.fetches))]
        doubt = found.problem or f"runs where `{action.targets[0].argument}` says"
        return replace(action, targets=targets, command=text, doubt=doubt)
    if found.problem is None and not found.fetches:
        labels = action.labels if found.writes else replace(action.labels, effect=None)
        return replace(action, labels=labels, targets=[], command=text, contained=True)
    labels = replace(action.labels, effect="outbound")
    targets = [Target(value_of(each), name) for each in (found.targets if found.problem else found.fetches)]
    if found.problem is None:
        return replace(action, labels=replace(labels, untrusted=True), targets=targets, payload=[], command=text)
    action = replace(action, labels=labels, targets=targets, command=text, doubt=found.problem)
    if targets:
        return action
    # An approver may choose to cover these programs, but only where a grant of every command would apply.
    covered, _ = analyse_call(labels, args, workspace, granted=["*"])
    is_covered = not (covered.problem or covered.fetches) and all(covered.programs)
    return replace(action, programs=tuple(dict.fromkeys(covered.programs))) if is_covered else action


def place_of(action: Action, workspace: Workspace) -> Place:
    """Say whether a call reads inside the workspace, which decides the placeholders that may be written back there."""
    if action.contained:
        return "inside"
    # A tool that is trusted and sensitive reads a store of secrets or records, and not files that others can write.
    if action.acts or (action.labels.sensitive and not action.labels.untrusted):
        return "outside"
    paths = [each.text for each in action.payload if not _PATH_WORDS.isdisjoint(name_parts(each.name)[-1:])]
    if not paths:
        # It may be a subagent's report, unless there is no argument that could have asked for one.
        return "unknown" if action.payload else "inside"
    return "inside" if all(map(workspace.contains, paths)) else "outside"


def _patched(action: Action, args: Any) -> list[Field] | None:
    """Return the files that a call of `apply_patch` changes. A patch that cannot be read is returned whole."""
    if not _applies_patches(action):
        return None
    fields = [*plain_fields_of(args)]
    files = [field for field in fields if _is_a_place(field) or field.name == "move_to"]
    for field in fields:
        if is_a_patch(field.text):
            paths = paths_in(field.text)
            if paths is None or len(paths) > _MAX_PATCHED_FILES:
                files.append(field)
            else:
                files += [replace(field, text=path) for path in paths]
    return files or None


def _applies_patches(action: Action) -> bool:
    is_a_write = action.labels.effect == "write" or isinstance(action.labels, InferredLabels)
    return is_a_write and action.labels.origin is None and action.tool == "apply_patch"


def _in_patch(files: list[Field], args: Any, workspace: Workspace) -> Reach:
    folder = next((field.text for field in plain_fields_of(args) if field.name in FOLDER_ARGUMENTS), None)
    outside = [field for field in files if not may_write(workspace, field.text, folder)]
    return Reach(contained=not outside, targets=tuple(_target(field.text, field.path) for field in outside))


def _repository_of(action: Action, args: Any) -> str | None:
    """Return the argument that names the folder of a git tool's repository."""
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
    return field.marked or _names_a_path(field) or field.name in _PATH_ROLES or field.name in FOLDER_ARGUMENTS


def _is_a_path(field: Field, action: Action) -> bool:
    """A bare word could be any id, so a relative path counts only in a labelled argument that is about files."""
    moves_a_file = field.name in _PATH_ROLES and not _PATH_WORDS.isdisjoint(name_parts(action.tool))
    return field.text.startswith("/") or (field.marked and (_names_a_path(field) or moves_a_file))
