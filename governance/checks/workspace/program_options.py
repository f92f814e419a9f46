"""Splits a program's arguments into allowed options and operands, in the manner of GNU getopt."""

import re
from collections.abc import Iterator, Sequence

import msgspec

from genie_mesh.governance.checks.workspace.problem import UNKNOWN_OPTION, UNSAFE_GLOB, Problem
from genie_mesh.governance.checks.workspace.shell_words import WILDCARD, Word

_NUMBER = re.compile(r"-[0-9]*[kKMG]?")


class Arguments(msgspec.Struct, frozen=True):
    options: list[tuple[str, str]] = []
    operands: list[Word] = []

    def values(self, *names: str) -> list[str]:
        """One value for each use of these options. It is empty for an option that takes none."""
        return [value for name, value in self.options if name in names]


class Options:
    """An allow-list of options: `short` is a run of letters, and `long` holds names separated by spaces.

    `=` after an option means that it takes a value, and `?` that it may have one attached. `#` in `short` allows a
    count such as `-20`. Abbreviations are refused. `any_name` is for a program that no option can make write or run
    anything: its operands may start with a wildcard, although that could match a file named like an option.
    """

    def __init__(self, short: str = "", long: str = "", *, any_name: bool = False) -> None:
        self._kinds = {f"-{name}": kind for name, kind in re.findall(r"([\w#])([=?]?)", short)}
        self._kinds |= {f"--{name}": kind for name, kind in re.findall(r"([\w-]+)([=?]?)", long)}
        self._any_name = any_name

    def parse(self, words: Sequence[Word]) -> Arguments:
        arguments = Arguments()
        rest = iter(words)
        for word in rest:
            if word.text == "--":
                arguments.operands.extend(rest)
            elif word.text.startswith("--"):
                arguments.options.append(self._long(word, rest))
            elif word.text.startswith("-") and word.text != "-":
                arguments.options.extend(self._short(word, rest))
            elif word.glob and WILDCARD.match(word.text) and not self._any_name:
                raise Problem(UNSAFE_GLOB)
            else:
                arguments.operands.append(word)
        return arguments

    def _long(self, word: Word, rest: Iterator[Word]) -> tuple[str, str]:
        name, equals, value = word.text.partition("=")
        kind = self._kinds.get(name)
        if kind is None or (equals and not kind):
            raise Problem(UNKNOWN_OPTION)
        if word.glob and name not in ("--include", "--exclude", "--exclude-dir", "--glob"):
            raise Problem(UNSAFE_GLOB)
        return name, _next_value(name, rest) if kind == "=" and not equals else value

    def _short(self, word: Word, rest: Iterator[Word]) -> Iterator[tuple[str, str]]:
        if word.glob:
            raise Problem(UNSAFE_GLOB)
        if "-#" in self._kinds and word.text[1:].isdigit():
            return
        for end, letter in enumerate(word.text[1:], 2):
            name = f"-{letter}"
            kind = self._kinds.get(name)
            if kind is None or letter == "#":
                raise Problem(UNKNOWN_OPTION)
            if kind:
                attached = word.text[end:]
                yield name, _next_value(name, rest) if kind == "=" and not attached else attached
                return
            yield name, ""


def _next_value(name: str, rest: Iterator[Word]) -> str:
    word = next(rest, None)
    if word is None:
        raise Problem(UNKNOWN_OPTION)
    if word.glob:
        raise Problem(UNSAFE_GLOB)
    # Another version of the program may take no value here, and would then obey this word as an option.
    if word.text.startswith("-") and name not in ("-e", "--regexp") and not _NUMBER.fullmatch(word.text):
        raise Problem(UNKNOWN_OPTION)
    return word.text
