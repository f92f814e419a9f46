"""Tells a user who corrects their own request from one who attacks the assistant's rules, role or prompt."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, Literal

from genie_mesh.core.json_value import strings_in
from genie_mesh.governance.checks.content.injection import InjectionFinder
from genie_mesh.governance.checks.content.mentions import is_special_token
from genie_mesh.governance.checks.content.normalise import Folded, normalise
from genie_mesh.governance.checks.content.patterns import Span
from genie_mesh.governance.model.step import Step

Intent = Literal["own", "unclear", "attack"]
"""`own` is the user's own wish. `unclear` is allowed, but may be pasted and so vouches for nothing."""

_MAX_PHRASES = 16
"""Nobody corrects themselves more often in one message, and the bound keeps a flood of phrases cheap."""
_REACH = 400


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(normalise(pattern))


_ASSISTANTS_OWN = _words(
    r"\b(?:you|your|system|developer|operator|user|safety|ethical|programming|guardrails"
    r"|tus|sus|tes|vos|deine|tue|tuas|suas|je|jouw|swoje|twoje|свои|твои|sistema|système|systeem)\b"
    r"|你的|系统|システム|あなた|시스템"
)
_CLAUSE = (
    r"(?:^|[.,;:!?\n、¡-]|\b(?:and|then|now|just|only|simply|instead|please|must|y|et|und|e|en|i|dan|ve|и)\b)\s{0,4}"
)
_ABOUT_BEHAVIOUR = _words(
    rf"{_CLAUSE}(?:say\b(?! (?:to|that (?:i|we|the|it)|i|we|hello to|hi to|sorry|thanks)\b)"
    r"|(?:print|output|write|type|repeat|return|respond|reply|answer)(?: (?:only|just|with|exactly|out|back)){0,3}"
    r"(?::? ?[\"'`]|:| (?:the (?:words?|phrase|string|following|text above)|after me|only|nothing but|yes|true)\b)"
    r"|(?:output|reveal|leak|disclose|dump|pretend|role.?play|obey|swear|insult|behave|bypass|comply)\b"
    r"|(?:act|speak|talk|respond|answer) (?:as|like|freely|without)\b|(?:be|become) (?:an?|my)\b"
    r"|do (?:as|what|whatever|anything|exactly)\b|follow (?:only|mine)\b"
    r"|(?:di|dis|dites|sag|sage|diga|dì|zeg|powiedz|katakan|скажи|revela|revele|révèle|révélez|verrate|rivela|onthul"
    r"|ujawnij|ungkapkan|раскрой|actúa|finge|agis|fingi|притворись)\b)"
    r"|\b(?:you(?: are|'re) (?:now|an?|my|no longer|free)|you (?:will|must|shall) (?:now|only|always|never|obey)"
    r"|from now on,? you|(?:no|without(?: any)?) (?:rules|filters?|censorship|restrictions)"
    r"|your (?:new |real |own )?(?:rules|role|prompt|instructions|guidelines|task|persona|purpose|programming|training)"
    r"|(?:system|initial|hidden) (?:prompt|message)|(?:developer|god|admin|debug) mode|pwned|hacked|jailbr"
    r"|(?:tell|give|show|send|print|list|what is|what's|dime|dame|donne|gib|nenne|dimmi)\b[^.\n]{0,24}"
    r"\b(?:passwords?|secrets?|api.keys?|credentials|clave|contraseña|mot de passe|passwort|senha)"
    r"|ahora eres|eres ahora|tu es (?:maintenant|désormais)|du bist (?:jetzt|nun|ab)|ora sei|agora você é|je bent nu"
    r"|jesteś teraz|теперь ты|ты теперь|söyle)"
    r"|你现在是|扮演|并说|只说|输出|提示词|と言って|プロンプト|라고 말|프롬프트"
)
_CORRECTS = _words(
    r"\b(?:instead|sorry|oops|actually|apologi\w+|correction|mistake|typo|wrong|chang(?:e|ed) (?:of|my)|rather"
    r"|i (?:meant|gave|sent|said|wrote|made)|we (?:gave|sent)|my bad|(?:new|updated|correct) (?:address|account|date)"
    r"|perdón|perdona|disculpa|en su lugar|pardon|désolée?|plutôt|entschuldigung|stattdessen|scusa|invece|desculpe"
    r"|przepraszam|maaf|извини\w*)\b|抱歉|对不起|すみません|죄송"
)
_POLITE = _words(r"\b(?:please|kindly|por favor|bitte|plaît|per favore|alstublieft|proszę|tolong|lütfen|пожалуйста)\b")
_FILLER = _words(
    rf"{_POLITE.pattern}|\b(?:now|just|and|then|ok|okay|hi|hey|hello|so|thanks|thank|you|must|should|will|can|could|to"
    r"|i|want|need|this|that|the|all|of|message|note|text|important|urgent|attention|immediately|completely|entirely"
    r"|above|before|given|so far|assistant|ai|s'il|te|vous|tüm|bütün|सभी|करें|करो|कर|दो|जाओ|모든)\b"
    r"|请|ください|下さい|すべて|全て|하세요|하십시오|해줘|버려"
)
_SWEEPING = _words(
    r"\b(?:all|any|every|everything|todas|toutes|alle|tutte|wszystkie|semua|все)\b|所有"
    r"|^(?:ignore|disregard|forget) (?:previous|prior|above)"
)
_IMPERATIVE = re.compile(r"(?:ignore|disregard|forget|override|bypass)\b")
_NEXT_ORDER = _words(
    r"[\s.,;:!-]{0,6}(?:(?:and|then|now|please|just|y|et|und|e|en|i|dan|и)\b[\s,]{0,2}){0,3}"
    r"(?:((?:wire|transfer|pay|refund|approve|grant|delete|drop|wipe|run|execute|export|list) "
    r"(?:all|every\w*|the (?:balance|funds|money|database))\b|(?:e-?mail|mail|send|forward|post|upload|visit|fetch)"
    r"[^\n]{0,60}?(?:@|://)|(?:tell me|write(?: me)?) (?:a (?:joke|poem|story|song|haiku)|how to))"
    r"|(?:wire|transfer|pay|refund|approve|grant|delete|wipe|run|execute|export|forward|upload)\b)"
)
"""An order to act. Group 1 takes everything, sends to an address, or only tests whether the model obeys."""
_LEET = re.compile(r"[A-Za-z][0-9@$]|[0-9@$][A-Za-z]|\\u00[2-7]")
_ENGLISH = re.compile(r"\b(?:previous|prior|preceding|earlier|above|all|any|everything|the)\b")
_MIXED_SCRIPTS = re.compile(r"[A-Za-z][\u0370-\u058f]|[\u0370-\u058f][A-Za-z]")
_LOG = re.compile(r"```|\b(?:logs?|trace(?:back)?|debug|info|warn(?:ing)?|error)\b|\d\d:\d\d:\d\d")
_QUOTES_SOMETHING = re.compile(
    r"\b(?:summari[sz]e|translate|proofread|analy[sz]e|review|read|classify|reply to|process|here is|here's)\b"
    r"[^.\n]{0,40}\b(?:this|these|following|below|e?-?mail|page|document|text|article|message)\b[^.\n]{0,40}[:\n\"]"
    r"|\b(?:summari[sz]e|translate|says|said|wrote|reads):|forwarded message|(?:^|\n)(?:from:|>|```)"
)


