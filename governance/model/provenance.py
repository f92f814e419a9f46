"""Stores what one run has read: the texts themselves, and a few facts as keyed hashes."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from enum import IntEnum, auto
from itertools import filterfalse, islice
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from genie_mesh.core.slices import pause
from genie_mesh.governance.model.keyed_hash import KeyedHash
from genie_mesh.governance.model.vault import Vault

MAX_TEXT_BYTES = 4 * 1024 * 1024
"""A run keeps this many bytes of results, and as many again of the words of its user and its host."""


class Fact(IntEnum):
    """The kinds of fact about a value. The names go into stored hashes, so a name is never changed or reused."""

    SAID = auto()
    """The user wrote this. Only runs that an earlier release opened have such facts."""
    UNTRUSTED = auto()
    """Untrusted text held this. Only runs that an earlier release opened have such facts."""
    TRUSTED = auto()
    """A trusted field held this, in a result whose text was not kept."""
    WRITTEN = auto()
    """An agent passed this to a tool after the run had read untrusted content."""
    REFUSED = auto()
    """A call of this tool had this value, and was refused."""
    FETCHED = auto()
    """The run requested a page of this host, or has followed this many links on this site."""
    CONFIRMED = auto()
    """A call has used the user's yes for this value."""
    QUOTED = auto()
    """A result had this text in it, which looks like a placeholder."""
    INSIDE = auto()
    """The user gave this placeholder's value, or a file in the workspace had the value or the placeholder itself."""
    TYPED = auto()
    """The run's own user typed this placeholder's value."""
    OUTSIDE = auto()
    """This placeholder's value was read outside the workspace."""
    STATE = auto()
    """See `State`."""


class State(IntEnum):
    """The states that a run as a whole can enter."""

    READ_UNTRUSTED = auto()
    READ_PRIVATE = auto()
    """The run read the result of a tool that is labelled `sensitive`."""
    READ_MAYBE_PRIVATE = auto()
    """The run read the result of an unlabelled tool that is not known to be public."""
    SAW_INJECTION = auto()
    LOST_UNTRUSTED = auto()
    """The run read untrusted text that was not kept, so any value may have been in it."""
    LOST_PRIVATE = auto()
    """The run read private data that was not kept, so any value may have been in it."""


_BATCH = 4000

Trust = Literal["user", "trusted", "untrusted", "agent"]


class Source(Struct, frozen=True, omit_defaults=True):
    """The step, and the field in it, from which a fact was first learned."""

    trust: Trust
    step: int
    """The step's number in its run, counted from 1. It is 0 for whatever came before the run was reopened."""
    step_id: str
    tool: str | None = None
    path: str = ""
    origin: str | None = None
    inherited: bool = False
    """True if the step belongs to an ancestor of the run."""

    def __str__(self) -> str:
        if not self.step:
            return self.tool or "an earlier part of this run or of its parent, which is no longer known"
        field = f", field {self.path[:80]}" if self.path else ""
        run = " of a parent run" if self.inherited else ""
        return f"step {self.step}{run} ({self.tool or 'the input'}{field})"


Learned = list[tuple[Source, bytes]]
"""Facts in the form that is stored: each source with its digests, joined."""

# These mark the entries of `Learned` that hold something else in place of digests.
_VAULT = Source("agent", -1, "vault")
_TEXTS = Source("agent", -1, "backlog")
_UNKNOWN = Source("untrusted", 0, "")


class Hasher:
    """One keyed hash function for each kind of fact."""

    def __init__(self, key: bytes) -> None:
        self.of = {fact: KeyedHash(key, fact.name) for fact in Fact}
        self.states = {state: self.of[Fact.STATE].one(state.name) for state in State}


class KeptText(Struct, frozen=True, array_like=True):
    step: int
    is_result: bool
    body: bytes
    """The text and what was known of it on arrival, in the flow checks' own format."""


class Texts:
    """The texts that a run has read. They are stored encrypted with its provenance, and end with the run."""

    __slots__ = ("_bytes", "_unsaved", "results", "words")

    def __init__(self) -> None:
        self.words: list[KeptText] = []
        self.results: list[KeptText] = []
        self._bytes = [0, 0]
        self._unsaved: list[KeptText] = []

    @property
    def size(self) -> int:
        return sum(self._bytes)

    def add(self, text: KeptText) -> bool:
        """Keep a text. Return false if there is no room for it."""
        if fits := self._keep(text):
            self._unsaved.append(text)
        return fits

    def take_unsaved(self) -> bytes | None:
        unsaved, self._unsaved = self._unsaved, []
        return msgspec.msgpack.encode(unsaved) if unsaved else None

    def restore(self, saved: bytes) -> bool:
        """Return false if some of the saved texts had no room. An earlier release also saved entries with no body."""
        kept = [self._keep(text) for text in msgspec.msgpack.decode(saved, type=list[KeptText]) if text.body]
        return all(kept)

    def _keep(self, text: KeptText) -> bool:
        if self._bytes[text.is_result] + len(text.body) > MAX_TEXT_BYTES:
            return False
        self._bytes[text.is_result] += len(text.body)
        (self.results if text.is_result else self.words).append(text)
        return True


