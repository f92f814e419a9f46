"""An index of the texts that one run has kept. It lives in memory, and a text enters it when a check first needs it."""

import math
import re
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
from msgspec.structs import replace

from genie_mesh.core.slices import paced, pause, time_limit
from genie_mesh.governance.checks.flow.links import links_in
from genie_mesh.governance.checks.flow.private import private_marks
from genie_mesh.governance.model.action import Value, is_short_number
from genie_mesh.governance.model.labels import names_field
from genie_mesh.governance.model.provenance import KeptText, Provenance, Source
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
    """The facts that were known about a tool result when it arrived."""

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
"""The reading that is used for a text that is not a tool result."""


class Text(msgspec.Struct, omit_defaults=True):
    """A text as it is stored."""

    source: Source
    forms: list[Any]
    """The content after redaction and, if that changed it, before. An agent or a host may pass on either."""
    reading: Reading | None = None
    """The reading of a tool result. It is None for the user's words, the host's words and the agent's questions."""
    member: str | None = None
    """The member who sent it without relying on the run's owner."""

    @classmethod
    def of(cls, kept: KeptText) -> "Text":
        return msgspec.json.decode(kept.body, type=cls)

    @property
    def is_users(self) -> bool:
        return self.source.trust == "user" and self.reading is None

    def passages(self) -> list["Passage"]:
        fields: dict[str, Field] = {}
        for form in self.forms:
            for each in result_fields(form, self.reading.untrusted) if self.reading else fields_of(form):
                fields.setdefault(f"{len(each.path)} {each.path}{each.text}", each)
        trusted_values: defaultdict[str, set[str]] = defaultdict(set)
        distinct = list(fields.values())
        for each in paced(distinct):
            if not each.marked:
                trusted_values[each.name].add(each.text)
        alone = {name for name, values in trusted_values.items() if len(values) == 1}
        reading = self.reading or FROM_HOST
        return [Passage(each, self.source, reading, each.name in alone) for each in paced(distinct)]


class Passage(msgspec.Struct, frozen=True, gc=False):
    """One field of a text, together with where the text came from."""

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
    # If other fields are labelled untrusted, this sentence's label may have been forgotten, so its parts do not count.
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
    """Return a short number joined with the last part of its field's name. Alone, it would match by chance."""
    return f"{number} {''.join(name_parts(name)[-1:])}"


@dataclass
class _Block:
    text: str = ""
    starts: list[int] = field(default_factory=list)
    passages: list[Passage] = field(default_factory=list)

    def extend(self, other: "_Block") -> None:
        self.starts += [len(self.text) + start for start in other.starts]
        self.passages += other.passages
        self.text += other.text


class Corpus:
    """Holds passages for searching. They are joined into blocks, because one long search is faster than many."""

    def __init__(self, passages: Sequence[Passage] = ()) -> None:
        self.addresses: dict[str, list[Passage]] = {}
        self._blocks: list[_Block] = []
        for passage in passages:
            pause()
            self._add(passage)

    def _add(self, passage: Passage) -> None:
        # In text that was escaped once too often, the `n` of a written-out line break would stick to the next word.
        text = _WRITTEN_OUT_BREAK.sub("\n", passage.field.text) if passage.field.marked else passage.field.text
        if not self._blocks or len(self._blocks[-1].text) > _BLOCK_CHARS:
            self._blocks.append(_Block())
        block = self._blocks[-1]
        block.starts.append(len(block.text))
        block.passages.append(passage)
        block.text += f"{searchable(text)}\n"
        for key in {value.key for value in readable_addresses(text)}:
            self.addresses.setdefault(key, []).append(passage)

    def extend(self, other: "Corpus") -> None:
        """Take over the passages of another corpus, with no pause."""
        for block in other._blocks:
            if self._blocks and len(self._blocks[-1].text) <= _BLOCK_CHARS:
                self._blocks[-1].extend(block)
            else:
                self._blocks.append(block)
        for key in other.addresses.keys() & self.addresses.keys():
            self.addresses[key] += other.addresses.pop(key)
        self.addresses |= other.addresses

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
                    last = place
                    yield block.passages[place]