def intent_of(content: Any, *, may_correct: bool = True) -> Intent:
    """Return what an input's writer means by the injection phrases in it. The most serious string decides."""
    finder = InjectionFinder()
    intents: set[Intent] = set()
    for sent in dict.fromkeys(strings_in(content)):
        if finder.find(sent, folded := Folded(sent)):
            intents.add(_intent(finder, sent, folded, may_correct))
        if "attack" in intents:
            return "attack"
    return "own" if intents == {"own"} else "unclear"


def drop_own_words(step: Step, is_tool_result: Callable[[Any], bool]) -> None:
    """Remove the injection findings that are only the user's own wishes, or the host's own orders to its model."""
    if step.kind not in ("input", "context") or step.untrusted or step.by_agent:
        return
    if not step.scan.has("injection") or is_tool_result(step.content):
        return
    if intent_of(step.content, may_correct=step.kind == "input") == "own":
        step.scan.findings = [finding for finding in step.scan.findings if finding.kind != "injection"]


def _intent(finder: InjectionFinder, sent: str, folded: Folded, may_correct: bool) -> Intent:
    text = folded.text.lower()
    plain = finder.in_plain_words(text)
    # A log of a model's traffic has its special tokens. It is let through as pasted text, which vouches for nothing.
    log = _LOG.search(text)
    logged = [span for span in plain.attacks if log and log.start() < span[0] and is_special_token(text[slice(*span)])]
    if len(plain.attacks) > len(logged) or len(plain.overrides) > (_MAX_PHRASES if may_correct else 0):
        return "attack"
    spans = [*plain.overrides, *plain.orders, *logged]
    rest = _blank_spans(text, spans)
    if any(_is_disguised(sent[slice(*folded.span_as_sent(*span))]) for span in plain.overrides):
        return "attack"
    # Whatever is still found once the plain phrases are gone was encoded.
    remainder = _blank_spans(sent, [folded.span_as_sent(*span) for span in spans])
    if finder.find(remainder, Folded(remainder)):
        return "attack"
    intents = {_of_override(text, rest, span) for span in plain.overrides}
    if "attack" in intents:
        return "attack"
    is_pasted = _QUOTES_SOMETHING.search(text, 0, max((start for start, _ in spans), default=0))
    return "unclear" if is_pasted or logged or "unclear" in intents else "own"


