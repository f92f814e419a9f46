"""Checks the paths and wildcards that one part of a command uses, and records what the whole command does."""

import os
import posixpath
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import msgspec

from genie_mesh.governance.checks.workspace.paths import Workspace, may_write
from genie_mesh.governance.checks.workspace.problem import TOO_COMPLEX, UNSAFE_GLOB, Problem
from genie_mesh.governance.checks.workspace.protected import NAMES
from genie_mesh.governance.checks.workspace.shell_words import WILDCARD, Word

_MAX_PATTERN_CHARS = 256
_HIDDEN = ("..", ".gitlab-ci.yml", ".travis.yml", *(name for name in NAMES if name.startswith(".")))

MAX_FOLDERS = 16
MAX_PATH_CHECKS = 1000
MAX_LISTED_FILES = 10_000
HERE = Word(".")


class Effects(msgspec.Struct):
    writes: bool = False
    fetches: list[str] = []
    patterns: list[str] = []
    """The granted pattern that covered each command which is not known to be harmless."""
    programs: list[str] = []
    """The program and subcommand of each of those commands."""
    refused_paths: list[str] = []
    path_checks: int = 0
    listed_files: int = 0


class Scope(msgspec.Struct, frozen=True):
    workspace: Workspace
    folders: frozenset[str]
    """Every folder that may be the current one. There can be several, because a `cd` can fail or be skipped."""
    effects: Effects
    granted: Sequence[str] = ()
    """The patterns of the commands that an operator granted."""

    def at(self, folders: frozenset[str]) -> "Scope":
        if len(folders) > MAX_FOLDERS:
            raise Problem(TOO_COMPLEX)
        return Scope(self.workspace, folders, self.effects, self.granted)

    def enter(self, word: Word) -> "Scope":
        if word.glob:
            raise Problem(UNSAFE_GLOB)
        self._require(word.text, "enters")
        return self.at(frozenset(self.workspace.normalise(word.text, folder) for folder in self.folders))

    def read(self, word: Word) -> None:
        if word.text in ("/dev/null", "/dev/stdin"):
            return
        self._require(word.text, "reads")
        if word.glob:
            _check_pattern(word.text)
            for folder in self.folders:
                for match in _local_matches(word.text, folder, self._count_listed_file):
                    if not self._contains(match, folder):
                        raise Problem(UNSAFE_GLOB)

    def write(self, word: Word) -> None:
        if word.text in ("/dev/null", "/dev/stdout", "/dev/stderr"):
            return
        self.effects.writes = True
        if word.glob:
            raise Problem(UNSAFE_GLOB)
        self._require(word.text, "writes to")
        if not self.may_write(word.text):
            raise self._refusal(word.text, "writes to")

    def may_write(self, path: str) -> bool:
        return all(self._contains(path, each) and may_write(self.workspace, path, each) for each in self.folders)

    def require_plain_tree(self, word: Word, *, must_exist: bool = False) -> None:
        """Refuse a link, and a folder with links or protected files in it, since moving them changes what they do."""
        for folder in self.folders:
            root = Path(folder, word.text)
            if must_exist and not os.path.lexists(root):
                raise Problem("copies a folder whose content cannot be seen")
            for path in self._tree(str(root)):
                if os.path.islink(path) or not may_write(self.workspace, path):  # noqa: PTH114
                    raise Problem("moves or copies a link or a protected file")

    def _tree(self, root: str) -> Iterator[str]:
        yield root
        for parent, folders, files in os.walk(root):
            for name in (*folders, *files):
                self._count_path_check()
                yield posixpath.join(parent, name)

    def _refusal(self, path: str, verb: str) -> Problem:
        self.effects.refused_paths += [self.workspace.normalise(path, folder) for folder in sorted(self.folders)]
        return Problem(f"{verb} a path that is protected or outside the workspace")

    def _require(self, path: str, verb: str) -> None:
        # A program reads `file:///x` as a relative path, and so must this check.
        path = posixpath.join(".", path) if path.lower().startswith("file:") else path
        if "://" in path or not all(self._contains(path, folder) for folder in self.folders):
            raise self._refusal(path, verb)

    def _contains(self, path: str, folder: str) -> bool:
        self._count_path_check()
        return self.workspace.contains(path, folder)

    def _count_path_check(self) -> None:
        self.effects.path_checks += 1
        if self.effects.path_checks > MAX_PATH_CHECKS:
            raise Problem(TOO_COMPLEX)

    def _count_listed_file(self) -> None:
        self.effects.listed_files += 1
        if self.effects.listed_files > MAX_LISTED_FILES:
            raise Problem(TOO_COMPLEX)


def _check_pattern(pattern: str) -> None:
    """Refuses a pattern that could match `..` or a protected dot-name. A wildcard never matches a leading dot."""
    if len(pattern) > _MAX_PATTERN_CHARS:
        raise Problem(UNSAFE_GLOB)
    after_wildcard = False
    for name in pattern.lower().split("/"):
        wild = bool(WILDCARD.search(name))
        after_wildcard = after_wildcard or wild
        if name == ".." and after_wildcard:
            raise Problem(UNSAFE_GLOB)
        if wild and name.startswith(".") and any(_may_match(hidden, name) for hidden in _HIDDEN):
            raise Problem(UNSAFE_GLOB)


def _local_matches(pattern: str, cwd: str, on_entry: Callable[[], None]) -> list[str]:
    """Return the paths on this machine that the pattern may match. `on_entry` raises once too many were listed."""
    paths = ["/" if pattern.startswith("/") else cwd]
    for name in filter(None, pattern.split("/")):
        if WILDCARD.search(name):
            paths = [match for folder in paths for match in _matches_in(folder, name, on_entry)]
        else:
            paths = [posixpath.join(folder, name) for folder in paths]
    return paths


def _matches_in(folder: str, pattern: str, on_entry: Callable[[], None]) -> list[str]:
    matches = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                on_entry()
                if entry.name.startswith(".") == pattern.startswith(".") and _may_match(entry.name, pattern):
                    matches.append(entry.path)
    except OSError:
        return []
    return matches


def _may_match(name: str, pattern: str) -> bool:
    # Python and bash read bracket expressions differently, so everything from the first one on matches any text.
    before, bracket, _ = pattern.partition("[")
    return fnmatchcase(name, before + "*" if bracket else pattern)
