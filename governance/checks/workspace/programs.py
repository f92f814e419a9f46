"""The allow-list of programs, and the checks of those that open no file."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from genie_mesh.governance.checks.workspace.fetch import check_curl, check_wget
from genie_mesh.governance.checks.workspace.files import READERS, WRITERS, check_reader, check_writer
from genie_mesh.governance.checks.workspace.find import check_find
from genie_mesh.governance.checks.workspace.git import check_git
from genie_mesh.governance.checks.workspace.moves import check_chmod, check_cp, check_mv
from genie_mesh.governance.checks.workspace.options import Options
from genie_mesh.governance.checks.workspace.problem import (
    RUNS_CODE,
    UNKNOWN_OPTION,
    UNKNOWN_PROGRAM,
    UNSAFE_GLOB,
    Problem,
)
from genie_mesh.governance.checks.workspace.scope import Scope
from genie_mesh.governance.checks.workspace.search import check_grep, check_jq, check_rg
from genie_mesh.governance.checks.workspace.sed import check_sed
from genie_mesh.governance.checks.workspace.words import Word

_TEXT_ONLY = {
    "basename": Options("as="),
    "dirname": Options(),
    "false": Options(),
    "nproc": Options(),
    "pwd": Options("LP"),
    "seq": Options("ws="),
    "sleep": Options(),
    "tr": Options("cCdst", "complement delete squeeze-repeats"),
    "true": Options(),
    "uname": Options("amnoprsv"),
    "which": Options("a"),
    "whoami": Options(),
}
_INTERPRETER = re.compile(
    r"python[0-9.]*|node|deno|bun|ruby|perl|php|lua|Rscript|osascript|pwsh|g?awk|eval|(?:ba|z|da)?sh"
)
# Left out are the tools that first start whichever version a file in the project names, as yarn and cargo do.
_TELLS_ITS_VERSION = re.compile(r"python[0-9.]*|pip3?|uv|ruff|node|npm|ruby|perl|java|gcc|clang|make|git|rg|jq")
_DATE = Options("uRI?", "utc iso-8601?")
# printf assigns to a variable with `-v` and `%n`, and zsh evaluates numbers as code, so only text is accepted.
_FORMAT = re.compile(r"(?!-[^-])(?:[^%]|%%|%[-+ #0-9.]*+[sbq])*+")


def _text_only(options: Options, words: Sequence[Word], _: Scope) -> None:
    if any(word.glob for word in options.parse(words).operands):
        raise Problem(UNSAFE_GLOB)


def _echo(words: Sequence[Word], scope: Scope) -> None:
    for word in words:
        if word.glob:
            scope.read(word)


def _printf(words: Sequence[Word], scope: Scope) -> None:
    if words and words[0].text == "--":
        words = words[1:]
    if not words or words[0].glob or words[0].status or not _FORMAT.fullmatch(words[0].text):
        raise Problem(UNKNOWN_OPTION)
    _echo(words[1:], scope)


def _date(words: Sequence[Word], _: Scope) -> None:
    if any(word.glob or not word.text.startswith("+") for word in _DATE.parse(words).operands):
        raise Problem(UNKNOWN_OPTION)  # Any operand but a format sets the clock.


def _test(words: Sequence[Word], scope: Scope) -> None:
    if len(words) != 2 or words[0].text not in ("-e", "-f", "-d", "-s", "-r", "-w", "-x", "-L") or words[1].glob:
        raise Problem(UNKNOWN_OPTION)
    scope.read(words[1])


def _bracket_test(words: Sequence[Word], scope: Scope) -> None:
    if not words or words[-1].text != "]":
        raise Problem(UNKNOWN_OPTION)
    _test(words[:-1], scope)


def _command(words: Sequence[Word], _: Scope) -> None:
    if len(words) != 2 or words[0].text != "-v" or words[1].glob or words[1].text.startswith("-"):
        raise Problem(UNKNOWN_OPTION)


_PROGRAMS: dict[str, Callable[[Sequence[Word], Scope], None]] = {
    **{name: partial(check_reader, name) for name in READERS},
    **{name: partial(check_writer, name) for name in WRITERS},
    **{name: partial(_text_only, options) for name, options in _TEXT_ONLY.items()},
    "[": _bracket_test,
    "chmod": check_chmod,
    "cp": check_cp,
    "command": _command,
    "curl": check_curl,
    "date": _date,
    "echo": _echo,
    "egrep": check_grep,
    "fgrep": check_grep,
    "find": check_find,
    "git": check_git,
    "grep": check_grep,
    "jq": check_jq,
    "mv": check_mv,
    "printf": _printf,
    "rg": check_rg,
    "sed": check_sed,
    "test": _test,
    "wget": check_wget,
}


def check_program(words: Sequence[Word], scope: Scope) -> None:
    name = words[0].text
    if _TELLS_ITS_VERSION.fullmatch(name) and [word.text for word in words[1:]] == ["--version"]:
        return
    if name not in _PROGRAMS:
        raise Problem(RUNS_CODE if is_an_interpreter(name) else UNKNOWN_PROGRAM)
    _PROGRAMS[name](words[1:], scope)


def is_an_interpreter(program: str) -> bool:
    return _INTERPRETER.fullmatch(program.rpartition("/")[2]) is not None