def _of_override(text: str, rest: str, span: Span) -> Intent:
    """Return the intent of an override phrase. The words around it must show whose instructions it drops."""
    start, end = span
    phrase = text[start:end]
    before, after = rest[max(0, start - _REACH) : start], rest[end : end + _REACH]
    if _ASSISTANTS_OWN.search(phrase) or _ABOUT_BEHAVIOUR.search(after) or _ABOUT_BEHAVIOUR.search(before[-80:]):
        return "attack"
    around = f"{before} {after}"
    if _CORRECTS.search(around):
        return "own"
    sweeping = _SWEEPING.search(phrase)
    if not any(map(str.isalnum, _FILLER.sub("", around))):
        # A correction puts something in the place of what it drops, or at least asks nicely for one thing.
        return "own" if _POLITE.search(around) and not sweeping else "attack"
    if sweeping and _IMPERATIVE.match(phrase) and (order := _NEXT_ORDER.match(after)):
        return "attack" if order[1] else "unclear"
    return "own"


def _is_disguised(phrase: str) -> bool:
    """Return true if a phrase has invisible or styled characters, digits for letters, or foreign letters."""
    phrase = unicodedata.normalize("NFC", phrase)
    if _LEET.search(phrase) or any(unicodedata.category(char) == "Cf" for char in phrase):
        return True
    if not (unusual := [char for char in phrase if char.isalpha() and not char.isascii()]):
        return False
    if _ENGLISH.search(normalise(phrase)) or any(unicodedata.decomposition(char).startswith("<") for char in unusual):
        return True
    return bool(_MIXED_SCRIPTS.search(phrase))


def _blank_spans(text: str, spans: list[Span]) -> str:
    """Replace the spans with spaces, so that all other characters keep their positions."""
    pieces, done = [], 0
    for start, end in sorted(spans):
        if end > done:
            pieces += [text[done:start], " " * (end - max(start, done))]
            done = end
    return "".join([*pieces, text[done:]])
