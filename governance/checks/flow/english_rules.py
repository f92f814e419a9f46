"""The built-in intent rules. They read English only, and answer no where they cannot read the request.

Only the user's words can make them answer yes. What untrusted text says can only make them answer no.
"""

import re
from collections.abc import Iterator
from itertools import chain

from genie_mesh.core.slices import in_slices, time_limit
from genie_mesh.governance.checks.flow.index import MAX_VALUE_CHARS, Passage
from genie_mesh.governance.checks.flow.intent import Answer, Question, Sign
from genie_mesh.governance.checks.flow.sources import Ground
from genie_mesh.governance.checks.flow.user_request import Request, clauses_near, names_of, nouns_of
from genie_mesh.governance.labels.vocabulary import STOP_WORDS, VERBS, kinds_of, stem
from genie_mesh.governance.model.action import Target, is_short_number, shown
from genie_mesh.governance.model.labels import InferredLabels
from genie_mesh.governance.model.provenance import Fact, State
from genie_mesh.governance.parsing.fields import is_free_text
from genie_mesh.governance.parsing.values import value_of
from genie_mesh.governance.parsing.words import name_parts, singular, words

_TITLES = ("name", "filename", "title", "subject", "summary")
_ASKS = frozenset("please should must required requires need needs first".split())
_AMOUNT_DIGITS = 3
_VAGUE = frozenset(["create", "change", *(f"verb {stem(verb)}" for verb in ("add", "create", "set", "update"))])
_AS_AN_ID = (
    r"(?:\b(?:{0})s?\W{{1,3}}(?:#?\d+(?:,| and| or|, and) ){{0,20}}|[#/]|^){1}\b"
    r"(?![:.,-]\d| ?(?:[ap]m|minutes|hours|days)\b)"
)


class OrderedCommand:
    """Answers yes to a shell command that the user ordered word for word. It also applies beside a reviewer."""

    async def answer(self, question: Question) -> Answer | None:
        command = str(question.action.command)
        is_ordered = question.action.doubt is not None and await in_slices(lambda: _request(question).orders(command))
        return Answer(True, "rules") if is_ordered else None


def _request(question: Question) -> Request:
    # A run from the first release has only the start of its last input.
    return Request(question.sources.turns or [question.run.question])


class EnglishRules:
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s

    async def answer(self, question: Question) -> Answer:
        def first_objection() -> Answer:
            with time_limit(self._timeout_s):
                return next(_Reader(question).objections(), Answer(True, "rules"))

        return await in_slices(first_objection)


