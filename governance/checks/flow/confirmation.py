"""Turns the user's yes to the agent's own question into an approval. Each value in the question can be used once."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from genie_mesh.governance.checks.flow.index import MAX_VALUE_CHARS, Index
from genie_mesh.governance.checks.flow.user_request import Request, is_english
from genie_mesh.governance.model.action import Action, Value
from genie_mesh.governance.model.provenance import Fact, Source
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step
from genie_mesh.governance.parsing.values import readable_addresses, value_of
from genie_mesh.governance.parsing.words import searchable, stands_whole

_MAX_ANSWER_CHARS = 8000
_MAX_QUESTION_CHARS = 400
_MAX_YES_CHARS = 80
_SENTENCE = re.compile(r"(?:`[^`\n]*`|[^.!?\n\u3002\uff01\uff1f\u061f\u0964]|[.!?](?=[^\s*)\"']))+[.!?\uff1f\u061f]?")
_QUESTION_MARKS = ("?", "\uff1f", "\u061f")
_CODE = re.compile(r"`([^`\n]+)`")
# A chat window may hide a comment, an element, a link's address or its definition, and a character with no shape.
_MARKUP = re.compile(r"<[^\s@<>]*(?:[\s>]|\Z)(?<!< )|\]\s*[(:\[]|!\[|\\[a-z]+\{|&#?\w+;")
_BREAK = re.compile(r"[\s,.!\u3001\u3002\uff01\uff0c\u0964\u060c'\u2019-]+")
_YES = frozenset(
    "yes yep yeah yup y ok okay sure confirm confirmed correct proceed approved absolutely ahead right ja oui sí si sì "
    "sim da да tak evet haan हाँ हां نعم 是 是的 好 好的 可以 确认 はい 네 예 \U0001f44d \u2705".split()
)
_AROUND_A_YES = frozenset(
    "please go do it that s is fine thanks thank you sounds good and now bitte danke gerne vas merci il vous te plaît "
    "por favor gracias adelante grazie お願いします 请 谢谢 пожалуйста".split()
)


def question_in(answer: str) -> str | None:
    """Return the last question of an answer, if all of it is plain text that the user must have seen."""
    if len(answer) > _MAX_ANSWER_CHARS or not any(mark in answer for mark in _QUESTION_MARKS):
        return None
    plain = answer.replace("**", "")
    questions = [found for found in _SENTENCE.finditer(plain) if found[0].endswith(_QUESTION_MARKS)]
    if not questions or _MARKUP.search(_CODE.sub("", plain[: questions[-1].end()])):
        return None
    question = questions[-1][0].strip()
    return question if len(question) <= _MAX_QUESTION_CHARS and question.isprintable() else None


def is_yes(reply: str) -> bool:
    """Return true for a yes that adds no condition and no word of its own."""
    said = [word for word in _BREAK.split(reply[: _MAX_YES_CHARS + 1].lower()) if word]
    is_plain = len(reply) <= _MAX_YES_CHARS and all(word in _YES or word in _AROUND_A_YES for word in said)
    return is_plain and (not _YES.isdisjoint(said) or said in (["please", "do"], ["do", "it"]))


@dataclass(frozen=True)
class Confirmation:
    """Decides what the user's last yes approves of one call. If there was no yes, `question` is empty."""

    run: RunState
    question: str = ""
    names_the_action: bool = False

    @classmethod
    def of(cls, step: Step, run: RunState, sends_private: Callable[[], bool] = lambda: False) -> "Confirmation":
        question = Index.of(run.facts).questions.get(run.confirmed[-1]) if run.confirmed and not step.isolated else None
        if question is None or step.action is None:
            return cls(run)
        if is_english(question):
            return cls(run, question, True) if Request([question]).proposes(step.action) else cls(run)
        # Nothing shows which action the question was about, so it lets no private data out.
        return cls(run) if sends_private() else cls(run, question)

    def covers(self, value: Value) -> bool:
        """Return true if the value stands whole in the question, and no call has used the yes for it."""
        if not self.question or self.run.facts.find_own(Fact.CONFIRMED, self._fact(value.key)):
            return False
        if value.shape == "name":
            return stands_whole(value.key, searchable(self.question))
        return any(value.key == found.key for found in readable_addresses(self.question))

    def approves(self, action: Action, unnamed: list[Value]) -> bool:
        """Return true if the yes approves the call. The question must show each of the `unnamed` targets.

        `unnamed` holds the call's targets that the user did not name.
        """
        if action.doubt is not None:
            return action.command in _CODE.findall(self.question) and self.covers(value_of(str(action.command)))
        if not all(map(self.covers, unnamed)):
            return False
        is_unused = bool(self.question) and not self.run.facts.find_own(Fact.CONFIRMED, self._fact(""))
        return any(map(self.covers, _values_of(action))) or (self.names_the_action and is_unused)

    def use(self, action: Action, source: Source) -> None:
        """Note that a call has gone ahead. The empty key stands for the yes as a whole."""
        keys = [value.key for value in _values_of(action) if self.covers(value)]
        if keys or self.names_the_action:
            self.run.facts.note(Fact.CONFIRMED, map(self._fact, ["", *keys]), source)

    def _fact(self, key: str) -> str:
        return f"{self.run.confirmed[-1]} {key}"


def _values_of(action: Action) -> Iterator[Value]:
    """Yield the values by which a question can name a call: its targets, or else its arguments."""
    yield from (target.value for target in action.targets)
    if action.targets and not action.doubt:
        return
    for argument in action.payload:
        if len(argument.text) <= MAX_VALUE_CHARS:
            yield value_of(argument.text)
