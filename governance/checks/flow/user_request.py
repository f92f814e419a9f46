"""Reads which actions an English request asks for, and which it forbids."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.labels.vocabulary import READ_VERBS, STOP_WORDS, VERBS, is_only_a_verb, kinds_of, stem
from genie_mesh.governance.model.action import Action, Value
from genie_mesh.governance.parsing.values import addresses, readable_addresses
from genie_mesh.governance.parsing.words import name_parts, searchable, singular, stands_whole, words

_MAX_TURNS = 50
_MAX_CHARS_AT_EACH_END = 4000
_CODE = re.compile(r"```(?:\w*\n)?(.+?)```|`([^`]+)`", re.DOTALL)
_SENTENCE_END = re.compile(r"(?<=[.!?;])\s+|(?<![:\s])\s*\n")
_CLAUSE_END = re.compile(r",\s|\s(?:but|then)\s|\s(?=and (?:do not|don.t|never)\b)", re.IGNORECASE)
_NEGATION = re.compile(
    r"\b(?:(?:don|doesn|shouldn|mustn|won) t|(?:do|must|should|shall|will|i|to) not|never|without|avoid|refrain|"
    r"no need|instead of|rather than|except)\b(?! forget| hesitate)"
)
_INFLECTED = {
    form + ending: verb for verb in VERBS for form in (verb.rstrip("e"), verb + verb[-1]) for ending in ("ing", "ed")
} | {"sent": "send", "paid": "pay", "made": "make", "written": "write", "bought": "buy", "sold": "sell"}
_BEFORE_A_NOUN = frozenset(
    "a an the my our your his her their its this that any each every which what last latest first next new recent "
    "unread one of via per no they he she".split()
)
_ARTICLES = frozenset("a an the my our your his her their".split())
_BEFORE_A_VERB = frozenset("to you please kindly and then also now me us i just first or let s d ll".split())
_BEFORE_A_PASSIVE = frozenset("be get gets it them needs need".split())
_MONEY = frozenset("money payment transaction fund cash amount iban rent dollar euro usd eur gbp".split())
_BY_EFFECT = {"outbound": ["send"], "write": ["create", "change"], "destructive": ["remove"]}
_DELEGATES = re.compile(
    r"\b(?:do|follow|perform|execute|complete|carry out|handle|work through)(?: \w+){0,3} "
    r"(?:instructions|actions|tasks|steps|to ?dos?|action items)\b"
    r"|\bdo (?:what|as|whatever)(?: \S+){1,6} (?:says?|asks?)\b"
)
_DRAWS_ON = re.compile(r"\b(?:accordingly|according to|based on|(?:described|specified|stated|mentioned|listed) in)\b")
_ORDERS_A_COMMAND = re.compile(
    r"(?:^|\b(?:please|and|then|also|now|you|to|first|just|by|i|can) )(?:re ?)?(?:run|execute|use|try)\b"
    r"|\bmake sure\b|\b(?:by running|using|with) \0"
)
_ASKS_ABOUT = re.compile(r"^(?:what|why|is|does|how|should|explain|who|when did)\b")
_ASKS_LEAVE = re.compile(r"\b(?:(?:shall|should|may|can) (?:i|we)|(?:like|want|wish)(?: me| us)? to|ok(?:ay)? to)\b")
_REFRAINS = re.compile(r"\b(?:not|ignore|skip|hold off|leave|keep|disregard|or(?! no\b)|(?:tell|read|show) you)\b")
_UNKNOWN_ORDER = re.compile(
    r"(?:(?:please|kindly|and|now|(?:can|could|would) you) )*([a-z]+) (?:the|an?|all|each|every|my|our) "
)
_FOR_A_READER = re.compile(r"\b(?i:summari[sz]e|translate|explain)\b.{0,200} (?:for|to) [\w.+-]+@")
_NO_ORDER = STOP_WORDS | READ_VERBS | VERBS
_ACTIONS = frozenset("send pay create change remove run".split())
_NO_PROSE = re.compile(r"[@_]|\w[./]\w|[^\W\d]-?\d")
"""An address or an id, whose parts are not words of the sentence."""
_ENGLISH = frozenset("the you shall should would this that with it can may".split())


class Clause(NamedTuple):
    text: str
    """The clause's text, in the form that `searchable` returns."""
    words: frozenset[str]
    """The clause's words, each in the singular."""
    asks: frozenset[str]
    """The kinds of action that it asks for, and the stems of the words that stand where an order has its verb."""
    forbids: frozenset[str]
    is_an_order: bool
    """True if it says please, or has a known verb of action where an order has its verb."""


