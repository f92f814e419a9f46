"""Finds passwords after the short options of well-known programs, and in SQL."""

import re
from collections.abc import Iterator

from genie_mesh.governance.checks.content.patterns import Span
from genie_mesh.governance.checks.content.secrets import literals
from genie_mesh.governance.checks.content.secrets.hints import Hint

# `-p` is a port or a path to most programs, so each option is tied to those for which it is a password.
_OPTIONS = {
    r"mysql[a-z]*|mariadb(?:-dump)?|7za?|unrar": r"-p",
    r"sshpass|mongo(?:sh|dump|restore|export|import)?|(?:docker|podman|az|oc|registry|cf) login|cqlsh": r"-p ?",
    r"curl|http|xh": r"""(?:-[a-zA-Z]{0,4}[uU] ?|-a |--(?:proxy-)?user[ =]|--auth[ =])(?=["']?(?P<user>[^\s:"']*:))""",
    r"(?:redis|valkey)-cli": r"-a ",
    r"sqlcmd|bcp|zip|unzip|mosquitto_[ps]ub|ipmitool": r"-P ?",
    r"ldap(?:search|add|modify|delete|whoami)": r"-w ?",
    r"smbclient": r"""-U ?(?=["']?(?P<user>[^\s%"']*%))""",
}
_PROGRAM = "|".join(_OPTIONS)
COMMAND = rf"""\b(?:{_PROGRAM}) +(?:[-"'$/\\]|http|[\w.:/-]+ +-)"""
SQL = r"(?i:identified (?:with \w+ )?by) '[^'\n]+'"

_REACH = 400
_ARGUMENTS = re.compile(rf"(?:\\\n|[^\n]){{0,{_REACH}}}+")
_VALUE = r"""(?:"(?P<double>[^"\n]*)"|'(?P<single>[^'\n]*)'|(?P<bare>[^\s"'`]+))"""
_READERS = [(rf"(?:{programs}) ", rf" {option}{_VALUE}") for programs, option in _OPTIONS.items()]
_NEXT_COMMAND = re.compile(r" (?:&&|\|\|?|;) |; | ssh | scp ")
OPEN = [
    rf"\b(?:{_PROGRAM}|docker|podman|az|oc|registry|cf)\b(?=( *+\S{{0,{_REACH}}}+ *+))",
    rf"\b(?=({COMMAND}{_ARGUMENTS.pattern}))",
    r"(?i:identified)(?=((?i: with(?: \w*)?)?(?i: by)? ?(?:'[^'\n]*)?))",
]


def command(text: str, start: int, end: int) -> Iterator[Span]:
    arguments = _ARGUMENTS.match(text, start)
    line = _NEXT_COMMAND.split(arguments[0] if arguments else "", maxsplit=1)[0]
    option = next((re.search(option, line) for program, option in _READERS if re.match(program, line)), None)
    if option is None or option.lastgroup is None:
        return
    opening, closing = option.span(option.lastgroup)
    opening = max(opening, option.end("user")) if "user" in option.re.groupindex else opening
    value = line[opening:closing].rstrip(";") if option.lastgroup == "bare" else line[opening:closing]
    if not value and "user" in option.re.groupindex:
        # A key is often sent as the user, with no password.
        opening, value = option.start("user"), option["user"][:-1]
        if literals.is_secret_literal(value, Hint.KEY):
            yield start + opening, start + opening + len(value)
    elif not value.startswith("-") and literals.is_secret_literal(value, Hint.PASSWORD):
        yield start + opening, start + opening + len(value)


def sql(text: str, start: int, end: int) -> Iterator[Span]:
    opening = text.index("'", start) + 1
    if literals.is_secret_literal(text[opening : end - 1], Hint.PASSWORD):
        yield opening, end - 1
