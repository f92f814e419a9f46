"""Says where a value came from, in a run and its ancestors."""

from collections import ChainMap
from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

from msgspec.structs import replace

from genie_mesh.core.slices import paced
from genie_mesh.governance.checks.flow.index import FROM_HOST, Index, Passage, Text, short_number_key
from genie_mesh.governance.checks.flow.known_targets import KnownTargets
from genie_mesh.governance.checks.flow.links import MAX_FOLLOWED, exact, site_of
from genie_mesh.governance.checks.flow.private import Marks
from genie_mesh.governance.model.action import Target, Value, is_short_number
from genie_mesh.governance.model.provenance import Ancestor, Fact, Provenance, Source, State
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Evidence, Step
from genie_mesh.governance.parsing.values import split_url, value_of
from genie_mesh.governance.parsing.words import fold, name_parts, words

_AROUND_CHARS = 400


class Ground(NamedTuple):
    """Names who vouches for a value."""

    by: Literal["user", "config", "host", "field"]
    passage: Passage | None = None


class Sources:
    """The run as one step sees it.

    Anyone can open the run id that another subject is about to use. So for a member who has not named the run's owner,
    only that member's own results vouch for a value. Untrusted text and private data count for everybody.
    """

    def __init__(self, step: Step, run: RunState, known: KnownTargets) -> None:
        self.facts = facts = run.facts
        self._known = known
        self._lineage = [Ancestor(facts, None), *facts.ancestors]
        if step.isolated:
            self._lineage = [Ancestor(each.facts, step.caller.subject) for each in self._lineage]

    @property
    def tainted(self) -> Source | None:
        return self.facts.since(State.READ_UNTRUSTED)

    @property
    def read_private(self) -> Source | None:
        return self.facts.since(State.READ_PRIVATE) or self.facts.since(State.READ_MAYBE_PRIVATE)

    @property
    def turns(self) -> list[str]:
        """The user's own messages, redacted, oldest first."""
        return [turn for facts, member in self._lineage[::-1] if member is None for turn in Index.of(facts).turns]

    def ground(self, value: Value, argument: str = "") -> Ground | None:
        """Return who vouches for the whole value, if anybody does. `argument` is the name under which it is passed."""
        if self.is_said(value):
            return Ground("user")
        return Ground("config") if value in self._known else self.trusted(value, argument)

    def ground_of(self, target: Target) -> Ground | None:
        ground = self.ground(target.value, target.argument)
        return ground or (target.alias and self.ground(target.alias)) or self._ground_in_one_record(target)

    def is_known(self, value: Value) -> bool:
        return value in self._known

    def is_said(self, value: Value) -> bool:
        """Return true if the user wrote the whole value, or a URL whose path starts with it or has it as an id."""
        for facts, member in self._lineage:
            if member is None:
                said = Index.of(facts).said
                if any(said.having(value)) or any(_is_in_path(value, key) for key in paced([*said.addresses])):
                    return True
                if not is_short_number(value.key) and facts.find_own(Fact.SAID, value.key):
                    return True
        return False

    def mentions(self, value: Value) -> Iterator[Passage]:
        """Yield the untrusted passages in which the value stands whole."""
        for facts, index in self._indexes():
            yield from (self._seen_from_here(each, facts) for each in index.untrusted.having(value))

    def notices(self) -> list[str]:
        """Return the latest sentences that trusted tools returned."""
        return [*Index.of(self.facts, results=True).notices] if self._lineage[0].member is None else []

    def planted(self, value: Value, argument: str = "") -> Passage | None:
        """Return the untrusted passage that supplied a value for which nobody vouches."""
        passage = next(self.mentions(value), None)
        return passage if passage and not self.ground(value, argument) else None

    def private_in(self, marks: Marks) -> Iterator[Passage]:
        """Yield the private passages that have one of a text's marks, unless the user wrote that too."""
        if not self.read_private:
            return
        indexes = list(self._indexes(private=True))
        known = indexes[0][1].private if len(indexes) == 1 else ChainMap(*(index.private for _, index in indexes))
        for mark in filter(known.__contains__, marks):
            for facts, index in indexes:
                if (passage := index.private.get(mark)) and not self._is_said_mark(mark):
                    yield self._seen_from_here(passage, facts)

    def may_follow(self, link: Value) -> bool:
        """Return true for a link that was copied whole from a page of its host, or from a tool labelled `links`."""
        if self.facts.since(State.SAW_INJECTION) or self.facts.find(Fact.FETCHED, followed(link, MAX_FOLLOWED)):
            return False
        for place, (facts, member) in enumerate(self._lineage):
            passage = Index.of(facts, results=True).links[member].get(exact(link))
            # A search repeats its query, which would let the agent make up a link.
            if passage and not self._was_written(link.key, passage.step, place):
                return True
        return False

    def trusted(self, value: Value, argument: str) -> Ground | None:
        """Return the host's or a tool's trusted field that holds the value."""
        keys = [value.key]
        if is_short_number(value.key):
            keys = [short_number_key(value.key, name) for name in ("", "id", *name_parts(argument[-80:]))]
        elif (value.shape == "name" and "/" in value.key.strip("/")) or value.key.startswith("/"):
            keys = [value.key.rstrip("/"), f"{value.key.rstrip('/')}/"]
        for place, (facts, member) in enumerate(self._lineage):
            trusted = Index.of(facts, results=True).trusted[member]
            for key in keys:
                passage = trusted.get(key)
                if passage is None:
                    source = None if member else facts.find_own(Fact.TRUSTED, key)
                elif passage.reading is FROM_HOST:
                    return Ground("host", self._seen_from_here(passage, facts))
                else:
                    source = passage.step
                if source and not self._is_echo(value, source, place):
                    return Ground("field", passage and self._seen_from_here(passage, facts))
        return None

    def _ground_in_one_record(self, target: Target) -> Ground | None:
        """Return the ground of a composite target whose parts are all trusted fields of one record."""
        grounds = [self.trusted(part, target.argument) for part in target.parts]
        if not all(grounds):
            return None
        for ground in grounds:
            if ground and ground.passage and ground.passage.field.record:
                keys = {value_of(text).key for text in ground.passage.trusted_neighbours().values()}
                if keys.issuperset(part.key for part in target.parts):
                    return ground
        return None

    def _is_echo(self, value: Value, result: Source, place: int) -> bool:
        """Return true if a result only hands back what an agent passed in, whole or in parts.

        That vouches for nothing.
        """
        was_written = partial(self._was_written, result=result, place=place)
        if was_written(value.key):
            return True
        if value.shape == "url":
            return was_written(value_of(split_url(value.text)[1]).key)
        parts = words(fold(value.text))
        return bool(parts) and all(map(was_written, parts))

    def _was_written(self, key: str, result: Source, place: int) -> bool:
        """Return true if an agent passed the value to a tool before a result of the run at `place` in the lineage."""
        facts = self._lineage[place].facts
        own = facts.find_own(Fact.WRITTEN, key) or facts.find_own(Fact.REFUSED, f"{result.tool} {key}")
        earlier = any(each.facts.find_own(Fact.WRITTEN, key) for each in self._lineage[place + 1 :])
        return earlier or (own is not None and own.step < result.step)

    def _is_said_mark(self, mark: str) -> bool:
        if ":" in mark:
            return any(mark in Index.of(each.facts).said.addresses for each in self._lineage)
        said = [Index.of(each.facts).said for each in self._lineage]
        return all(any(any(corpus.having_text(word)) for corpus in said) for word in mark.split())

    def _indexes(self, *, private: bool = False) -> Iterator[tuple[Provenance, Index]]:
        return ((facts, Index.of(facts, results=True, private=private)) for facts, _ in self._lineage)

    def _seen_from_here(self, passage: Passage, facts: Provenance) -> Passage:
        return passage if facts is self.facts else replace(passage, step=replace(passage.step, inherited=True))


