"""Compiles an expression, with its calls bound to the functions that the specification defines."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from genie_mesh.governance.checks.cel.functions import ADDED, REPLACED, TIME_ACCESSORS

_RAW = r"[bB]?[rR](?:'{3}.*?'{3}|\"{3}.*?\"{3}|'[^']*'|\"[^\"]*\")"
_ESCAPED = r"[bB]?(?:'{3}(?:\\.|[^\\])*?'{3}|\"{3}(?:\\.|[^\\])*?\"{3}|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\")"
_TOKEN = re.compile(rf"(?P<comment>//[^\n]*)|(?P<string>{_RAW}|{_ESCAPED})|\w+|\S", re.DOTALL)
_PREFIX = "standard_"

# Each function has an expression that tries out its last argument, and a description of a valid argument.
_PROBES = {
    "matches": ("''.matches({})", "a regular expression in RE2's syntax"),
    "timestamp": ("timestamp({})", "an RFC 3339 time, such as 2026-12-20T09:30:00Z"),
    "duration": ("duration({})", "a duration, such as 1h30m"),
    "int": ("int({})", "an integer"),
    "uint": ("uint({})", "an unsigned integer"),
    "double": ("double({})", "a number"),
    "bool": ("bool({})", "true or false"),
    **dict.fromkeys(TIME_ACCESSORS, ("timestamp(0).getHours({})", "a time zone, such as Asia/Kolkata or +05:30")),
}


class Program:
    """A compiled expression. A syntax error raises `ValueError`."""

    def __init__(self, source: str) -> None:
        import cel

        # The source is compiled as written first, so that a syntax error quotes the user's own text.
        written = cel.compile(source)
        self.variables = frozenset(written.variables())
        self.functions = frozenset(written.functions())
        # The library's own functions cannot be overridden, so calls of them are given another name.
        for name, _ in reversed(list(_calls(source))):
            if name[0] in REPLACED:
                source = source[: name.start()] + _PREFIX + source[name.start() :]
        self._program = cel.compile(source)
        self._functions = {name: ADDED[name] for name in self.functions if name in ADDED} | {
            _PREFIX + name: REPLACED[name] for name in self.functions if name in REPLACED
        }

    def execute(self, values: Mapping[str, Any]) -> Any:
        return self._program.execute({**values, **self._functions})


def require_valid_literals(source: str) -> None:
    """Raise `ValueError` for a pattern, zone, time or number that is written out and would fail on every step."""
    for name, argument in _calls(source):
        if name[0] in _PROBES and _is_literal(argument):
            probe, expected = _PROBES[name[0]]
            literal = " ".join(token[0] for token in argument)
            try:
                Program(probe.format(literal)).execute({})
            except Exception:
                raise ValueError(f"`{name[0]}` expects {expected}, but got {literal}") from None


def without_text(source: str) -> str:
    """Return the source with its comments removed and its strings emptied."""

    def emptied(token: re.Match[str]) -> str:
        if token["comment"]:
            return ""
        return '""' if token["string"] else token[0]

    return _TOKEN.sub(emptied, source)


def _is_literal(argument: list[re.Match[str]]) -> bool:
    return bool(argument) and all(token["string"] or token[0] in "+()" for token in argument)


def _calls(source: str) -> Iterator[tuple[re.Match[str], list[re.Match[str]]]]:
    """Yield the name of each call, with the tokens of its last argument."""
    tokens = [token for token in _TOKEN.finditer(source) if not token["comment"]]
    for place, name in enumerate(tokens[:-1]):
        if name[0].isidentifier() and tokens[place + 1][0] == "(":
            yield name, _last_argument(tokens[place + 2 :])


def _last_argument(tokens: list[re.Match[str]]) -> list[re.Match[str]]:
    depth = start = 0
    for place, token in enumerate(tokens):
        if token[0] in "([{":
            depth += 1
        elif token[0] in ")]}":
            depth -= 1
        if depth < 0:
            return tokens[start:place]
        if depth == 0 and token[0] == ",":
            start = place + 1
    return []
