"""Decides whether a path names an ordinary file or folder inside the workspace, and whether it may be written."""

import os
import posixpath
import re
import stat
from collections.abc import Sequence
from copy import copy
from pathlib import Path

from genie_mesh.governance.checks.workspace.protected import is_protected, is_read_only

MAX_PATH_CHARS = 1024
MAX_PATH_DEPTH = 64

# A tool may expand a home folder or read a scheme or a drive, so these are not relative paths.
_NOT_A_PATH = re.compile(r"~|[A-Za-z][A-Za-z0-9+.-]*:|[$]")
# A tool may expand or decode these, and would then open another file than the one that was checked.
_AMBIGUOUS = re.compile(r"[\\$`]|%[0-9A-Fa-f]{2}|%\w+%|(?:^|/)(?:\.{3,}|\.\. +)(?:/|$)")
_PLAIN_FILE_URL = re.compile(r"file://(/[^?#%]*)", re.IGNORECASE)
_DEVICES = ("/dev/", "/proc/", "/sys/")

# In plan mode, Claude Code and Gemini CLI keep the plan in the user's home folder.
_PLAN = re.compile(
    r"(?:/root|/Users/\w[\w.-]*|(?:/\w[\w.-]*)*/home(?:/\w[\w.-]*)?)"
    r"/(?:\.claude|\.gemini/tmp(?:/[\w-]+){1,2})/plans/[\w-]+\.md"
)


class _Entry:
    """One entry of `workspace`. As in a shell, a `*` does not match the dot that starts a hidden name."""

    def __init__(self, folder: str) -> None:
        self.folder, self.is_glob = folder, "*" in folder
        start = posixpath.dirname(folder.partition("*")[0]) if self.is_glob else folder
        # Only links in the fixed part are followed, since an agent could make a link that a `*` matches.
        self.real = os.path.realpath(start)
        self._starts = (start.rstrip("/"), self.real.rstrip("/"))
        rest = re.escape(folder[len(self._starts[0]) :].rstrip("/"))
        self._rest = re.compile(rest.replace(r"/\*", r"/(?=[^./])\*").replace(r"\*", "[^/]*") + "(?=/|$)")

    def containing(self, path: str) -> tuple[str, str] | None:
        """Return the folder of this entry that holds the path, and where that folder really is."""
        for start in self._starts:
            if path.startswith(start) and (rest := self._rest.match(path, len(start))):
                return start + rest[0] or "/", self._starts[1] + rest[0] or "/"
        return None


class Workspace:
    """The folders in which agents may read and write files without approval."""

    def __init__(self, folders: Sequence[str]) -> None:
        for folder in folders:
            if not folder.startswith("/") or not folder.isprintable():
                raise ValueError(f"A workspace folder must be an absolute path, such as /srv/app, but got {folder!r}.")
            if "**" in folder:
                raise ValueError(f"In a workspace folder, `*` matches one folder name and `**` nothing: {folder!r}.")
        self.folders = tuple(_collapse(folder) for folder in folders)
        self.chosen: str | None = None
        """The folder that a glob came to stand for, when a path was first found inside one of its matches."""
        self._entries = [_Entry(folder) for folder in self.folders]
        self._globs: Sequence[_Entry] = ()
        self._cwd: str | None = None
        self._roots = tuple(entry.folder for entry in self._entries if not entry.is_glob)
        self._real_folders = tuple(entry.real for entry in self._entries if not entry.is_glob)

    def for_run(self, folder: str | None, cwd: str | None) -> "Workspace":
        """Return the workspace for one call of a run, whose `folder` may be known.

        A client that reports its `cwd` gets only the innermost entry that contains `folder`. Any other run gets all
        plain entries, and one match of a glob: the one that contains `folder`, or else the first that it uses.
        """
        view = copy(self)
        entries = [entry for entry in self._entries if entry.is_glob or cwd is not None]
        found = [match for entry in entries if folder and (match := entry.containing(_collapse(folder)))]
        if cwd is not None:
            view._cwd, view._roots, view._real_folders = cwd, (), ()
        elif not found:
            view._globs = entries
        if found:
            view._add(*max(found, key=lambda match: len(match[1])))
        if cwd is not None:
            view.folders = view._roots
        return view

    def _add(self, folder: str, real: str) -> None:
        self._roots, self._real_folders = (*self._roots, folder), (*self._real_folders, real)

    def _choose(self, path: str) -> None:
        if match := next(filter(None, (entry.containing(path) for entry in self._globs)), None):
            self.chosen, self._globs = match[0], ()
            self._add(*match)

    def normalise(self, path: str, cwd: str | None = None) -> str:
        """The absolute path without `.` and `..`. What cannot be resolved, such as a URL or `~/x`, is kept as it is."""
        joined = self._join(path, cwd)
        return _collapse(joined) if joined.startswith("/") else joined

    def contains(self, path: str, cwd: str | None = None) -> bool:
        """True for an ordinary file or folder inside the workspace, whether or not it exists yet."""
        joined = self._join(path, cwd)
        if not path or path != path.strip() or not _is_plain(joined):
            return False
        normal = _collapse(joined)
        if self._globs and not _is_inside(normal, self._roots):
            self._choose(normal)
        if not _is_inside(normal, self._roots):
            return False
        # The kernel follows a symlink before it applies `..`, and many tools do the reverse. Both must stay inside.
        return all(self._leads_inside(spelling) for spelling in {joined, normal})

    def _join(self, path: str, cwd: str | None) -> str:
        if url := _PLAIN_FILE_URL.fullmatch(path):
            return url[1]
        if path.startswith("/") or _NOT_A_PATH.match(path):
            return path
        if cwd:
            return posixpath.join(self._join(cwd, None), path)
        start = self._cwd or next(iter(self._roots), None)
        return posixpath.join(start, path) if start else path

    def _leads_inside(self, path: str) -> bool:
        try:
            real = os.path.realpath(path)
        except (OSError, ValueError, RecursionError):
            return False
        return _is_inside(real, self._real_folders) and not _is_special_file(real)


def may_write(workspace: Workspace, path: str, cwd: str | None = None) -> bool:
    """Writing is stricter than reading, because agents, editors and shells obey or run some files."""
    if not workspace.contains(path, cwd):
        return False
    normal = workspace.normalise(path, cwd)
    as_written = posixpath.join(workspace.normalise(".", cwd), path)
    return not any(map(is_read_only, {normal, os.path.realpath(normal), os.path.realpath(as_written)}))


def is_a_plan(path: str) -> bool:
    return bool(_PLAN.fullmatch(path) and _PLAN.fullmatch(os.path.realpath(path))) and not is_read_only(path)


def _collapse(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))


def _is_plain(path: str) -> bool:
    return (
        path.startswith("/")
        and len(path) <= MAX_PATH_CHARS
        and path.count("/") <= MAX_PATH_DEPTH
        and path.isprintable()
        and not _AMBIGUOUS.search(path)
    )


def _is_inside(path: str, folders: Sequence[str]) -> bool:
    path += "/"
    prefixes = (folder.rstrip("/") + "/" for folder in folders)
    return not path.startswith(_DEVICES) and any(
        path.startswith(prefix) and not is_protected(path[len(prefix) : -1]) for prefix in prefixes
    )


def _is_special_file(path: str) -> bool:
    try:
        mode = Path(path).lstat().st_mode
    except OSError:
        return False  # The file is new, or the workspace is on another machine.
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))
