"""Recognises card, SSN, Aadhaar and phone numbers by their shape, their checksum and the words near them."""

import re
from collections.abc import Iterator

from genie_mesh.core.slices import pause
from genie_mesh.governance.checks.content.normalise import normalise
from genie_mesh.governance.checks.content.patterns import Span

DIGIT_RUN = r"[+(]{0,2}\d(?:[ .()-]{0,3}\d){6,}"
SLASHED_RUN = r"\d{3,4}(?:[/_]\d{2,6}){2,4}"
PAN = r"[A-Za-z]{5}\d{4}[A-Za-z]"
PAN_IF_CAPITALS = "pan in capitals"
"""The kind of a doubtful PAN. In lower case it is more likely a product code or a hash."""
# In lower case only a person's PAN is taken, or prose such as "since 2019 a" would match.
SPACED_PAN = r"\b(?:[A-Z]{5}|[A-Za-z]{3}p[a-z])[ ./-]{0,3}\d{4}[ ./-]{0,3}[A-Za-z]\b"
CONTEXT_REACH = 48
"""How many characters before a number its context word may start."""
PLACEHOLDER_MARK = "\x01"
"""Stands in for each character of a placeholder. No context word reaches past it."""


def _words(choices: str, other_scripts: str = "") -> re.Pattern[str]:
    """Compile a pattern for context words. Words in other scripts are folded like the text, and may have endings."""
    forms = {normalise(form) for word in other_scripts.split() for form in (word, word.upper(), word.title())}
    return re.compile(rf"(?<![a-z])(?:(?:{choices})s?(?![a-z]){''.join(f'|{form}' for form in sorted(forms))})")


_CARD_WORD = _words(
    r"(?:credit|debit|master)?card(?:no|num|number)?|cc(?:n|no|num|number)?|amex|maestro|rupay"
    r"|tarjeta|carte|cartao|(?:kredit)?karte(?:nnummer)?",
    "कार्ड карта карты карту 卡号 卡號 信用卡 银行卡 カード 카드 بطاقة",
)
_CARD_HINT = _words(r"visa|credit|debit|pan")
"""These have other meanings, so they count only right before a number or with an issuer's prefix."""
_PAYING = _words(r"pay|paying|charge|bill|use")
_SSN_WORD = _words(r"ssn(?:o|um|umber)?|s\.s\.n|ss ?(?:#|no|number)|soc(?:ial)?\.?.?sec(?:urity)?(?:number)?|itin"
                   r"|tax.?(?:payer.?)?id(?:entification)?|seguro social")  # fmt: skip
