"""Rewrites an RE2 pattern so that it matches normalised text as it would have matched the text as written.

RE2 knows only ASCII word boundaries. For a pattern with letters that stay outside ASCII, each such letter is therefore
*wrapped* in underscores, in the pattern and in the text, which makes it a word character at both ends.
"""

import re
import unicodedata
from functools import lru_cache

from genie_mesh.governance.checks.content.normalise import normalise

_ESCAPE = r"\\(?:[pPx]\{[^}]*\}|[pP].|x[0-9A-Fa-f]{2}|.)"
_TOKEN = re.compile(rf"\\Q.*?(?:\\E|\Z)|{_ESCAPE}|\[\^?\]?(?:\[:\^?\w+:\]|{_ESCAPE}|[^\]\\])*\]|.", re.DOTALL)
_MEMBER = re.compile(rf"\[:\^?\w+:\]|({_ESCAPE}|.)(?:-({_ESCAPE}|.))?", re.DOTALL)
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_UNSPACED = re.compile(r"[\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff]")
"""Matches Thai, Lao, Japanese and Chinese, whose words have no boundaries to match."""
_WRAPPED_LETTER = r"_[^\x00-\x7f]_"
_LONGEST_RANGE = 12_000
_MAX_ALTERNATIVES = 100


def needs_wrapping(pattern: str) -> bool:
    return any(_is_wrapped(char) for char in fold_pattern(pattern, wrapped=False))


def wrap(text: str) -> str:
    """Wrap the letters of a normalised text, so that a pattern that was folded with `wrapped` can match it."""
    return _NOT_ASCII.sub(lambda char: f"_{char[0]}_" if _is_wrapped(char[0]) else char[0], text)


def fold_pattern(pattern: str, *, wrapped: bool) -> str:
    if pattern.isascii() and not wrapped and "\\x" not in pattern:
        return pattern
    tokens: list[str] = _TOKEN.findall(pattern)
    return "".join(
        "" if token == r"\b" and _is_beside_unspaced(tokens, index) else _fold_token(token, wrapped)
        for index, token in enumerate(tokens)
    )


@lru_cache(maxsize=8192)
def _is_wrapped(char: str) -> bool:
    return not char.isascii() and unicodedata.category(char)[0] in "LM" and not _UNSPACED.match(char)


def _is_beside_unspaced(tokens: list[str], index: int) -> bool:
    before = "".join(tokens[max(0, index - 4) : index]).rstrip(")]?+*")[-1:]
    after = "".join(tokens[index + 1 : index + 6]).lstrip("([?:")[:1]
    return bool(_UNSPACED.search(before + after))


def _fold_token(token: str, wrapped: bool) -> str:
    if token.startswith(r"\Q"):
        quoted = token[2:].removesuffix(r"\E")
        return "".join(_escaped(char) if char.isascii() else _fold_token(char, wrapped) for char in quoted)
    if token[0] == "[" and len(token) > 1:
        return _fold_class(token, wrapped)
    if (char := _literal(token)) and not char.isascii():
        # The group lets a following quantifier cover all that the character became.
        return "(?:" + "|".join(_escaped(wrap(form) if wrapped else form) for form in sorted(_forms(char))) + ")"
    if wrapped and token == r"\w":
        return rf"(?:\w|{_WRAPPED_LETTER})"
    if wrapped and token.startswith((".", r"\S", r"\D", r"\p")):
        return f"(?:_{token}_|{token})"
    return token


def _literal(token: str) -> str | None:
    if token.startswith(r"\x"):
        try:
            return chr(int(token[2:].strip("{}"), 16))
        except (ValueError, OverflowError):
            return None
    return token if len(token) == 1 else None


def _forms(char: str) -> set[str]:
    """Return the folded forms of a character in each case. A capital may fold to another letter than its small form."""
    return {normalise(form) for form in (char, char.lower(), char.upper()) if len(form) == 1}


def _escaped(text: str) -> str:
    return "".join(rf"\x{ord(char):02x}" if char.isascii() and not char.isalnum() else char for char in text)


def _fold_class(token: str, wrapped: bool) -> str:
    opening = "[^" if token.startswith("[^") else "["
    body = token[len(opening) : -1]
    members: list[str] = []
    for member in _MEMBER.finditer(body):
        low, high = _literal(member[1] or ""), _literal(member[2] or member[1] or "")
        if low and high and ord(high) - ord(low) <= _LONGEST_RANGE:
            members += map(chr, range(max(ord(low), 0x80), ord(high) + 1))
    forms = {form for member in members for form in _forms(member)}
    added = _escaped("".join(sorted(form for form in forms.difference(members) if len(form) == 1)))
    longer = sorted(form for form in forms if len(form) > 1)
    if opening == "[^":
        added += "".join(sorted({char for form in longer for char in form if not char.isascii()}))
    # Members are added at the end, where a hyphen would then make a range.
    if added and body.endswith("-") and not body.endswith(r"\-"):
        body = body[:-1] + r"\-"
    single = f"{opening}{body}{added}]"
    choices = [single]
    if wrapped and (members or opening == "[^" or r"\p" in body):
        choices.insert(0, f"_{single}_")
    if opening == "[":
        choices += _sequences(longer, wrapped)
        if wrapped and r"\w" in body:
            choices.append(_WRAPPED_LETTER)
        # Some vowel signs vanish from the text, so a class of signs alone may have nothing to match.
        if "" in forms and all(unicodedata.category(member)[0] == "M" for member in members):
            choices.append("")
    return single if len(choices) == 1 else f"(?:{'|'.join(choices)})"


def _sequences(forms: list[str], wrapped: bool) -> list[str]:
    if len(forms) <= _MAX_ALTERNATIVES:
        return [_escaped(wrap(form) if wrapped else form) for form in forms]
    # A range of Korean syllables is too long to list, so each position gets a class.
    sequences = []
    for length in sorted({len(form) for form in forms}):
        places = ["".join(sorted({form[at] for form in forms if len(form) == length})) for at in range(length)]
        classes = [f"[{_escaped(chars)}]" for chars in places]
        sequences.append("".join(f"(?:_{one}_|{one})" if wrapped else one for one in classes))
    return sequences