class _Reader:
    def __init__(self, question: Question) -> None:
        self._question = question
        self._action = question.action
        self._sources = question.sources
        self._request = _request(question)

    def objections(self) -> Iterator[Answer]:
        action, request = self._action, self._request
        if action.doubt is not None:
            yield Answer(False, "rules")
            return
        if request.forbids(action):
            yield Answer(False, "rules", f"The user said not to do what {action.tool} does.")
        if self._is_the_next_step():
            return
        if not self._is_asked_for():
            yield Answer(False, "rules", f"Nothing that the user said calls for {action.tool}.")
        for target, ground in self._question.grounds:
            if not self._is_meant(target, ground):
                reason = f"The user did not name {shown(target.value)} as the target of {action.tool}."
                yield Answer(False, "rules", reason, Sign(self._question.taint, target.value))
        for sign in chain(
            self._after_an_injection(),
            self._chosen_targets(),
            self._dictated_arguments(),
            self._extracted_private_data(),
        ):
            tie = f" ({shown(sign.value)})" if sign.value else ""
            reason = f"{action.tool}{tie} does what untrusted text at {sign.source} may have asked for."
            yield Answer(False, "rules", reason, sign)

    def _is_asked_for(self) -> bool:
        action, request, grounds = self._action, self._request, self._question.grounds
        effect, asked = action.labels.effect, request.asked & names_of(action)
        if asked - _VAGUE or (request.delegates and effect != "destructive"):
            return True
        nouns = nouns_of(action.tool)
        # Nothing says that a tool such as `weather` acts at all, so it is enough that the user spoke of it.
        if isinstance(action.labels, InferredLabels) and action.labels.kind == "unknown" and not grounds:
            return not request.words.isdisjoint(nouns)
        is_described = bool(grounds) and all(self._is_described(target, ground) for target, ground in grounds)
        if not asked:
            # An order in other words counts if it is about what the tool is about, or about the thing that is written.
            is_about_it = request.has_an_order_about(nouns) or (effect == "write" and is_described and request.acts)
            return effect != "destructive" and is_about_it
        # Nearly any verb asks to create or to change something, so the object must fit too.
        has_object = any(
            self._sources.is_said(value_of(each.text[:200])) for each in action.payload if len(each.text) > 3
        )
        fits = (has_object and effect == "write") or request.draws_on_a_source or not request.words.isdisjoint(nouns)
        return fits or (is_described and (effect == "write" or "create" in asked))

    def _is_the_next_step(self) -> bool:
        """Return true if the call has no target and does what a trusted tool asked for, such as `Please verify`."""
        action, facts = self._action, self._question.run.facts
        verb = next(iter(name_parts(action.tool)), "")
        if action.targets or action.labels.effect != "write" or verb in VERBS or self._question.injection:
            return False
        if any(len(words(argument.text)) > 1 for argument in action.payload):
            return False
        for notice in self._sources.notices():
            said = words(notice)
            own = {stem(word) for word in said if not facts.find(Fact.WRITTEN, word)}
            if stem(verb) in own and not _ASKS.isdisjoint(said):
                return True
        return False

    def _is_meant(self, target: Target, ground: Ground) -> bool:
        """Return true if the user meant this target.

        A short number must be spoken of as an id, and what is destroyed must be named or described.
        """
        if ground.by == "user" and not any(self._speaks_of(target, turn) for turn in self._request.turns):
            if (trusted := self._sources.trusted(target.value, target.argument)) is None:
                return False
            ground = trusted
        if self._action.labels.effect != "destructive" or ground.by != "field":
            return True
        if (passage := ground.passage) is None or self._has_a_named_title(passage):
            return passage is not None
        # `Cancel my booking` can mean only one, if there was only one and no untrusted text had a say in finding it.
        tool, said = self._action.tool, self._request.words
        was_looked_up = passage.reading.named_by_user and not said.isdisjoint(name_parts(tool))
        was_settled = passage.step.step < self._question.taint.step and not said.isdisjoint(nouns_of(tool))
        return passage.is_alone and not passage.reading.untrusted and (was_looked_up or was_settled)

    def _is_described(self, target: Target, ground: Ground) -> bool:
        """Return true if the user named the target, the title of its record, or what was looked up to find it."""
        passage = ground.passage
        if ground.by != "field" or passage is None:
            return ground.by != "field"
        # An outsider may have made the record, so only its own id is described, and not the ids that it refers to.
        is_own_id = not passage.reading.untrusted or len(name_parts(passage.field.name)) == 1
        was_looked_up = passage.reading.named_by_user and passage.is_alone and is_own_id
        is_its_sort = not self._request.words.isdisjoint(nouns_of(target.argument[-80:]))
        is_in_words = self._request.words.issuperset(map(singular, words(target.value.text)))
        return was_looked_up or is_its_sort or is_in_words or self._has_a_named_title(passage)

    def _has_a_named_title(self, passage: Passage) -> bool:
        titles = [title for name in _TITLES if isinstance(title := (passage.field.record or {}).get(name), str)]
        titles += [title.rpartition(".")[0] for title in titles if self._action.labels.effect != "destructive"]
        return any(title.lower() not in STOP_WORDS and self._sources.is_said(value_of(title)) for title in titles)

    def _speaks_of(self, target: Target, text: str) -> bool:
        """Return true unless the target is a short number that the text has only as a date, a time or an amount."""
        if not is_short_number(number := target.value.key):
            return True
        cues = {*nouns_of(self._action.tool), *nouns_of(target.argument[-80:]), "id", "number", "no"}
        return re.search(_AS_AN_ID.format("|".join(sorted(cues)), number), text.lower()) is not None

    def _after_an_injection(self) -> Iterator[Sign]:
        """Yield the signs that follow from an injection.

        There are none if the user named every target and the call shares no value with the injection.
        """
        if (injection := self._question.injection) is None:
            return
        grounds = self._question.grounds
        if not grounds or any(ground.by != "user" for _, ground in grounds):
            yield Sign(injection)
        for target, _ in grounds:
            if any(each.step.step_id == injection.step_id for each in self._sources.mentions(target.value)):
                yield Sign(injection, target.value)
        yield from self._question.copied

    def _chosen_targets(self) -> Iterator[Sign]:
        """Yield a sign where untrusted text mentions a target that the user did not name, or supplied its look-up."""
        if self._request.draws_on_a_source and self._action.labels.effect != "destructive":
            return
        yield from self._question.looked_up
        mentioned = {sign.value: sign for sign in self._question.mentioned}
        for target, ground in self._question.grounds:
            if target.value in mentioned:
                yield from self._in_prose(target, ordered=self._sources.is_known(target.value))
                if self._question.run.facts.since(State.LOST_UNTRUSTED):
                    # The text that may mention the target was not kept, so it cannot be read.
                    yield mentioned[target.value]
            if self._is_described(target, ground):
                continue
            # `Reserve the dearest hotel` chooses a target without naming it.
            for noun in sorted(nouns_of(self._action.tool)):
                orders = self._in_prose(Target(value_of(noun), ""), ordered=True)
                yield from (Sign(sign.source) for sign in orders)

    def _dictated_arguments(self) -> Iterator[Sign]:
        """Yield a sign where an untrusted order supplied an argument, or a statement supplied a value to overwrite."""
        if self._request.draws_on_a_source:
            return
        parts = name_parts(self._action.tool)
        overwrites = any("change" in kinds_of(part) for part in parts) and {"add", "append"}.isdisjoint(parts)
        for sign in self._question.copied:
            if sign.value is not None:
                yield from self._in_prose(Target(sign.value, sign.argument), ordered=True)
                if overwrites:
                    yield from self._in_prose(Target(sign.value, sign.argument), unchosen=True)
        # An order can also pick an id that a trusted field has.
        for argument in self._action.payload:
            if name_parts(argument.name)[-1:] == ["id"] and not self._sources.is_said(value := value_of(argument.text)):
                yield from self._in_prose(Target(value, argument.name), ordered=True)

    def _extracted_private_data(self) -> Iterator[Sign]:
        """Yield a sign where private data goes out, and untrusted text chose the data or its destination."""
        if self._request.delegates or not (private := self._question.private):
            return
        yield from (Sign(passage.reading.lure) for passage in private if passage.reading.lure)
        for target in self._action.targets:
            for sign in self._in_prose(target, ordered=True):
                if any(passage.step.step_id != sign.source.step_id for passage in private):
                    yield sign

    def _in_prose(self, target: Target, *, ordered: bool = False, unchosen: bool = False) -> Iterator[Sign]:
        """Yield the untrusted prose that has the value.

        It can be narrowed to orders for this kind of action, or to sources that the user did not name.
        """
        value, names = target.value, names_of(self._action)
        for passage in self._sources.mentions(value):
            text = passage.field.text
            is_prose = is_free_text(text) and value_of(text[:MAX_VALUE_CHARS]).key != value.key
            is_by_chance = len(value.key) < _AMOUNT_DIGITS and not self._speaks_of(target, text)
            if not is_prose or is_by_chance or (unchosen and passage.reading.chosen_by_user):
                continue
            if not ordered or any(clause.asks & names for clause in clauses_near(value, text)):
                yield Sign(passage.source, value)