_SSN_HINT = _words(r"social|tin")
_AADHAAR_WORD = _words(
    r"(?:aa?dhaa?r|aadaa?r|adaar)a?(?:card|no|num|number)?|uidai", "आधार আধার ஆதார் ఆధార్ ಆಧಾರ್ ആധാർ આધાર ਆਧਾਰ ଆଧାର آدھار"
)
_AADHAAR_HINT = _words(r"uid")
_PAN_WORD = _words(r"pan(?:card|no|number)?|permanent account", "पैन पॅन প্যান பான்")
_PHONE_WORD = _words(
    r"(?:tele|cell)?phone|tel|mobile|mob|cell|fax|call(?:ed|ing)?|dial|ring|sms|whatsapp|hotline|landline"
    r"|contact|text me|reach me|my number|msisdn|telefono?"
)
_LINE_NAME = _words(r"office|desk|home|work|fax|mobile|cell")
_BUSINESS = _words(
    r"order|ord|invoice|inv|po|receipt|quote|booking|reservation|confirmation|ticket|pnr|case|claim|policy|contract"
    r"|tracking|parcel|shipment|consignment|waybill|awb|product|item|part|article|sku|ean(?:.?13)?|upc|gtin(?:.?1[34])?"
    r"|isbn(?:.?13)?|barcode|imei|iccid|serial|s/n|batch|lot|model|transaction|txn|utr|rrn|routing|voucher|coupon|rma"
    r"|timestamp|epoch|nonce|seed|amount|total|balance|revenue|cap|volume|price|count|size|byte|population|quantity"
    r"|bestellung|(?:bestell|rechnungs|auftrags|sendungs|artikel)(?:nummer|nr)|rechnung|pedido|factura|commande|facture",
    "ऑर्डर заказ 订单 注文 주문",
)
"""The names of numbers that are not personal."""
_EVERYDAY = _words(r"case|part|lot|claim|quote|item|model|amount|total|balance|price|count|cap")
"""The business names that are also plain words, as in "in case". Alone they do not outweigh a card's grouping."""
_ACCOUNT = _words(r"account|acct|a/c|ref|reference")
"""These name a business number, except after a word such as "card", since a card has an account number too."""
_OWNER = _words(r"customer|member|membership|loyalty|employee|vendor|supplier|merchant|job|request|document|bill")
"""These count like the words for an account, but only if a word such as "number" follows."""
_ID = _words(r"id")
_OTHER_NUMBER = _words(r"id|order|invoice|ref|reference|account|ticket|parcel|tracking|isbn|sku|code|at time")
CONTEXT_WORDS = (
    *(_CARD_WORD, _CARD_HINT, _SSN_WORD, _SSN_HINT, _AADHAAR_WORD, _AADHAAR_HINT, _PAN_WORD, _PHONE_WORD, _LINE_NAME),
    *(_BUSINESS, _ACCOUNT, _OWNER, _OTHER_NUMBER),
)
_ANY_CONTEXT_WORD = re.compile(
    "(?<![a-z])(?:" + "|".join(word.pattern.removeprefix("(?<![a-z])") for word in CONTEXT_WORDS) + ")"
)
OPEN_WORDS = re.compile(
    rf"{_PAYING.pattern}(?= (?:for|my|th|to|it|[a-z]{{0,3}}$))|\b(?:soc|ss|seguro|permanent)\b"
    r"|\d{9}(?= (?:is |\(|i?s?$))"
    # A stream is cut between Chinese characters, so the first one of each word above waits for the rest.
    r"|[订卡信银注]"
)
"""Matches the other text that may affect a finding up to `CONTEXT_REACH` characters later."""
_NUMBER_WORD = r"(?:[ _.-]?(?:numbers?|num|nos?|nr|ids?|code|ref|reference|#)\b\.?)"
_GAP = r"""[\s"'*`:=#(\[/_|>-]{0,8}"""
_LABEL_END = re.compile(
    rf"(?:[ _]?card)?(?:[ _]?[^\x00-\x7f]{{1,10}}){{0,2}}(?P<number>{_NUMBER_WORD}{{1,2}})?"
    rf"(?P<verb> (?:is|was|are|of))?(?P<gap>{_GAP})(?:[a-z]{{1,4}}-)?"
    # The earlier numbers of a list.
    r"""(?:(?P<earlier>\d{9,19})["']?(?:, ?| and | or |, and )["'#]?){0,2}"""
)
_ABOUT = re.compile(r"""[^.,;!?\n"]{0,24}? (?:for|on|with|to|of|in) (?:\w+ ){0,2}""")
_WHOSE = re.compile(rf"{_NUMBER_WORD}? (?:of|for) (?:[\w']+ ){{0,3}}[\w']+(?: is|:) ?")
_NAMED_AFTER = re.compile(r" is (?:my|his|her|their|your|our|the) | \(")
_UNIT = re.compile(r" ?(?:kg|tons?|bytes?|units?|usd|eur|inr|gbp|km|ms|kwh)(?![a-z])")
_CARD_DETAILS = re.compile(r"[ ,;(]{1,2}(?:exp|cvv|cvc)")
_URL_PATH = re.compile(r"://\S*/\Z")

