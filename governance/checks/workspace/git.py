"""The git subcommands that only show the repository, or record work in it."""

import re
from collections.abc import Sequence

from genie_mesh.governance.checks.workspace.file_programs import check_mv
from genie_mesh.governance.checks.workspace.problem import UNKNOWN_OPTION, UNSAFE_GLOB, Problem
from genie_mesh.governance.checks.workspace.program_options import Arguments, Options
from genie_mesh.governance.checks.workspace.scope import HERE, Scope
from genie_mesh.governance.checks.workspace.shell_words import WILDCARD, Word

_DIFF = """stat? numstat shortstat summary name-only name-status patch no-patch raw unified? color? no-color word-diff?
    color-words? color-moved? diff-filter= find-renames? no-renames ignore-all-space ignore-space-change check
    ignore-blank-lines function-context no-ext-diff no-textconv no-prefix minimal patience histogram abbrev? """
_HISTORY = """oneline graph decorate? no-decorate all branches? tags? remotes? pretty? format? date= max-count= skip=
    since= until= after= before= author= committer= grep= merges no-merges first-parent follow reverse abbrev-commit
    left-right cherry-pick topo-order date-order regexp-ignore-case count """
_LISTING = "list contains? no-contains? merged? no-merged? points-at= sort= format= color? no-color "
_LOG = Options("#n=psuwbzimU?M?S=G=L=", _DIFF + _HISTORY)
_SUBCOMMANDS = {
    "blame": Options("L=wselnptfM?C?", "porcelain line-porcelain date= show-email"),
    "branch": Options("alrv", _LISTING + "all remotes verbose show-current"),
    "cat-file": Options("ptse"),
    "check-ignore": Options("vqn", "verbose"),
    "describe": Options("", "tags always long all dirty? abbrev? exact-match match="),
    "diff": Options("psuwbzRWU?M?S=G=", _DIFF + "cached staged merge-base exit-code quiet"),
    "grep": Options(
        "nilLcwvhHIEFPoqpWe=A=B=C=",
        "line-number ignore-case files-with-matches name-only count word-regexp fixed-strings cached heading color?",
    ),
    "log": _LOG,
    "ls-files": Options("cdmoistuz", "cached deleted modified others ignored stage exclude-standard full-name"),
    "ls-tree": Options("rdtlz", "name-only long"),
    "merge-base": Options("a", "all is-ancestor fork-point"),
    "reflog": _LOG,
    "remote": Options(),  # With -v it prints URLs, which can hold tokens.
    "rev-list": Options("#n=", _HISTORY),
    "rev-parse": Options("q", "abbrev-ref? short? verify show-toplevel show-prefix git-dir is-inside-work-tree"),
    "shortlog": Options("#sne", _HISTORY + "summary numbered email"),
    "show": _LOG,
    "stash list": _LOG,
    "stash show": Options("p", _DIFF),
    "status": Options("sbvzu?", "short branch porcelain? long untracked-files? ignored? show-stash"),
    "tag": Options("ln?", _LISTING),
}
_ADD = Options("Anuv", "all dry-run update verbose")
# Left out are the options that skip hooks, rewrite a commit, name another author or start a program.
_COMMIT = Options("am=F=qsv", "all message= file= quiet signoff verbose allow-empty")
_NEW_BRANCH = {"checkout": "-b", "switch": "-c"}
_BRANCH = re.compile(r"\w[\w./-]*")
_HEAD = re.compile(r"(?:[\w-]+/)*HEAD")


def check_git(words: Sequence[Word], scope: Scope) -> None:
    start = 0
    while start + 1 < len(words) and words[start].text in ("--no-pager", "--no-optional-locks", "-P", "-C"):
        if words[start].text == "-C":
            start += 1
            if ".." in words[start].text.split("/"):
                raise Problem(UNKNOWN_OPTION)  # Unlike `cd`, git follows a symlink before it applies `..`.
            scope = scope.enter(words[start])
        start += 1
    end = start + (2 if words[start : start + 1] == [Word("stash")] else 1)
    name = " ".join(word.text for word in words[start:end])
    if name in ("add", "commit", "mv", *_NEW_BRANCH):
        scope.write(HERE)
        _record(name, words[end:], scope)
        return
    if name not in _SUBCOMMANDS:
        raise Problem(
            UNKNOWN_OPTION if name.startswith("-") else "runs a git command that is not known to be read-only"
        )
    scope.read(HERE)
    for word in _revisions_and_paths(name, _SUBCOMMANDS[name].parse(words[end:])):
        _read(word, scope)


def _record(name: str, words: Sequence[Word], scope: Scope) -> None:
    if name == "mv":
        check_mv(words, scope)
    elif name in _NEW_BRANCH:
        if len(words) != 2 or words[0].text != _NEW_BRANCH[name] or not _BRANCH.fullmatch(words[1].text):
            raise Problem("runs a git command that could discard changes")
    else:
        arguments = (_ADD if name == "add" else _COMMIT).parse(words)
        if name == "commit" and not arguments.values("-m", "--message", "-F", "--file"):
            raise Problem("starts an editor")
        for word in [*arguments.operands, *map(Word, arguments.values("-F", "--file"))]:
            # Git expands these itself, and its wildcards also match a leading dot.
            if word.text.startswith(":") or (not word.glob and WILDCARD.search(word.text)):
                raise Problem(UNSAFE_GLOB)
            scope.read(word)


def _revisions_and_paths(name: str, arguments: Arguments) -> list[Word]:
    operands = arguments.operands
    if any(word.text.startswith("-") or (word.glob and WILDCARD.match(word.text)) for word in operands):
        raise Problem(UNKNOWN_OPTION)  # `git stash list` drops `--`, and passes what follows on as options.
    if name in ("branch", "tag", "remote"):
        if operands and not arguments.values("--list", "-l", "--contains", "--merged", "--no-merged"):
            raise Problem(UNKNOWN_OPTION)  # An operand would create or change something.
        return []
    if name == "reflog" and operands and operands[0].text not in ("show", "HEAD"):
        raise Problem(UNKNOWN_OPTION)  # Its other subcommands change the log.
    if name == "grep" and operands and not arguments.values("-e"):
        if operands[0].glob:
            raise Problem(UNSAFE_GLOB)
        return operands[1:]
    if name in ("log", "show"):
        return operands + [Word(lines.rpartition(":")[2]) for lines in arguments.values("-L")]
    return operands


def _read(word: Word, scope: Scope) -> None:
    """A revision is checked as if it were a path, because git decides between the two by what exists."""
    if _HEAD.fullmatch(word.text) or (word.text.startswith((":!", ":^", ":(exclude)")) and not word.glob):
        return
    revision, colon, path = word.text.partition(":")
    if not colon:
        scope.read(word)
    elif word.glob or ":" in path or path.startswith("(") or ".." in word.text.split("/") or revision.startswith("/"):
        raise Problem(UNKNOWN_OPTION)
    else:
        scope.read(Word(path or "."))
        if revision:
            _read(Word(revision), scope)
