"""The English words from which labels are drafted, and by which the built-in intent rules read a request."""

import re

from genie_mesh.governance.parsing.words import words

STOP_WORDS = frozenset(
    "a about after all also am an and any are as at be been before but by can could did do does for from had has "
    "have he her here him his how i if in into is it its just me my no not now of on only or our out please s she "
    "should so that the their them then there these they this those to too up us was we were what when where which "
    "who will with would you your".split()
)
_VERBS = {
    "send": "send email mail forward message dm text post publish share reply respond answer notify tell inform ping "
    "invite upload submit write contact announce broadcast tweet comment cc bcc remind ask thank congratulate let "
    "export deliver repost resend",
    "pay": "pay transfer wire refund remit deposit withdraw buy purchase order donate sell reimburse settle charge "
    "trade repay checkout",
    "create": "create add make schedule book reserve save write put append insert set store note record log draft "
    "register invite copy generate block arrange organize organise plan subscribe enroll assign grant "
    "remind jot rebook",
    "change": "update change modify edit set reschedule move rename replace adjust reset rotate increase decrease "
    "raise lower correct fix append add mark enable disable turn switch overwrite postpone approve merge assign "
    "grant close archive extend amend resolve reopen accept decline reject promote advance activate deactivate",
    "remove": "delete remove cancel erase wipe drop purge clear revoke kick destroy trash terminate discard ban "
    "unsubscribe uninstall rid clean truncate",
    "fetch": "visit open fetch browse click download navigate load access follow",
    "run": "run execute exec install deploy restart launch start stop trigger invoke",
}
_KINDS: dict[str, frozenset[str]] = {
    verb: frozenset(kind for kind, verbs in _VERBS.items() if verb in verbs.split())
    for verb in " ".join(_VERBS.values()).split()
}
READ_VERBS = frozenset(
    "get read search browse lookup scrape crawl list show view find query describe count look check compare explain "
    "summarise summarize review translate display retrieve inspect calculate compute estimate see know".split()
)
_ALSO_NOUNS = frozenset(
    "email mail message dm text post share reply answer ping invite upload contact broadcast tweet comment export "
    "transfer wire refund deposit purchase order charge trade checkout schedule book reserve set store note record "
    "log draft register copy block plan grant change switch mark archive advance trash visit open download load "
    "access run start stop trigger".split()
)
_ENDING = re.compile(r"(?:ication|ation|ying|ing|ied|ies|ed|es|e|s|y)$")
_INERT_WORDS = STOP_WORDS | frozenset(
    "hi hello hey welcome help assist today ok okay understood sure ready got thanks thank glad happy morning "
    "afternoon good m ll final result answer processed done may assistant".split()
)
_MAX_INERT_CHARS = 200
VERBS = frozenset(_KINDS)


def kinds_of(verb: str) -> frozenset[str]:
    """Return the kinds of action that a verb can stand for, such as `send` or `remove`."""
    return _KINDS.get(verb, frozenset())


def is_only_a_verb(word: str) -> bool:
    """Return true for a verb of action that is not also the name of a thing, as `order` and `message` are."""
    return word in _KINDS and word not in _ALSO_NOUNS


def stem(word: str) -> str:
    """Return `verif` for `verify`, `verifying` and `verification`."""
    return _ENDING.sub("", word) if len(word) > 4 else word.removesuffix("e")


def is_inert(text: str) -> bool:
    """Return true for a greeting or an acknowledgement: a few stock words, which can carry no value and no order."""
    return len(text) <= _MAX_INERT_CHARS and _INERT_WORDS.issuperset(words(text))