_START = r"(?<![a-z0-9])(?<!\d\.)"
_END = r"(?![a-z0-9]|\.\d)"
_CARD_SHAPES = (
    r"\d{12,19}",
    r"(?:\d{4}~){4}\d{3}",
    r"(?:\d{4}~){3}\d{1,4}",
    r"\d{4}~\d{6}~\d{4,5}",
    r"\d{4}~\d{4}~\d{4,5}",
)
_EACH_SHAPE = "".join(rf"(?:(?=({shape})(?!\d)))?" for shape in _CARD_SHAPES)
_CARD_START = re.compile((r"(?<!\d)(?<!\d\.)(?=\d{12}|\d{4}~\d{4})" + _EACH_SHAPE).replace("~", "[ .-]{1,3}"))
"""Matches no characters, and has a group for each shape that fits from there on."""
_ISSUED = re.compile(
    r"4\d{12}(?:\d{3}){0,2}|(?:5[1-5]|2[2-7])\d{14}|3[47]\d{13}|3[0689]\d{12}(?:\d\d)?"
    r"|(?:35|5[06-8]|6\d|8[12])\d{14,17}|(?:2131|1800)\d{11}"
)
_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_SSN = re.compile(rf"(?<!\d)(?<!\d[.-])\d{{3}}([ .-]?)\d\d\1\d{{4}}(?!-\d){_END}")
_AADHAAR = re.compile(rf"{_START}(?<!\d[ -])(?<!\+)[2-9]\d{{3}}([ .-]{{0,3}})\d{{4}}\1\d{{4}}(?![ -]\d{{4}}){_END}")
_PHONE_END = re.compile(r"(?: ?(?:x|ext\.? ?)\d{1,6})?(?![a-z0-9]|[:,]\d\d)")
_PHONE_SHAPE = re.compile(
    r"(?:(?:00)?1[ .-])?(?:\d{3}-\d{3}-|\d{3}\.\d{3}\.)\d{4}"
    r"|(?:1 ?)?\(\d{2,5}\)[ -]?\d{3,4}[ .-]?\d{3,4}"
    r"|0[1-9]\d{0,3}(?:[ .-]\d{2,7}){1,4}"
)
_NOT_A_PHONE = re.compile(
    r"(?:19|20)\d\d([.-])[01]?\d\1[0-3]?\d(?: .*)?|[0-3]?\d([.-])[0-3]?\d\2(?:19|20)\d\d(?: .*)?"
    r"|\d+\.\d+|(?:19|20)\d\d ?- ?(?:19|20)\d\d|1\d{12}"
)
_ZERO = ord("0")
_DOUBLED = bytes.maketrans(b"0123456789", b"0246813579")
_SEPARATORS = b" .()+-/_"
_OUTLINE = bytes.maketrans(b"123456789.-<>", b"000000000  __")


def numbers(text: str, start: int, end: int) -> Iterator[tuple[str, int, int]]:
    """Yield the findings in one run of digits and separators in a lower-case text."""
    size = len(_digits(text[start:end]))
    found = [("card", *span) for span in _cards(text, start, end)] if size >= 12 else []
    if size >= 9:
        found += [("ssn", *span) for span in _ssns(text, start, end)]
    if not found and size >= 12:
        found = [("aadhaar", *span) for span in _aadhaars(text, start, end)]
    if not found and (kind := _named_kind(text, start, end)):
        left = start + 1 if text.startswith("(", start) else start
        found = [(kind, left, end)]
    if not found and size <= 15 and (phone := _phone(text, start, end, size)):
        found = [("phone", *phone)]
    if found and not _starts_in_uuid(text, start):
        yield from found


def slashed(text: str, start: int, end: int) -> Iterator[tuple[str, int, int]]:
    """Yield a number that has slashes only if it directly follows its name, since dates and paths have slashes too."""
    if kind := _named_kind(text, start, end):
        yield kind, start, end


def pans(text: str, start: int, end: int) -> Iterator[tuple[str, int, int]]:
    if _is_alnum(text[start - 1 : start]) or _is_alnum(text[end : end + 1]):
        return
    named = _follows(_PAN_WORD, text, start)
    if named or (end - start == 10 and not _labelled(_BUSINESS, text, start)):
        # The fourth letter says what sort of holder it has.
        yield "pan" if named or text[start + 3] in "abcfghjlpt" else PAN_IF_CAPITALS, start, end


def has_context_word(name: str) -> bool:
    return bool(_ANY_CONTEXT_WORD.search(name))