_Table = defaultdict[str | None, dict[str, Passage]]
"""Maps the member who may rely on an entry, and then the value's key, to a passage. The owner's member is None."""


@dataclass
class _Entries:
    """The entries that one text adds to an index."""

    text: Text
    searched: Corpus
    turn: str = ""
    trusted: dict[str, Passage] = field(default_factory=dict)
    links: dict[str, Passage] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    private: list[Passage] = field(default_factory=list)

    @classmethod
    def of(cls, kept: KeptText) -> "_Entries":
        text = Text.of(kept)
        passages = [] if text.source.trust == "agent" else text.passages()
        if text.is_users:
            turn = "\n".join(each.text for each in fields_of(text.forms[0]) if each.name != "type")
            return cls(text, Corpus(passages), turn)
        reading = text.reading or FROM_HOST
        entries = cls(text, Corpus([each for each in paced(passages) if each.field.marked]))
        for passage in passages:
            pause()
            entries._note(passage, reading)
        return entries

    def _note(self, passage: Passage, reading: Reading) -> None:
        text = passage.field.text
        if not passage.field.marked:
            for key in trusted_keys(passage):
                self.trusted.setdefault(key, passage)
            if reading is not FROM_HOST and " " in text[:MAX_VALUE_CHARS]:
                self.notices.append(text)
        if reading.links or reading.page:
            for url in links_in(text, reading.page, any_host=reading.links):
                self.links.setdefault(url, passage)
        if reading.sensitive and not passage.field.is_key:
            self.private.append(passage)


class Index:
    """Indexes the user's words and the trusted, untrusted and private values of one run.

    A sub-run reads its parent's index between the parent's own steps. So a text's entries are prepared first, which may
    pause, and are then added all at once.
    """

    def __init__(self) -> None:
        self.turns: list[str] = []
        """The user's messages, redacted."""
        self.said = Corpus()
        self.questions: dict[int, str] = {}
        self.notices: deque[str] = deque(maxlen=_NOTICES)
        self.untrusted = Corpus()
        self.trusted: _Table = defaultdict(dict)
        self.links: _Table = defaultdict(dict)
        self.private: dict[str, Passage] = {}
        self._private_passages: list[Passage] = []
        self._private_done = 0
        self._texts_done = {"words": 0, "results": 0}

    @classmethod
    def of(cls, facts: Provenance, *, results: bool = False, private: bool = False) -> "Index":
        """Return the run's index, with the user's and the host's words and with the other parts that are asked for."""
        index: Index = facts.index or cls()
        facts.index = index
        index._catch_up("words", facts.texts.words)
        if results or private:
            index._catch_up("results", facts.texts.results)
        if private:
            index._mark_private()
        return index

    def _catch_up(self, kind: str, texts: list[KeptText]) -> None:
        while (place := self._texts_done[kind]) < len(texts):
            # A step's time limit covers its own text, and not the indexing of earlier texts.
            with time_limit(math.inf):
                entries = _Entries.of(texts[place])
                # Another step may have added this text meanwhile.
                if self._texts_done[kind] == place:
                    self._texts_done[kind] += 1
                    self._add(entries)

    def _add(self, entries: _Entries) -> None:
        text = entries.text
        (self.said if text.is_users else self.untrusted).extend(entries.searched)
        for member in {None, text.member}:
            _add_new(self.trusted[member], entries.trusted)
            _add_new(self.links[member], entries.links)
        self.notices += entries.notices[-_NOTICES:]
        self._private_passages += entries.private
        if text.is_users:
            self.turns.append(entries.turn)
        elif text.source.trust == "agent":
            self.questions[text.source.step] = text.forms[0]

    def _mark_private(self) -> None:
        with time_limit(math.inf):
            while (place := self._private_done) < len(self._private_passages):
                passage = self._private_passages[place]
                for mark in private_marks(passage.field.text):
                    self.private.setdefault(mark, passage)
                self._private_done = max(self._private_done, place + 1)
                pause()


def _add_new(table: dict[str, Passage], entries: dict[str, Passage]) -> None:
    """Add the entries whose keys are not in the table yet."""
    earlier = {key: table[key] for key in entries.keys() & table.keys()}
    table |= entries
    table |= earlier