def followed(link: Value, count: int) -> str:
    """Return the fact which says that so many links were followed on a link's site."""
    return f"followed {count} {site_of(link)}"


def _is_in_path(value: Value, address: str) -> bool:
    """Return true if the URL's path names the value: `git.example/acme/api/pull/41` names `acme/api` and `41`."""
    if value.shape not in ("name", "account") or not address.startswith("url:"):
        return False
    path = address.lower().partition("#")[0].partition("?")[0].partition("/")[2].removesuffix(".git")
    name = value.text.lower()
    is_id = any(map(str.isdigit, name)) and name in path.split("/")
    return is_id or ("/" in name.strip("/") and f"{path}/".startswith(f"{name}/"))


def passage_of(facts: Provenance, evidence: Evidence) -> str | None:
    """Return the redacted text around the value of a hold, or else the start of the field that it goes back to."""
    source, lineage = evidence.source, [facts, *(each.facts for each in facts.ancestors)]
    kept = (Text.of(each) for run in lineage for each in run.texts.results if each.step == source.step)
    if (text := next((each for each in kept if each.source.step_id == source.step_id), None)) is None:
        return None
    fields = [each.field for each in paced(replace(text, forms=text.forms[:1]).passages())]
    value = (evidence.value or "").removesuffix("...").lower()
    at_path = [field.text for field in paced(fields) if field.path == source.path and not field.is_key]
    texts = [field.text for field in paced(fields)]
    with_value = next((each for each in paced(at_path + texts) if value and value in each.lower()), None)
    # Without a value, the longest text is the likeliest to hold an instruction.
    whole = with_value or max(at_path or texts, key=len, default="")
    middle = max(whole.lower().find(value), 0)
    start, end = max(middle - _AROUND_CHARS, 0), middle + len(value) + 2 * _AROUND_CHARS
    before = "..." if start > 0 else ""
    after = "..." if end < len(whole) else ""
    return f"{before}{whole[start:end]}{after}" or None
