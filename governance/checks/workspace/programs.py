"""The allow-list of programs, and the checks of those that open no file."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from genie_mesh.governance.checks.workspace.file_programs import (
    READERS,
    WRITERS,
    check_chmod,
    check_cp,
    check_find,
    check_grep,
    check_jq,
    check_mv,
    check_reader,
    check_rg,
    check_sed,
    check_writer,
)
from genie_mesh.governance.checks.workspace.git import check_git
from genie_mesh.governance.checks.workspace.problem import (
    RUNS_CODE,
    UNKNOWN_OPTION,
    UNKNOWN_PROGRAM,
    UNSAFE_GLOB,
    Problem,
)
from genie_mesh.governance.checks.workspace.program_options import Arguments, Options
from genie_mesh.governance.checks.workspace.scope import Scope
from genie_mesh.governance.checks.workspace.shell_words import Word

_NOT_A_PLAIN_GET = "makes a network request that is not a plain GET of a literal URL"
_CURL = Options(
    "sSfLiIm=X=o=",
    "silent show-error fail location include head compressed no-progress-meter max-time= connect-timeout= request=",
)
_WGET = Options("qSO=T=t=", "quiet no-verbose server-response output-document= timeout= tries=")
# There is no room for a user name, or for the braces and brackets that curl expands.
_URL = re.compile(r"https?://[A-Za-z0-9.-]+(?::[0-9]+)?(?:[/?#][\w.~:/?#@!&'()+,;=%-]*)?", re.ASCII)
# An unquoted `?` is a wildcard. One that follows the host cannot change where the request goes.
_ONE_QUERY = re.compile(r"https?://[^/?]+/[^?]*\?[^?]*")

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


def _curl(words: Sequence[Word], scope: Scope) -> None:
    arguments = _request_arguments(_CURL, words)
    if set(arguments.values("-X", "--request")) - {"GET"} or set(arguments.values("-o")) - {"-", "/dev/null"}:
        raise Problem(_NOT_A_PLAIN_GET)
    _fetch(arguments.operands, scope)


def _wget(words: Sequence[Word], scope: Scope) -> None:
    arguments = _request_arguments(_WGET, words)
    if arguments.values("-O", "--output-document") != ["-"]:
        raise Problem("saves a download under a name that was not checked")
    _fetch(arguments.operands, scope)


def _request_arguments(options: Options, words: Sequence[Word]) -> Arguments:
    try:
        return options.parse(words)
    except Problem:
        raise Problem(_NOT_A_PLAIN_GET) from None


def _fetch(urls: Sequence[Word], scope: Scope) -> None:
    if not urls:
        raise Problem(_NOT_A_PLAIN_GET)
    for url in urls:
        if not _URL.fullmatch(url.text) or (url.glob and not _ONE_QUERY.fullmatch(url.text)):
            raise Problem(_NOT_A_PLAIN_GET)
    scope.effects.fetches.extend(url.text for url in urls)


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
    "curl": _curl,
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
    "wget": _wget,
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
