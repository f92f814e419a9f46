"""Matches one simple command against the patterns that an operator granted."""

import re
import shlex
from collections.abc import Sequence
from fnmatch import fnmatchcase

from genie_mesh.governance.checks.workspace.programs import is_an_interpreter
from genie_mesh.governance.checks.workspace.scope import Scope
from genie_mesh.governance.checks.workspace.shell_words import Word
from genie_mesh.governance.checks.workspace.targets import NETWORK_PROGRAMS, find_targets, is_searched_whole

_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*\+?=")
# The program may hand a quoted word to a shell of its own.
_SUBSTITUTION = re.compile(r"`|\$[({A-Za-z_]|[<>]\(")
_SHORT_OPTION = re.compile(r"^-[A-Za-z]+")
_PLAIN_PATH = re.compile(r"[\w.@+][\w./@+-]*")
_SUBCOMMAND = re.compile(r"[a-z][\w:-]*")


def granting(words: Sequence[Word], scope: Scope) -> str | None:
    """Return the first pattern that covers the command. No pattern covers an assignment, a host or an outside path."""
    texts = [word.text for word in words]
    pattern = next((each for each in scope.granted if _matches(shlex.split(each), texts)), None)
    if pattern is None or words[0].glob or texts[0].rpartition("/")[2] in NETWORK_PROGRAMS:
        return None
    if any(word.substituted or _ASSIGNMENT.match(word.text) or _SUBSTITUTION.search(word.text) for word in words):
        return None
    # The words are read after the shell has removed their quotes, and a value may be glued to its option.
    values = {value for text in texts[1:] for value in _values_in(text)}
    for text in {" ".join(texts), *values}:
        if not is_searched_whole(text) or any(find_targets(text, scope.workspace, each) for each in scope.folders):
            return None
    # Any of them may be a link, or a file that the program changes. `HEAD` is a revision far more often than a file.
    paths = (value for value in values if _PLAIN_PATH.fullmatch(value) and not value.lower().endswith("head"))
    if not all(scope.may_write(path) for path in paths if "..." not in path):
        return None
    for word in words:
        if word.glob:
            scope.read(word)
    return pattern


def can_cover(pattern: Sequence[str]) -> bool:
    """False for a pattern that `granting` is never asked about, or always refuses."""
    if pattern[0] in ("cd", "bash", "sh", "zsh", *NETWORK_PROGRAMS):
        return False
    return not any(
        word in ("&&", "||", "|", ";", ">") or "://" in word or _ASSIGNMENT.match(word) or _SUBSTITUTION.search(word)
        for word in pattern
    )


def program_of(words: Sequence[Word]) -> str:
    """The program and its subcommand, such as `npm test`. For an interpreter, it is the module or the script."""
    texts = [word.text for word in words]
    if not is_an_interpreter(texts[0]):
        return shlex.join(texts[: 2 if texts[1:] and _SUBCOMMAND.fullmatch(texts[1]) else 1])
    if texts[1:2] == ["-m"]:
        return shlex.join(texts[:3])
    return shlex.join(texts[:2]) if texts[1:] and not texts[1].startswith("-") else ""


def _values_in(text: str) -> set[str]:
    glued = (_SHORT_OPTION.sub("", text), text[2:]) if _SHORT_OPTION.match(text) else ()
    return {part for each in (text, *glued) for part in (each, *re.split("[=:,]", each)) if part}


def _matches(pattern: list[str], texts: list[str]) -> bool:
    """A star as the last word stands for any further words, or for none."""
    if pattern[-1] == "*":
        pattern, texts = pattern[:-1], texts[: len(pattern) - 1]
    return len(pattern) == len(texts) and all(map(fnmatchcase, texts, pattern))
