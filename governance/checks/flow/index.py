"""An index of the texts that one run has kept. It lives in memory, and a text enters it when a check first needs it."""

import math
import re
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from genie_mesh.core.slices import paced, pause, time_limit
from genie_mesh.governance.checks.flow.links import links_in
from genie_mesh.governance.checks.flow.private import private_marks
from genie_mesh.governance.model.action import Value, is_short_number
from genie_mesh.governance.model.labels import names_field
from genie_mesh.governance.model.provenance import Provenance, Source
from genie_mesh.governance.model.texts import KeptText
from genie_mesh.governance.parsing.fields import Field, fields_of, result_fields
from genie_mesh.governance.parsing.values import readable_addresses, value_of
from genie_mesh.governance.parsing.words import name_parts, searchable, tokens, whole_places

MAX_VALUE_CHARS = 2000
_NOTICES = 50
_BLOCK_CHARS = 32 * 1024
_WRITTEN_OUT_BREAK = re.compile(r"\\[nrt]")
_THOUSANDS = re.compile(r"[1-9][0-9]{3,6}")
_IDENTIFIER = re.compile(r"[\d_/]|\w\.\w")


class Reading(msgspec.Struct, frozen=True, omit_defaults=True):
    """What was known of a result when it arrived."""

    untrusted: bool | tuple[str, ...] = True
    sensitive: bool = False
    is_labelled: bool = False
    links: bool = False
    page: str | None = None
    """The URL that was fetched."""
    lure: Source | None = None
    """The untrusted text that supplied an argument of the call."""
    chosen_by_user: bool = False
    """One argument of the call was something that the user wrote."""
    named_by_user: bool = False
    """Each argument of the call was something that the user wrote."""


FROM_HOST = Reading(untrusted=False)
"""Stands for the reading of a text that is no result."""


class Text(msgspec.Struct, omit_defaults=True):
    """A text as it is stored."""

    source: Source
    forms: list[Any]
    """The content after redaction and, if that changed it, before. An agent or a host may pass on either."""
    reading: Reading | None = None
    """For a result. Any other text is the user's, the host's, or a question that the agent asked."""
    member: str | None = None
    """The member who sent it without relying on the run's owner."""

    @classmethod
    def of(cls, kept: KeptText) -> "Text":
        return msgspec.json.decode(kept.body, type=cls)

    def passages(self) -> list["Passage"]:
        reading, found = self.reading or FROM_HOST, dict[tuple[str, str], Passage]()
        for form in self.forms:
            for each in result_fields(form, reading.untrusted) if self.reading else fields_of(form):
                found.setdefault((each.path, each.text), Passage(each, self.source, reading))
        values = {(each.field.name, each.field.text) for each in paced([*found.values()]) if not each.field.marked}
        counts = Counter(name for name, _ in values)
        return [
            each._replace(is_alone=True) if counts[each.field.name] == 1 else each for each in paced([*found.values()])
        ]


class Passage(NamedTuple):
    """One field of a text."""

    field: Field
    step: Source
    reading: Reading
    is_alone: bool = False
    """True if its text has no other trusted value under the same name."""

    @property
    def source(self) -> Source:
        if self.step.trust == "user" and not self.field.marked:
            return self.step
        return replace(self.step, trust="untrusted" if self.field.marked else "trusted", path=self.field.path)

    def trusted_neighbours(self) -> dict[str, str]:
        """Return the trusted scalars of the record that holds this field, by name."""
        labels = self.reading.untrusted if isinstance(self.reading.untrusted, tuple) else ()
        prefix = self.field.path.rpartition(".")[0]
        return {
            name: str(value)
            for name, value in (self.field.record or {}).items()
            if isinstance(value, (str, int, float)) and not names_field(labels, f"{prefix}.{name}")
        }


def trusted_keys(passage: Passage) -> Iterator[str]:
    """Yield the keys of the values that a trusted field vouches for. A word of a sentence is not a value."""
    text = passage.field.text
    values = [value_of(text)] if len(text) <= MAX_VALUE_CHARS else []
    # Beside labelled fields, a sentence may be one whose label was forgotten, so nothing inside it counts.
    if not passage.reading.untrusted and len(text.split(maxsplit=1)) > 1:
        values += readable_addresses(text)
        values += [value_of(line) for line in paced(text.split("\n")) if len(line) <= MAX_VALUE_CHARS]
        identifiers = (token for token in paced(tokens(text)) if _IDENTIFIER.search(token))
        values += [value_of(token) for token in identifiers if not is_short_number(token)]
    for value in paced(values):
        is_field = value.text == text and not passage.field.is_key
        yield (
            short_number_key(value.key, passage.field.name if is_field else "")
            if is_short_number(value.key)
            else value.key
        )


def short_number_key(number: str, name: str) -> str:
    """A short number turns up by chance, so it counts only together with the last part of its field's name."""
    return f"{number} {''.join(name_parts(name)[-1:])}"


@dataclass
class _Block:
    text: str = ""
    starts: list[int] = field(default_factory=list)
    passages: list[Passage] = field(default_factory=list)


