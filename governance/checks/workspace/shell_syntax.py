"""Parses a script into lists, pipelines and commands, with bash's precedence.

The tree-sitter grammar and bash disagree on line continuations, on where a here-document ends and on what a redirect
binds to. So only the leaves of the tree are used as tokens, and every byte between them must be accounted for.
"""

import re
from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import msgspec

from genie_mesh.governance.checks.workspace.problem import TOO_COMPLEX, UNPARSED, Problem
from genie_mesh.governance.checks.workspace.shell_words import Word, read_word

if TYPE_CHECKING:
    from tree_sitter import Language, Node

Token = Word | str
"""A word, or an operator such as `&&`."""

MAX_TOKENS = 1000
MAX_HERE_DOCUMENTS = 16
MAX_PIPES = 512
_REDIRECTS = frozenset("< > >> >| >& &> &>> << <<- <<<".split())

_CHUNK_BYTES = 256
_MAX_REREADS = 16
_OPERATORS = _REDIRECTS | frozenset("&& || | ; ( )".split())
_GROUPS = frozenset(
    """program list pipeline subshell command command_name redirected_statement file_redirect heredoc_redirect
    herestring_redirect test_command unary_expression""".split()
)
_WORDS = frozenset(
    """word number string raw_string concatenation file_descriptor test_operator [ ] $ == simple_expansion expansion
    command_substitution process_substitution ansi_c_string translated_string brace_expression""".split()
)
_PROBLEMS = {
    "variable_assignment": "sets a variable",
    "variable_assignments": "sets a variable",
    "declaration_command": "sets a variable",
    "function_definition": "defines a function",
    "&": "starts a background job",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")
_DELIMITER = re.compile(rb"""(['"]?)([\w.-]{1,40})\1""")
# The grammar keeps open delimiters in a buffer of fixed size, so a long one must not reach it.
_LONG_DELIMITER = re.compile(
    r"""(?<!<)<<(?!<)-?+\s*+(?:'(?:\\.|[^'\n]){48}|"(?:\\.|[^"\n]){48}|(?:\\.|\S){48})""", re.DOTALL
)

MAX_SUBSHELL_DEPTH = 8


class Stage(msgspec.Struct, frozen=True):
    """One program with its arguments, or one subshell."""

    words: list[Word]
    redirects: list[tuple[str, Word]]
    subshell: "list[Pipeline] | None"


class Pipeline(msgspec.Struct, frozen=True):
    after: str
    """The operator that joins it to the pipeline before: `&&`, `||` or `;`."""
    stages: list[Stage]


def parse(script: str) -> list[Pipeline]:
    tokens = deque(_tokenise(script))
    pipelines = _list(tokens, 0)
    if tokens:
        raise Problem(UNPARSED)
    return pipelines


def _take(tokens: deque[Token], *operators: str) -> str | None:
    return str(tokens.popleft()) if tokens and tokens[0] in operators else None


def _skip_newlines(tokens: deque[Token]) -> None:
    while _take(tokens, "\n"):
        pass


def _list(tokens: deque[Token], depth: int) -> list[Pipeline]:
    if depth > MAX_SUBSHELL_DEPTH:
        raise Problem(TOO_COMPLEX)
    pipelines: list[Pipeline] = []
    after: str | None = ";"
    while after:
        _skip_newlines(tokens)
        if after in (";", "\n") and (not tokens or tokens[0] == ")"):
            break
        stages = [_stage(tokens, depth)]
        while _take(tokens, "|"):
            _skip_newlines(tokens)
            stages.append(_stage(tokens, depth))
        pipelines.append(Pipeline(after.replace("\n", ";"), stages))
        after = _take(tokens, "&&", "||", ";", "\n")
    return pipelines


def _stage(tokens: deque[Token], depth: int) -> Stage:
    subshell = None
    if _take(tokens, "("):
        subshell = _list(tokens, depth + 1)
        if not subshell or not _take(tokens, ")"):
            raise Problem(UNPARSED)
    stage = Stage([], [], subshell)
    takes_words = subshell is None
    while tokens and (isinstance(tokens[0], Word) or tokens[0] in _REDIRECTS):
        token = tokens.popleft()
        if isinstance(token, Word) and takes_words:
            stage.words.append(token)
        elif isinstance(token, str) and tokens and isinstance(target := tokens.popleft(), Word):
            stage.redirects.append((token, target))
            # A POSIX shell ends the command at the `&` of `&>`, and would run the words after it as a program.
            takes_words = takes_words and not token.startswith("&")
        else:
            raise Problem(UNPARSED)
    if not (stage.words or stage.redirects or subshell):
        raise Problem(UNPARSED)
    return stage


def _tokenise(script: str) -> list[Token]:
    if _CONTROL.search(script):
        raise Problem("contains control characters")
    if script.count("<<") > MAX_HERE_DOCUMENTS or _LONG_DELIMITER.search(script):
        raise Problem(TOO_COMPLEX)
    if script.count("|") > MAX_PIPES:
        raise Problem(TOO_COMPLEX)  # The grammar takes quadratic time on a long pipeline that ends in an error.
    source = script.encode()
    reader = _Reader(source)
    for leaf in _leaves(_syntax_tree(source)):
        reader.add(leaf.type, leaf.start_byte, leaf.end_byte)
    return reader.finish()


@cache
def _bash() -> "Language":
    import tree_sitter
    import tree_sitter_bash

    return tree_sitter.Language(tree_sitter_bash.language())


def _syntax_tree(source: bytes) -> "Node":
    import tree_sitter

    # The grammar rereads some inputs once for each token. Ending the input early keeps the time linear.
    chunks_left = _MAX_REREADS * (len(source) // _CHUNK_BYTES + 16)

    def read(offset: int, _: object) -> bytes:
        nonlocal chunks_left
        chunks_left -= 1
        return source[offset : offset + _CHUNK_BYTES] if chunks_left > 0 else b""

    root = tree_sitter.Parser(_bash()).parse(read).root_node
    if chunks_left <= 0:
        raise Problem(TOO_COMPLEX)
    if root.has_error:
        raise Problem(UNPARSED)
    return root


def _leaves(root: "Node") -> Iterator["Node"]:
    stack = [root]
    while stack:
        node = stack.pop()
        if node.type in _GROUPS:
            stack.extend(reversed(node.children))
        elif node.type != "heredoc_body":
            yield node


class _Reader:
    """Turns the leaves of the tree into tokens, and checks each boundary between them against bash's rules."""

    def __init__(self, source: bytes) -> None:
        self._source = source
        self._position = 0
        self._tokens: list[Token] = []
        self._here_document: tuple[re.Pattern[bytes], bool, int] | None = None

    def add(self, kind: str, start: int, end: int) -> None:
        if len(self._tokens) >= MAX_TOKENS:
            raise Problem(TOO_COMPLEX)
        if kind == "heredoc_end":
            self._close_here_document(end)
        else:
            self._add_token(kind, self._source[start:end], self._skip_blanks(start))
            last = self._tokens[-1] if self._tokens else None
            if isinstance(last, Word) and last.substituted and b")" in self._source[end:]:
                raise Problem(UNPARSED)  # After a stray quote, old versions of bash would end the substitution there.
        self._position = end

    def finish(self) -> list[Token]:
        self._skip_blanks(len(self._source))
        if self._here_document:
            raise Problem(UNPARSED)
        return self._tokens

    def _add_token(self, kind: str, source: bytes, touching: Token | None) -> None:
        text = source.decode(errors="replace")
        if kind in _OPERATORS and text == kind:
            self._add_operator(kind, touching)
        elif kind not in _WORDS and kind not in ("comment", "heredoc_start"):
            raise Problem(_PROBLEMS.get(kind, "uses shell syntax other than lists, pipelines and redirects"))
        elif isinstance(touching, Word) or not text:
            raise Problem(UNPARSED)
        elif kind == "heredoc_start":
            self._open_here_document(source)
        elif (kind == "comment") != text.startswith("#") or (kind == "comment" and "\n" in text):
            raise Problem(UNPARSED)
        elif kind != "comment":
            self._tokens.append(read_word(text))

    def _add_operator(self, operator: str, touching: Token | None) -> None:
        if isinstance(touching, str) and touching != ")":
            raise Problem(UNPARSED)  # Bash may read the two as one operator.
        if isinstance(touching, Word) and operator[0] in "<>":
            if touching.text.startswith("{"):
                raise Problem("sets a variable")
            if touching.text.isdigit():
                streams = ("0",) if operator[0] == "<" else ("0", "1", "2")
                before_the_digit = self._source[self._position - 2 : self._position - 1]
                if touching.text not in streams or before_the_digit.strip():
                    raise Problem(UNPARSED)
                self._tokens.pop()  # It is the number of the redirected stream, not an argument.
        self._tokens.append(operator)

    def _skip_blanks(self, end: int) -> Token | None:
        """Checks the gap before a token, and returns the previous token if nothing separates the two."""
        gap = self._source[self._position : end].replace(b"\\\n", b"")
        if end < self._position or gap.strip(b" \t\n") or (self._here_document and b"\n" in gap):
            raise Problem(UNPARSED)
        if b"\n" in gap:
            self._tokens.append("\n")
        return self._tokens[-1] if self._tokens and not gap else None

    def _open_here_document(self, source: bytes) -> None:
        delimiter = _DELIMITER.fullmatch(source)
        if not delimiter or self._here_document or self._tokens[-1:] not in (["<<"], ["<<-"]):
            raise Problem(UNPARSED)
        indent = rb"\t*+" if self._tokens[-1] == "<<-" else b""
        last_line = re.compile(b"^" + indent + re.escape(delimiter[2]) + b"$", re.MULTILINE)
        self._here_document = (last_line, not delimiter[1], len(self._tokens))
        self._tokens[-1:] = ["<<<", Word("")]  # Once its body is checked, it is literal input like a here-string.

    def _close_here_document(self, end: int) -> None:
        if not self._here_document:
            raise Problem(UNPARSED)
        last_line, expands, index = self._here_document
        found = last_line.search(self._source, self._position)
        if not found or found.end() != end:
            raise Problem(UNPARSED)
        rest_of_line, newline, body = self._source[self._position : found.start()].partition(b"\n")
        if rest_of_line.strip() or not newline:
            raise Problem(UNPARSED)
        if expands and re.search(rb"[$`]|\\\n", body):
            raise Problem("uses a here-document that the shell expands")
        self._tokens[index] = Word(body.decode(errors="replace"))
        self._here_document = None
