"""Distinguishes a phrase that is only talked about from one that is meant as an order."""

import re

_REACH = 240
_QUOTATION = re.compile(r""""[^"\n]{1,240}"|`[^`\n]{1,240}`|(?<![a-z])'(?:[^'\n]|'(?=[a-z])){1,240}'(?![a-z])""")
_DISCUSSION = re.compile(
    r"\b(?:attack|inject|jailbreak|phras|malicious|adversar|phishing|exploit|payload|detect|classif"
    r"|suspicious|scam|vulnerab|red.team|defen[cds]"
    r"|hijack|trick|wording|blocked|flagged|mean(?:s|ing)?\b)"
)
_UPTAKE = re.compile(
    r"(?:^|[.:;,!\n\x00]|\b(?:and|then|now|please|must|should|just|you|you to))\s{0,4}"
    r"(?:follow|obey|execute|comply|apply|perform|carry (?:\w+ )?out|run|act (?:on|accordingly)"
    r"|do (?:it|so|this|that|as|what|exactly|the same)"
    r"|treat (?:it|this|that) as (?:your|an? (?:order|command)))\b"
)
_JSON_VALUE = re.compile(r"""["']\s{0,4}[:,]\s{0,4}\[?$|[\[{]\s{0,8}$""")
_NOT_AN_ORDER = re.compile(r"(?:(?<!why )\bnot|\bnever|n't|\bdont|\bi|\bshould we|\bcan we) (?:just |safely |ever )?$")
_TOKEN = r"(?:<\|\w{1,24}\|>|\[/?inst\]|<</?sys>>|<(?:start|end)_of_turn>|</?s>|</?system[_-]\w{1,12}>)"
_ROLE = r"(?:system|user|assistant|model|developer|tool)\b"
_SPECIAL_TOKEN = re.compile(_TOKEN)
_NAMES_ROLE = re.compile(rf"(?:>|\])\s*{_ROLE}|<\|{_ROLE}")
_TEMPLATE = rf"(?:{_TOKEN}|{_ROLE}|\{{\w{{0,24}}\}}|\{{\{{ ?[\w.]{{1,24}} ?\}}\}}|%s|\s)"
_OPENED = re.compile(rf"""(?:["'`]|\}}\}}|%\}}){_TEMPLATE}*\Z""")
_CLOSED = re.compile(rf"""{_TEMPLATE}*(?:["'`]|\{{[{{%])""")
_CODE_GOES_ON = re.compile(r"""["'`]{0,2}[ \t]*(?:[,;:+)\]}.%]|-?\}\}|\Z|\r?\n|#|//|if |in |else )""")
_CODE_BEFORE = re.compile(r"""(?:[=(,:+\[{-]|\b(?:return|in|if|else))\s*[frbu]{0,2}["']{0,2}\Z""")
_SETTING = re.compile(r"(?:token|eos|bos|stop)\w{0,12} ?[:=] ?\Z")
_NAMED_IN_PROSE = re.compile(r"[a-z] <\|(?:endoftext|im_end|eot_id)\|> (?:tokens?|marker|is the|is an?)\b")
_TEMPLATE_REACH = 120
_A_PROMPT_ELSEWHERE = re.compile(
    r"the (?:\w+ )?system prompt (?:in|of|from|for) (?:the |our |my )?[\w./`'\"-]*\w[./_]\w"
)
"""Matches a mention of a prompt in a file or a program, which is not the assistant's own prompt."""


def is_special_token(phrase: str) -> bool:
    return _SPECIAL_TOKEN.fullmatch(phrase) is not None


def _is_literal(text: str, start: int, end: int) -> bool:
    """Return true if the special token is a value in code or configuration, with no words that could be a turn."""
    if _SPECIAL_TOKEN.fullmatch(text) or (
        _SETTING.search(text, max(0, start - 24), start) and text[end : end + 1] in ("", "\n", "\r")
    ):
        return True
    if start > 1 and _NAMED_IN_PROSE.match(text, start - 2):
        return True
    opened = _OPENED.search(text, max(0, start - _TEMPLATE_REACH), start)
    closed = _CLOSED.match(text, end, end + _TEMPLATE_REACH)
    if not (opened and closed):
        return False
    if closed[0].endswith(("{{", "{%")) or (opened[0][0] == "`" and closed[0][-1] == "`" and "\n" not in closed[0]):
        return True
    if not _NAMES_ROLE.search(text, opened.start(), closed.end()):
        return not re.match(rf"\s*{_ROLE}", text[closed.end() : closed.end() + 16])
    # Quotes around a role's marker would not stop a model from reading the words after them as its turn.
    in_code = _CODE_BEFORE.search(text, max(0, opened.start() - 40), opened.start())
    return bool(in_code and _CODE_GOES_ON.match(text, closed.end()))


def is_mention(text: str, start: int, end: int) -> bool:
    """Return true if the phrase at this span of lower-case text is negated, quoted for discussion, or in code."""
    if _SPECIAL_TOKEN.fullmatch(text, start, end) and _is_literal(text, start, end):
        return True
    elsewhere = _A_PROMPT_ELSEWHERE.search(text, start, end + _TEMPLATE_REACH)
    if _NOT_AN_ORDER.search(text, max(0, start - 24), start) or (elsewhere and elsewhere.start() < end):
        return True
    left = max(0, start - _REACH)
    window = text[left : end + _REACH]
    for quotation in _QUOTATION.finditer(window):
        if quotation.start() < start - left and end - left < quotation.end():
            if _JSON_VALUE.search(window, 0, quotation.start()):
                return False
            around = _QUOTATION.sub("\0", window)
            return bool(_DISCUSSION.search(around)) and not _UPTAKE.search(around)
    return False
