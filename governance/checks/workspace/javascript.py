"""Reads the tool calls in the JavaScript that Codex gives to `exec`, if it only makes calls with literal arguments."""

import re
from collections import deque
from typing import Any

from genie_mesh.governance.checks.workspace.problem import TOO_COMPLEX, Problem

MAX_SOURCE_CHARS = 262_144
_MAX_TOKENS = 2000
_MAX_DEPTH = 16
_UNREADABLE = "runs JavaScript whose tool calls cannot be read"
_TOKEN = re.compile(
    r"""(?P<blank>[ \t\r\n]++|//[^\n\r\u2028\u2029]*+)
    | [A-Za-z_]\w*+ | [0-9]{1,15}+(?![\w.]) | [()\[\]{},;:.=]
    | "(?:[^"\\\n\r]|\\.)*+" | '(?:[^'\\\n\r]|\\.)*+' | `(?:[^`\\$\r]|\\.|\$(?!\{))*+`""",
    re.VERBOSE | re.ASCII,
)
_ESCAPES = {"n": "\n", "t": "\t", **{each: each for each in "\\\"'`$/"}}
_CONSTANTS = {"true": True, "false": False, "null": None}
_HELPERS = ("text", "JSON.stringify", "Promise.all", "Promise.allSettled")
_RESERVED = frozenset("tools text JSON Promise await const let var true false null".split())
_COMPUTED = object()
"""A value that is known only when the script runs."""


def calls_in(source: str) -> list[tuple[str, Any]]:
    """Return the name and the argument of each call. Anything that could compute or hide a call is a `Problem`."""
    if len(source) > MAX_SOURCE_CHARS:
        raise Problem(f"is longer than {MAX_SOURCE_CHARS} characters")
    tokens: deque[str] = deque()
    position = 0
    while position < len(source):
        if (token := _TOKEN.match(source, position)) is None:
            raise Problem(_UNREADABLE)
        if len(tokens) > _MAX_TOKENS:
            raise Problem(TOO_COMPLEX)
        if not token["blank"]:
            tokens.append(token[0])
        position = token.end()
    return _Script(tokens).calls()


class _Script:
    def __init__(self, tokens: deque[str]) -> None:
        self._tokens = tokens
        self._variables: dict[str, Any] = {}
        self._calls: list[tuple[str, Any]] = []

    def calls(self) -> list[tuple[str, Any]]:
        while self._tokens:
            if self._take("const", "let", "var"):
                name = self._next()
                _require(name.isidentifier() and name not in _RESERVED and name not in self._variables)
                _require(self._take("="))
                self._variables[name] = self._value(0)
            elif not self._take(";"):
                # A bracket or a template would continue the statement before it.
                _require(self._tokens[0].isidentifier())
                self._value(0)
        return self._calls

    def _value(self, depth: int) -> Any:
        _require(depth < _MAX_DEPTH)
        token = self._next()
        if token == "await":
            return self._value(depth + 1)
        if token == "(":
            return self._in_brackets(depth)
        if token == "[":
            return _literal(self._values("]", depth))
        if token == "{":
            return self._object(depth)
        if token[0] in "\"'`":
            return _text(token)
        if token.isdigit():
            return int(token)
        return _CONSTANTS[token] if token in _CONSTANTS else self._named(token, depth)

    def _in_brackets(self, depth: int) -> Any:
        """Read a value such as `(await tools.exec_command(...)).output`. A call on that value is refused later."""
        self._value(depth + 1)
        _require(self._take(")"))
        while self._take("."):
            _require(self._next().isidentifier())
        return _COMPUTED

    def _named(self, first: str, depth: int) -> Any:
        names = [first]
        while self._take("."):
            names.append(self._next())
        _require(all(name.isidentifier() for name in names))
        if not self._take("("):
            _require(first in self._variables)
            return _COMPUTED if names[1:] else self._variables[first]
        arguments = self._values(")", depth)
        if first == "tools" and len(names) == 2:
            _require(len(arguments) == 1 and arguments[0] is not _COMPUTED)
            self._calls.append((names[1], arguments[0]))
        else:
            _require(".".join(names) in _HELPERS)
        return _COMPUTED

    def _values(self, end: str, depth: int) -> list[Any]:
        values = []
        while not self._take(end):
            values.append(self._value(depth + 1))
            _require(self._take(",") or self._sees(end))
        return values

    def _object(self, depth: int) -> Any:
        found = {}
        while not self._take("}"):
            key = self._next()
            key = _text(key) if key[0] in "\"'" else key
            _require(key.isidentifier() and key != "__proto__" and self._take(":"))
            found[key] = self._value(depth + 1)
            _require(self._take(",") or self._sees("}"))
        return _COMPUTED if _COMPUTED in found.values() else found

    def _next(self) -> str:
        _require(bool(self._tokens))
        return self._tokens.popleft()

    def _sees(self, *tokens: str) -> bool:
        return bool(self._tokens) and self._tokens[0] in tokens

    def _take(self, *tokens: str) -> bool:
        return self._sees(*tokens) and bool(self._tokens.popleft())


def _literal(values: list[Any]) -> Any:
    """Only text is kept, since lists of variables that hold lists could grow without bound."""
    return values if all(isinstance(value, str) for value in values) else _COMPUTED


def _text(token: str) -> str:
    def unescape(found: re.Match[str]) -> str:
        _require(found[1] in _ESCAPES)
        return _ESCAPES[found[1]]

    return re.sub(r"\\(.)", unescape, token[1:-1])


def _require(condition: bool) -> None:
    if not condition:
        raise Problem(_UNREADABLE)
