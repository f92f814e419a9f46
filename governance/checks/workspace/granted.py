"""Matches one simple command against the patterns that an operator granted."""

import re
import shlex
from collections.abc import Sequence
from fnmatch import fnmatchcase

from genie_mesh.governance.checks.workspace.scope import Scope
from genie_mesh.governance.checks.workspace.targets import find_targets
from genie_mesh.governance.checks.workspace.words import Word

_ASSIGNMENT = re.compile(r"\w+\+?=")
_SHORT_OPTION = re.compile(r"^-[A-Za-z]+")


def granting(words: Sequence[Word], scope: Scope) -> str | None:
    """Return the first pattern that covers the command. None covers an assignment, a host or an outside path."""
    texts = [word.text for word in words]
    pattern = next((each for each in scope.granted if _matches(shlex.split(each), texts)), None)
    if pattern is None or _ASSIGNMENT.match(texts[0]) or words[0].glob:
        return None
    # The words are read after the shell has removed their quotes, and a value may be glued to its option.
    for text in {*texts[1:], *(_SHORT_OPTION.sub("", text) for text in texts[1:])}:
        if any(find_targets(text, scope.workspace, folder) for folder in scope.folders):
            return None
    for word in words:
        if word.glob:
            scope.read(word)
    return pattern


def _matches(pattern: list[str], texts: list[str]) -> bool:
    """A star as the last word stands for any further words, or for none."""
    if pattern[-1] == "*":
        pattern, texts = pattern[:-1], texts[: len(pattern) - 1]
    return len(pattern) == len(texts) and all(map(fnmatchcase, texts, pattern))