def digit_groups(text: str) -> int:
    """Count the places where a card number may start, which are those where two groups of four digits meet."""
    outline = text.encode("ascii", "replace").translate(_OUTLINE).replace(b"0000", b"<>")
    groups = 0
    for gap in (1, 2, 3):
        pause()
        groups += outline.count(b">" + b" " * gap + b"<")
    return groups


def _digits(number: str) -> bytes:
    return number.encode().translate(None, _SEPARATORS)


def _starts_in_uuid(text: str, start: int) -> bool:
    return any(uuid.start() <= start < uuid.end() for uuid in _UUID.finditer(text, max(0, start - 35), start + 36))


def _follows(word: re.Pattern[str], text: str, start: int) -> bool:
    earliest = max(0, start - CONTEXT_REACH)
    return bool(word.search(text, max(earliest, text.rfind(PLACEHOLDER_MARK, earliest, start)), start))


def _is_alnum(char: str) -> bool:
    """Return true for an ASCII letter or digit. Chinese and Japanese put no space before a separate number."""
    return char.isascii() and char.isalnum()


def _labelled(word: re.Pattern[str], text: str, start: int) -> re.Match[str] | None:
    """If the word stands right before the number as its name, return the match for the text between them."""
    for label in word.finditer(text, max(0, start - CONTEXT_REACH), start):
        if between := _LABEL_END.fullmatch(text, label.end(), start):
            earlier = len(between["earlier"] or "")
            # Only numbers of one length make a list: a card may follow an order's number.
            if not earlier or (
                text[start : start + earlier].isdigit() and not text[start + earlier : start + earlier + 1].isdigit()
            ):
                return between
    return None


def _named_after(word: re.Pattern[str], text: str, end: int) -> bool:
    link = _NAMED_AFTER.match(text, end)
    return bool(link and text[end - 9 : end].isdigit() and word.match(text, link.end()))


def _is_business(text: str, start: int, end: int, own_words: tuple[re.Pattern[str], ...]) -> bool:
    """Return true if the text names the number as something that is not personal. `own_words` can overrule that."""
    if _UNIT.match(text, end) or text[start - 1 : start] in ("$", "€", "£", "₹"):
        return True
    if label := _labelled(_BUSINESS, text, start):
        # In "the card for this order is ...", it is still the card that is given.
        set_apart = label["verb"] or label["gap"].strip() in (":", "-") or " " in text[start:end]
        return not (set_apart and _is_about(own_words, text, start, label))
    owner = _labelled(_OWNER, text, start)
    if _labelled(_ACCOUNT, text, start) or (owner and owner["number"]):
        return not any(_follows(word, text, start) for word in own_words)
    return False


def _is_about(words: tuple[re.Pattern[str], ...], text: str, start: int, label: re.Match[str]) -> bool:
    """Return true if one of the words is the subject of a phrase that ends with the label."""
    noun = text.rfind(" ", max(0, start - CONTEXT_REACH), label.start()) + 1
    subjects = (found for word in words for found in word.finditer(text, max(0, start - CONTEXT_REACH), noun))
    return not label["number"] and any(_ABOUT.fullmatch(text, subject.end(), noun) for subject in subjects)


def _named_kind(text: str, start: int, end: int) -> str | None:
    """Return the kind of a number that directly follows its name. Such a number may be grouped in any way."""
    if end - start > 48 or text[start] == "+" or _is_alnum(text[end : end + 1]):
        return None
    digits = _digits(text[start:end])
    if _NOT_A_PHONE.fullmatch(text, start, end) or _UNIT.match(text, end) or _labelled(_BUSINESS, text, start):
        return None
    if len(digits) == 9 and _labelled(_SSN_WORD, text, start):
        return "ssn"
    if len(digits) == 12 and digits[:1] not in b"01" and _labelled(_AADHAAR_WORD, text, start):
        return "aadhaar"
    if _ISSUED.fullmatch(digits.decode()) and _passes_luhn(digits) and _labelled(_CARD_WORD, text, start):
        return "card"
    return None


def _cards(text: str, start: int, end: int) -> Iterator[Span]:
    taken = start
    for opening in _CARD_START.finditer(text, start, end):
        pause()
        if (left := opening.start()) < taken:
            continue
        for number in filter(None, opening.groups()):
            if _passes_luhn(_digits(number)) and _is_card(text, left, number):
                taken = left + len(number)
                yield left, taken
                break