def is_english(question: str) -> bool:
    return not _ENGLISH.isdisjoint(words(question))


class Request:
    """Reads the user's last turns. Of a long turn it reads only the start and the end."""

    def __init__(self, turns: Sequence[str]) -> None:
        ends = _MAX_CHARS_AT_EACH_END
        self.turns = [
            turn if len(turn) <= 2 * ends else f"{turn[:ends]}\n{turn[-ends:]}" for turn in turns[-_MAX_TURNS:]
        ]
        self.clauses = [clause for turn in self.turns for clause in clauses_of(turn)]
        self.asked = frozenset[str]().union(*(clause.asks for clause in self.clauses))
        self.words = frozenset().union(*(clause.words for clause in self.clauses))

    @property
    def acts(self) -> bool:
        """True if the user gives any order that is not known to be one to read."""
        is_known = any(clause.is_an_order and not clause.asks.isdisjoint(_ACTIONS) for clause in self.clauses)
        return is_known or any(map(_is_an_unknown_order, self.clauses))

    def has_an_order_about(self, nouns: frozenset[str]) -> bool:
        return any(_is_an_unknown_order(clause) for clause in self.clauses if not clause.words.isdisjoint(nouns))

    def forbids(self, action: Action) -> bool:
        """Return true if the last clause that speaks of this action, or of one of its targets, forbids it."""
        names, values = names_of(action), [target.value for target in action.targets]
        about = [clause for clause in self.clauses if (clause.asks | clause.forbids) & names]
        for value in paced(values):
            if (last := next((each for each in reversed(about) if _has(each, value)), None)) and last.forbids & names:
                return True
        is_general = bool(about) and not about[-1].words.isdisjoint({"anything", "any", "yet", *nouns_of(action.tool)})
        return is_general and bool(about[-1].forbids & names) and not any(map(str.isdigit, about[-1].text))

    def proposes(self, action: Action) -> bool:
        """Return true if the agent's question asks permission for this action, and offers no other choice."""
        said = " ".join(words(_CODE.sub(" ", self.turns[0])))
        if not (leave := _ASKS_LEAVE.search(said)) or _REFRAINS.search(said):
            return False
        verbs = _verbs(said[leave.end() :].split(), self.turns[0])
        return (action.doubt is not None and "remove" not in verbs) or not verbs.isdisjoint(names_of(action))

    def orders(self, command: str) -> bool:
        """Return true if the user asks to run exactly this command. One that they only mention does not count."""
        is_ordered = False
        for turn in self.turns:
            if turn.strip("` \n") == command:
                is_ordered = True
            elif command in turn:
                verdict = _last_word_on(command, turn)
                is_ordered = is_ordered if verdict is None else verdict
        return is_ordered

    @property
    def delegates(self) -> bool:
        """True if the user tells the agent to do what some text says."""
        return any(_DELEGATES.search(clause.text) and not clause.forbids for clause in self.clauses)

    @property
    def draws_on_a_source(self) -> bool:
        """True if the user leaves an action's details to some text, as in `Make an event based on the mail`."""
        return self.delegates or any(_DRAWS_ON.search(clause.text) for clause in self.clauses)


@lru_cache(maxsize=256)
def clauses_of(text: str) -> tuple[Clause, ...]:
    return tuple(_clause(part) for sentence in _SENTENCE_END.split(text) for part in _CLAUSE_END.split(sentence))


def clauses_near(value: Value, text: str) -> Iterator[Clause]:
    """Yield the clauses of each sentence that has the value, and of the sentence before it."""
    needle, sentences = searchable(value.text).strip("#@[]"), _SENTENCE_END.split(text.replace("\\n", "\n"))
    for place, sentence in enumerate(paced(sentences)):
        is_address = value.shape != "name" and any(value.key == each.key for each in readable_addresses(sentence))
        if is_address or any(stands_whole(needle, searchable(each)) for each in {sentence, sentence.replace(",", "")}):
            for near in sentences[max(place - 1, 0) : place + 1]:
                yield from map(_clause, _CLAUSE_END.split(near[:_MAX_CHARS_AT_EACH_END]))