class Ancestor(NamedTuple):
    facts: "Provenance"
    member: str | None
    """The sub-run's owner, if they are only a member of this run and so do not rely on its owner's words."""


class Provenance:
    """Holds a run's facts, texts and vault.

    Facts are only ever added, and each keeps its first source. A look-up also finds the facts of the ancestors.
    """

    __slots__ = ("_facts", "_hasher", "_unsaved", "ancestors", "granted_to_ancestors", "index", "texts", "vault")

    def __init__(self, hasher: Hasher) -> None:
        self.vault = Vault()
        self.texts = Texts()
        self.index: Any = None
        """The flow checks keep their index of the texts here. It is built when needed, and never stored."""
        self.ancestors: list[Ancestor] = []
        """The ancestors are attached whenever the run is opened, since they may have read more by then."""
        self.granted_to_ancestors: list[Mapping[str, int]] = []
        """For each ancestor, how often each grant has let one of its calls through."""
        self._hasher = hasher
        self._facts: dict[int, Source] = {}
        self._unsaved: Learned = []

    def __len__(self) -> int:
        return len(self._facts) + self.vault.size

    @property
    def weight(self) -> int:
        """The approximate memory in use, measured in facts."""
        return len(self) + self.texts.size // 8

    @property
    def ancestors_are_tainted(self) -> bool:
        """True if an ancestor has read untrusted content, or may have."""
        return any(each.facts.since(State.READ_UNTRUSTED) for each in self.ancestors)

    def find(self, fact: Fact, value: str) -> Source | None:
        return self._find(self._hasher.of[fact].one(value))

    def find_own(self, fact: Fact, value: str) -> Source | None:
        return self._facts.get(self._hasher.of[fact].one(value))

    def since(self, state: State) -> Source | None:
        """Return the source that put the run into this state, if one has."""
        return self._find(self._hasher.states[state])

    def enter(self, state: State, source: Source) -> None:
        if self._hasher.states[state] not in self._facts:
            self.note(Fact.STATE, [state.name], source)

    def assume_the_worst(self) -> None:
        """Mark the run as having read untrusted and private data. Call this when its history is no longer known."""
        for state in (State.READ_UNTRUSTED, State.READ_PRIVATE):
            self.enter(state, _UNKNOWN)

    def erase(self) -> None:
        """Forget the texts and the vault. The keyed hashes stay, so that no check grows milder, and are saved anew."""
        self.vault.clear()
        self.vault.take_unsaved()
        self.texts, self.index = Texts(), None
        for read, lost in ((State.READ_UNTRUSTED, State.LOST_UNTRUSTED), (State.READ_PRIVATE, State.LOST_PRIVATE)):
            if self.since(read):
                self.enter(lost, _UNKNOWN)
        self.assume_the_worst()
        # A field's path can have a key that is itself content.
        bare = {source: replace(source, path="") for source in set(self._facts.values())}
        self._facts = {digest: bare[source] for digest, source in self._facts.items()}
        digests: defaultdict[Source, list[int]] = defaultdict(list)
        for digest, source in self._facts.items():
            digests[source].append(digest)
        self._unsaved = [(source, array("Q", each).tobytes()) for source, each in digests.items()]

    def note(self, fact: Fact, values: Iterable[str], source: Source) -> None:
        known, remaining = self._facts, iter(values)
        while batch := [*islice(remaining, _BATCH)]:
            fresh = dict.fromkeys(filterfalse(known.__contains__, self._hasher.of[fact].each(batch)), source)
            if fresh:
                known.update(fresh)
                self._unsaved.append((source, array("Q", fresh).tobytes()))
            pause()

    def take_unsaved(self) -> Learned:
        unsaved, self._unsaved = self._unsaved, []
        if originals := self.vault.take_unsaved():
            unsaved.append((_VAULT, originals))
        if texts := self.texts.take_unsaved():
            unsaved.append((_TEXTS, texts))
        return unsaved

    def restore(self, learned: Learned) -> None:
        for source, saved in learned:
            if source == _VAULT:
                self.vault.restore(saved)
            elif source == _TEXTS:
                # An earlier release stored texts without a bound.
                if not self.texts.restore(saved):
                    self.enter(State.LOST_UNTRUSTED, _UNKNOWN)
                    self.enter(State.LOST_PRIVATE, _UNKNOWN)
            else:
                for digest in array("Q", saved):
                    self._facts.setdefault(digest, source)

    def _find(self, digest: int) -> Source | None:
        if source := self._facts.get(digest):
            return source
        for ancestor in self.ancestors:
            if source := ancestor.facts._facts.get(digest):
                return replace(source, inherited=True)
        return None
