"""Reads one shell word as bash does, and refuses a word whose value is not known before it runs."""

import re

import msgspec

from genie_mesh.governance.checks.workspace.problem import UNPARSED, Problem

WILDCARD = re.compile(r"[*?\[]")

_PIECE = re.compile(
    r"""'(?P<single>[^']*+)'
    | "(?P<double>(?:[^"\\]|\\.)*+)"
    | \\(?P<escaped>.)
    | (?P<status>\$\?)
    | (?P<bare>[^ \t\n'"\\$`;&|<>()]++|\$\Z)""",
    re.VERBOSE | re.DOTALL,
)
# Inside double quotes, a dollar sign is literal only where no expansion can start, as in "^end$".
_IN_DOUBLE_QUOTES = re.compile(r"""\\([$`"\\\n])|(`|\$(?![ |)/?.,]|\\[^\n]|\Z))""")
_TILDE = re.compile(r"(?:^|[=:])~")
_PROGRAM_PATH = re.compile(r"=[^=]")
_QUOTED_TEXT = re.compile(r""""\$\(cat <<'(\w{1,40})'\n(.*)\n\1\n[ \t]*\)\"""", re.DOTALL)
_PLAIN_PARENTHESES = re.compile(r"""(?<!\\)\([^()'"`\\#\n]*\)""")
_BRACE_LIST = re.compile(r",|\.\.")


class Word(msgspec.Struct, frozen=True):
    text: str
    glob: bool = False
    """True if the word has an unquoted wildcard, which the shell replaces by the names of files."""
    status: bool = False
    """True if the word may hold `$?`. It is kept in `text`, because it can only become a number."""
    substituted: bool = False
    """True for `"$(cat <<'EOF' ...)"`, which stands for the text of its here-document."""


def read_word(source: str) -> Word:
    if quoted := _QUOTED_TEXT.fullmatch(source):
        return _quoted_text(quoted[1], quoted[2])
    text: list[str] = []
    unquoted: list[str] = []
    position = 0
    status = False
    while position < len(source):
        piece = _PIECE.match(source, position)
        if piece is None:
            raise Problem(_why_not_literal(source[position : position + 2]))
        kind = piece.lastgroup or ""
        value = piece[kind]
        status = status or (kind != "single" and "$?" in value)
        if kind == "double":
            value = _IN_DOUBLE_QUOTES.sub(_unescape, value)
        elif kind == "escaped" and value == "\n":
            raise Problem(UNPARSED)
        text.append(value)
        unquoted.append(value if kind == "bare" else "_")
        position = piece.end()
    active = "".join(unquoted)
    if _TILDE.search(active):
        raise Problem("uses a path in a home folder")
    if _PROGRAM_PATH.match(active):
        raise Problem(UNPARSED)  # zsh replaces `=ls` by the path of that program.
    if _BRACE_LIST.search(active.partition("{")[2].rpartition("}")[0]):
        raise Problem("uses brace expansion")
    return Word("".join(text), glob=bool(WILDCARD.search(active)), status=status)


def _quoted_text(delimiter: str, body: str) -> Word:
    # Old versions of bash end the substitution at a stray parenthesis, and expand what follows it.
    may_end_early = ")" in _PLAIN_PARENTHESES.sub("", body) and re.search(r'[$`"]', body)
    if may_end_early or "\\\n" in f"{body}\n" or f"\n{delimiter}" in f"\n{body}":
        raise Problem("uses command substitution")
    return Word(body, substituted=True)


def _unescape(found: re.Match[str]) -> str:
    if found[2]:
        raise Problem(_why_not_literal(found.string[found.start() : found.start() + 2]))
    return found[1].replace("\n", "")


def _why_not_literal(start: str) -> str:
    if start.startswith(("`", "$(")):
        return "uses command substitution"
    if start in ("<(", ">("):
        return "uses process substitution"
    if start in ("$'", '$"'):
        return "uses quotes that the shell decodes"
    return "uses a variable" if start.startswith("$") else UNPARSED
