"""Decides whether a call of a git tool, such as `git_commit`, stays inside a repository in the workspace."""

import os
import re
from collections.abc import Iterable

from genie_mesh.governance.checks.workspace.paths import Workspace

_SHOWS = "status, diff, diff staged, diff unstaged, log, show, blame, branch, list branches"
# None of these reaches a remote or discards work.
_RECORDS = "add, stage, commit, create branch, checkout, switch"
LOCAL_OPERATIONS = f"{_SHOWS}, {_RECORDS}".split(", ")
"""What may follow `git` in the name of a tool."""

_FILES = frozenset("file files path paths file_path".split())
_REVISIONS = frozenset("target revision ref branch branch_name base_branch contains not_contains".split())
_INERT = frozenset("message context_lines max_count start_timestamp end_timestamp branch_type".split())
_REVISION = re.compile(r"\w[\w./~^@-]*")
_EXTENSION = re.compile(r"\.[A-Za-z]\w*\Z")
# Git expands these in a path, even where no shell does.
_PATHSPEC_MAGIC = re.compile(r"^[:-]|[*?\[]")


def stray_arguments(
    arguments: Iterable[tuple[str, str]], repository: str, workspace: Workspace, *, switches: bool
) -> list[str]:
    """Return the values that may reach past the repository's ordinary files. An unknown argument may do anything.

    If the call `switches` branches, naming a file would discard the changes to it.
    """
    return [
        text
        for name, text in arguments
        if not _is_ordinary(name, text, repository, workspace)
        or (switches and (name in _FILES or (name in _REVISIONS and _may_be_a_file(text, repository, workspace))))
    ]


def _may_be_a_file(revision: str, repository: str, workspace: Workspace) -> bool:
    """Git takes a name that is not a branch for a path."""
    is_like_a_path = revision.endswith(("/", "/.")) or _EXTENSION.search(revision) is not None
    return is_like_a_path or os.path.lexists(workspace.normalise(revision, repository))


def _is_ordinary(name: str, text: str, repository: str, workspace: Workspace) -> bool:
    if name in _FILES:
        return not _PATHSPEC_MAGIC.search(text) and workspace.contains(text, repository)
    if name in _REVISIONS:
        return _REVISION.fullmatch(text) is not None
    return name in _INERT