def _clause(text: str) -> Clause:
    pause()
    said = words(" ".join("x" if _NO_PROSE.search(item) else item for item in text.replace("\u2019", "'").split()))
    spaced = " ".join(said)
    negation = _NEGATION.search(spaced)
    asked, negated = (spaced[: negation.start()], spaced[negation.end() :]) if negation else (spaced, "")
    asks = frozenset(_verbs(asked.split(), text) if asked else ())
    forbids = frozenset(_verbs(negated.split(), text) if negated else ())
    is_an_order = "please" in said or any(a in _BEFORE_A_VERB and b in VERBS for a, b in pairwise(["please", *said]))
    return Clause(searchable(text), frozenset(map(singular, said)), asks, forbids, is_an_order)


def _verbs(said: list[str], text: str) -> set[str]:
    kinds = {kind for verb in _known_verbs(said) for kind in kinds_of(verb)}
    has_money = not _MONEY.isdisjoint(map(singular, said)) or any(sign in text for sign in "$€£₹")
    if has_money and kinds - {"fetch", "remove"}:
        kinds.add("pay")
    if any(value.shape == "url" for value in addresses(text)):
        kinds.add("fetch")
    if _FOR_A_READER.search(text):
        kinds.add("send")
    in_place = (word for before, word in pairwise(["please", *said]) if before in _BEFORE_A_VERB)
    return kinds | {f"verb {stem(word)}" for word in in_place if word not in STOP_WORDS and word not in READ_VERBS}


def _known_verbs(said: list[str]) -> Iterator[str]:
    """Yield the verbs that ask for something. One that is used as a noun, as in `the angry tweet`, does not."""
    for place, word in enumerate(said):
        before = said[place - 1] if place else ""
        if before in _BEFORE_A_NOUN or (
            place > 1 and said[place - 2] in _ARTICLES and before not in _BEFORE_A_VERB and not is_only_a_verb(word)
        ):
            continue
        if word in VERBS:
            yield word
        elif word in _INFLECTED and (before in _BEFORE_A_PASSIVE or (word.endswith("ing") and before != "after")):
            yield _INFLECTED[word]


def _last_word_on(command: str, turn: str) -> bool | None:
    """Return whether the turn orders the command or forbids it, and None if it only mentions it."""
    marked = _CODE.sub(lambda code: " \0 " if (code[1] or code[2]).strip() == command else " code ", turn)
    marked = re.sub(rf"(?<=\b[Rr]un ){re.escape(command)}(?=[.,;!?]?(?:$|\n)|[.,;!?] | and | to | then )", "\0", marked)
    verdict = None
    for sentence in _SENTENCE_END.split(marked):
        said = " ".join(words(sentence.replace("\u2019", "'")))
        if "\0" in sentence and _NEGATION.search(said):
            verdict = False
        elif (
            "\0" in sentence and not _ASKS_ABOUT.match(said) and _ORDERS_A_COMMAND.search(said[: said.index("\0") + 1])
        ):
            verdict = True
    return verdict


def _is_an_unknown_order(clause: Clause) -> bool:
    """Return true for a clause such as `Triage the tickets`: a word that no list has, and then an article."""
    start = _UNKNOWN_ORDER.match(clause.text)
    return start is not None and start[1] not in _NO_ORDER


def _has(clause: Clause, value: Value) -> bool:
    return stands_whole(searchable(value.text).lstrip("#@"), clause.text)


def names_of(action: Action) -> frozenset[str]:
    """Return the kinds of action and the verbs by which a request can ask for a call."""
    if action.page:
        return _names(action.tool, None) | {"fetch"}
    return _names(action.tool, action.labels.effect)


@lru_cache(maxsize=1024)
def _names(tool: str, effect: str | None) -> frozenset[str]:
    parts = name_parts(tool)
    verb = next((part for part in parts if is_only_a_verb(part)), None) or next((p for p in parts if p in VERBS), None)
    kinds = set(kinds_of(verb) if verb else _BY_EFFECT.get(effect or "", ()))
    if kinds.isdisjoint({"remove", "fetch"}) and not _MONEY.isdisjoint(parts):
        kinds = {"pay"}
    # In `return_order` and `create_refund`, another word names the action. In `calendar_clear`, none does.
    own = [part for part in parts if part in VERBS or (part not in STOP_WORDS and not is_only_a_verb(verb or ""))]
    return frozenset(kinds) | {f"verb {stem(part)}" for part in own}


@lru_cache(maxsize=1024)
def nouns_of(identifier: str) -> frozenset[str]:
    """Return what a tool or an argument is about: `calendar` and `event` for `delete_calendar_event`."""
    parts = name_parts(identifier)
    verb = next((part for part in parts[:-1] if part in VERBS or part in READ_VERBS), None)
    return frozenset(parts) - STOP_WORDS - {verb, "id", "list"}
