"""The values behind one run's placeholders."""

import re
from collections.abc import Mapping
from itertools import islice
from typing import Any

import msgspec
import re2

PLACEHOLDER = re.compile(r"\[[A-Z]+_[0-9a-f]{6}(?:[0-9a-f]{10})?\]")
"""A placeholder has six digits. It gets sixteen if another value or spelling in its run has the same six."""

_KINDS = "CARD|SSN|PAN|AADHAAR|SECRET|EMAIL|PHONE|IBAN|IP"
MISSPELT = re.compile(
    rf"(?:(\\?\[|%5B)|(?<![\w-]))({_KINDS})\\?_([0-9a-f]{{6}}(?:[0-9a-f]{{10}})?)(?(1)(?:\\?\]|%5D)|(?![\w-]))",
    re.IGNORECASE,
)
"""Matches a placeholder as a model may write it: with no brackets, in another case, or escaped."""

_WATCHED_VALUES = 200
_DISTINCTIVE = re.compile(r"(?=.*[^A-Za-z]|.+[A-Z].*[a-z])[!-~]{8,512}")
_CHARS_PER_FACT = 64


class Original(msgspec.Struct, frozen=True, array_like=True):
    """The value that a placeholder stands for."""

    text: str
    """The value exactly as it was written, so that restoring it changes no byte."""
    bare: bool = False
    """True if the value was a JSON number, which had to become a string."""
    private_to: str | None = None
    """The member who gave it without consenting to the run's owner. Nobody else can have it restored."""


class Vault:
    """Maps a run's placeholders to their values. It is stored encrypted with the provenance, and ends with the run."""

    __slots__ = ("_inherited", "_originals", "_texts", "_unsaved", "_watched", "generation", "size")

    def __init__(self) -> None:
        self.size = 0
        """The number of facts that the vault counts as under `limits.max_run_facts`."""
        self.generation = object()
        """An identity that stays the same for as long as the vault only gains values."""
        self._originals: dict[str, Original] = {}
        self._inherited: dict[object, int] = {}
        self._texts: list[str] = []
        self._unsaved: list[dict[str, Original] | None] = []
        self._watched: tuple[Any, dict[str, str]] | None = None

    @property
    def count(self) -> int:
        return len(self._texts)

    def get(self, placeholder: str) -> Original | None:
        return self._originals.get(placeholder)

    def keep(self, originals: Mapping[str, Original], private_to: str | None) -> None:
        changes = {}
        for placeholder, original in originals.items():
            known = self._originals.get(placeholder)
            # A second caller who gives the same value knows it already, so it is then private to nobody.
            holder = private_to if known is None or known.private_to == private_to else None
            if (kept := msgspec.structs.replace(known or original, private_to=holder)) != known:
                changes[placeholder] = kept
        if changes:
            self._apply(changes)
            self._unsaved.append(changes)

    def inherit(self, parent: "Vault") -> None:
        """Take over an ancestor's values, since a sub-run's prompt can have their placeholders."""
        if self._inherited.get(parent.generation) != parent.count:
            self._inherited[parent.generation] = parent.count
            if fresh := {name: each for name, each in parent._originals.items() if name not in self._originals}:
                self._apply(fresh)
                self._unsaved.append(fresh)

    def clear(self) -> None:
        if self._originals:
            self._apply(None)
            self._unsaved.append(None)

    def known_values(self, text: str) -> list[tuple[str, int, int]]:
        """Find the latest distinctive values again, by kind and span, whatever stands around them."""
        if not self._originals:
            return []
        if self._watched is None:
            self._watched = self._watch()
        pattern, kinds = self._watched
        # The values are ASCII, so one byte for each character keeps the offsets.
        matches = pattern.finditer(text.encode("ascii", "replace")) if kinds else ()
        return [
            (kinds[text[start:end]], start, end)
            for start, end in (match.span() for match in matches)
            if text[start:end] in kinds and not (text[start - 1 : start].isalnum() or text[end : end + 1].isalnum())
        ]

    def watched_differently_since(self, count: int) -> list[str]:
        """Return the values that `known_values` may have begun or ceased to find since there were `count`."""
        oldest_then, oldest_now = max(0, count - _WATCHED_VALUES), max(0, self.count - _WATCHED_VALUES)
        return self._texts[oldest_then : min(oldest_now, count)] + self._texts[max(oldest_now, count) :]

    def take_unsaved(self) -> bytes | None:
        unsaved, self._unsaved = self._unsaved, []
        return msgspec.msgpack.encode(unsaved) if unsaved else None

    def restore(self, saved: bytes) -> None:
        for changes in msgspec.msgpack.decode(saved, type=list[dict[str, Original] | None]):
            self._apply(changes)

    def _apply(self, changes: Mapping[str, Original] | None) -> None:
        """Add saved values to the vault, or empty the vault if given None."""
        if changes is None:
            self._originals, self.size, self._watched = {}, 0, None
            self._texts, self._inherited, self.generation = [], {}, object()
            return
        # Two servers can give one placeholder to different spellings while neither has the run's turn.
        if any(_differ(self._originals.get(name, new), new) for name, new in changes.items()):
            self.generation = object()
        if fresh := [original.text for placeholder, original in changes.items() if placeholder not in self._originals]:
            self.size += sum(1 + len(text) // _CHARS_PER_FACT for text in fresh)
            self._texts += fresh
            self._watched = None
        self._originals.update(changes)

    def _watch(self) -> tuple[Any, dict[str, str]]:
        latest = islice(reversed(self._originals.items()), _WATCHED_VALUES)
        kinds = {each.text: kind_of(placeholder) for placeholder, each in latest if _DISTINCTIVE.fullmatch(each.text)}
        longest_first = sorted(kinds, key=len, reverse=True)
        return re2.compile(b"|".join(re2.escape(text.encode()) for text in longest_first)), kinds


def _differ(one: Original, other: Original) -> bool:
    return (one.text, one.bare) != (other.text, other.bare)


def spelt_right(misspelt: re.Match[str]) -> str:
    return f"[{misspelt[2].upper()}_{misspelt[3].lower()}]"


def kind_of(placeholder: str) -> str:
    return placeholder[1:].partition("_")[0].lower()


def short_form(placeholder: str) -> str:
    """Return the placeholder of the value's first spelling in its run."""
    kind, _, digits = placeholder.partition("_")
    return f"{kind}_{digits[:6]}]"