class _Searchable(NamedTuple):
    passage: Passage
    text: str
    addresses: set[str]

    @classmethod
    def of(cls, passage: Passage) -> "_Searchable":
        # In text that was escaped once too often, the `n` of a written-out line break would stick to the next word.
        text = _WRITTEN_OUT_BREAK.sub("\n", passage.field.text) if passage.field.marked else passage.field.text
        return cls(passage, searchable(text), {value.key for value in readable_addresses(text)})


class Corpus:
    """Passages in which values can be looked for. They are joined into blocks, since one long search is the fastest."""

    def __init__(self) -> None:
        self.addresses: dict[str, list[Passage]] = {}
        self._blocks: list[_Block] = []

    def add(self, entries: Iterable[_Searchable]) -> None:
        for passage, text, keys in entries:
            if not self._blocks or len(self._blocks[-1].text) > _BLOCK_CHARS:
                self._blocks.append(_Block())
            block = self._blocks[-1]
            block.starts.append(len(block.text))
            block.passages.append(passage)
            block.text += f"{text}\n"
            for key in keys:
                self.addresses.setdefault(key, []).append(passage)

    def having(self, value: Value) -> Iterator[Passage]:
        """Yield the passages in which the value stands whole."""
        yield from self.addresses.get(value.key, ())
        if value.shape == "name":
            yield from self.having_text(value.key.rstrip("/") or value.key)
            if _THOUSANDS.fullmatch(value.key):
                yield from self.having_text(f"{int(value.key):,}")
        elif value.shape == "account" or (value.shape == "email" and not value.text.isascii()):
            yield from self.having_text(searchable(value.text))

    def having_text(self, text: str) -> Iterator[Passage]:
        for block in paced(self._blocks):
            places = (bisect_right(block.starts, place) - 1 for place in whole_places(text, block.text))
            last = -1
            for place in places:
                if place != last:
                    yield block.passages[last := place]


class Index:
    """A sub-run reads its parent's index between the parent's own steps, so each text is added without a pause."""

    def __init__(self) -> None:
        self.turns: list[str] = []
        """The user's messages, redacted."""
        self.said = Corpus()
        self.questions: dict[int, str] = {}
        self.notices: deque[str] = deque(maxlen=_NOTICES)
        self.untrusted = Corpus()
        self.trusted: dict[tuple[str | None, str], Passage] = {}
        """By the member who may rely on it, and the value's key. The owner's entries have no member."""
        self.links: dict[tuple[str | None, str], Passage] = {}
        self.private: dict[str, Passage] = {}
        self._private_passages: list[Passage] = []
        self._words_done = self._results_done = self._private_done = 0

    @classmethod
    def of(cls, facts: Provenance, *, results: bool = False, private: bool = False) -> "Index":
        """Return the run's index, with the user's and the host's words and with the other parts that are asked for."""
        index: Index = facts.index or cls()
        facts.index = index
        # A step's time limit is for its own text, and not for these.
        with time_limit(math.inf):
            while (place := index._words_done) < len(facts.texts.words):
                index._add(Text.of(facts.texts.words[place]), "_words_done", place)
            while (results or private) and (place := index._results_done) < len(facts.texts.results):
                index._add(Text.of(facts.texts.results[place]), "_results_done", place)
            while private and (place := index._private_done) < len(index._private_passages):
                passage = index._private_passages[place]
                for mark in private_marks(passage.field.text):
                    index.private.setdefault(mark, passage)
                index._private_done = max(index._private_done, place + 1)
                pause()
        return index

    def _add(self, text: Text, counter: str, place: int) -> None:
        is_users = text.source.trust == "user" and text.reading is None
        passages = [] if text.source.trust == "agent" else text.passages()
        reading = text.reading or Reading()
        searched = [_Searchable.of(each) for each in paced(passages) if is_users or each.field.marked]
        vouching = [] if is_users else [each for each in passages if not each.field.marked]
        trusted = [(key, each) for each in paced(vouching) for key in trusted_keys(each)]
        linking = passages if reading.links or reading.page else []
        links = [
            (url, each) for each in linking for url in links_in(each.field.text, reading.page, any_host=reading.links)
        ]
        if getattr(self, counter) != place:
            return
        setattr(self, counter, place + 1)
        (self.said if is_users else self.untrusted).add(searched)
        for table, entries in ((self.trusted, trusted), (self.links, links)):
            for key, passage in entries:
                table.setdefault((None, key), passage)
                table.setdefault((text.member, key), passage)
        if text.reading:
            self.notices += [each.field.text for each in vouching if " " in each.field.text[:MAX_VALUE_CHARS]][
                -_NOTICES:
            ]
        if is_users:
            self.turns.append("\n".join(each.text for each in fields_of(text.forms[0]) if each.name != "type"))
        elif text.source.trust == "agent":
            self.questions[text.source.step] = text.forms[0]
        elif reading.sensitive:
            self._private_passages += [each for each in passages if not each.field.is_key]