def _is_card(text: str, start: int, number: str) -> bool:
    end, digits = start + len(number), _digits(number).decode()
    issued = bool(_ISSUED.fullmatch(digits))
    if issued and _CARD_DETAILS.match(text, end):
        return True
    hinted = _follows(_CARD_HINT, text, start) if issued else _labelled(_CARD_HINT, text, start)
    named = hinted or _follows(_CARD_WORD, text, start)
    own_words = (_CARD_WORD, _CARD_HINT) if number == digits else (_CARD_WORD, _CARD_HINT, _PAYING)
    everyday = issued and number != digits and _labelled(_EVERYDAY, text, start)
    if everyday and not everyday["number"]:
        return True
    if not (named or issued) or _is_business(text, start, end, own_words if issued else ()):
        return False
    if named:
        is_timestamp = len(digits) == 13 and digits[0] == "1"
        return not is_timestamp and bool(digits.strip("0")) and text[start - 1] != "+"
    if any(char.isascii() and char.isalpha() for char in (text[start - 1 : start], text[end : end + 1])):
        return False
    in_url = text[start - 1 : start] == "/" and _URL_PATH.search(text, max(0, start - 200), start)
    return number != digits or not (in_url or _labelled(_ID, text, start))


def _passes_luhn(digits: bytes) -> bool:
    # The version in stdnum is too slow to run on every group in a long table of numbers.
    return (sum(digits[::-2]) + sum(digits[-2::-2].translate(_DOUBLED)) - _ZERO * len(digits)) % 10 == 0


def _ssns(text: str, start: int, end: int) -> Iterator[Span]:
    for match in _SSN.finditer(text, start, end + 2):
        from stdnum.us import ssn

        pause()
        left, right = match.span()
        hints = _SSN_HINT.finditer(text, max(0, left - CONTEXT_REACH), left)
        if (
            _follows(_SSN_WORD, text, left)
            or any(
                _LABEL_END.fullmatch(text, hint.end(), left) or _WHOSE.fullmatch(text, hint.end(), left)
                for hint in hints
            )
            or _named_after(_SSN_WORD, text, right)
            or (match[1] == "-" and ssn.is_valid(match[0]) and not _labelled(_PHONE_WORD, text, left))
        ) and not _is_business(text, left, right, (_SSN_WORD, _SSN_HINT)):
            yield left, right


def _aadhaars(text: str, start: int, end: int) -> Iterator[Span]:
    for match in _AADHAAR.finditer(text, start, end + 2):
        from stdnum.in_ import aadhaar

        pause()
        left, right = match.span()
        if (
            _labelled(_AADHAAR_WORD, text, left)
            or _named_after(_AADHAAR_WORD, text, right)
            or (
                (match[1] in (" ", "-") or _follows(_AADHAAR_WORD, text, left) or _labelled(_AADHAAR_HINT, text, left))
                and aadhaar.is_valid(_digits(match[0]).decode())
                and not _is_business(text, left, right, (_AADHAAR_WORD,))
            )
        ):
            yield left, right


def _phone(text: str, start: int, end: int, size: int) -> Span | None:
    if text[start] == "(" and text.find(")", start, end) < 0:
        start += 1
    number = text[start:end]
    ending = _PHONE_END.match(text, end)
    if not ending or _is_alnum(text[start - 1 : start]) or _NOT_A_PHONE.fullmatch(number):
        return None
    if _is_international(number) or (
        not _labelled(_OTHER_NUMBER, text, start)
        and (
            (size >= 9 and _PHONE_SHAPE.fullmatch(number))
            or _follows(_PHONE_WORD, text, start)
            or _labelled(_LINE_NAME, text, start)
            or (text[end : end + 1] in " -" and _LINE_NAME.match(text, end + 1))
        )
    ):
        return start, ending.end()
    return None


def _is_international(number: str) -> bool:
    if "+" not in number:
        return False
    import phonenumbers

    return phonenumbers.is_possible_number_string(number, "US")
