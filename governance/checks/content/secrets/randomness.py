"""Tells generated strings from words and identifiers."""

import re

# Each letter, then the letters that often follow it in English words and in identifiers.
_FOLLOWERS = (
    "abcdfgiklmnprstuvwxyz baeijlorsuy cacehiklorstuy dabdegilorsuy eabcdefgilmnpqrstvwxy faefilortu gaeghilnorsu "
    "haeiortu iabcdefglmnoprstvxz jaeosu kaeins ladefilostuy mabeilmopsuy nacdefgiklnostuvy oabcdfgiklmnoprstuvwx "
    "paehiloprstuwy qlu racdefgiklmnorstuvy sacehiklopqstuwy tacehiloprstuxy uabcdegilmnprst "
    "vaeio wadehinors xept yelmnpst zaeou"
)
_COMMON_PAIRS = frozenset(letters[0] + follower for letters in _FOLLOWERS.split() for follower in letters[1:])
_SHORT_WORDS = frozenset("id db to of is in on my by at or as no pw up ui io os ok ip".split())
_TERMS = re.compile(
    r"(?i:base(?:32|64)|b64|utf-?(?:8|16)|sha-?(?:1|256|384|512)|md5|aes(?:128|256)|u?int(?:8|16|32|64)|bytes32"
    r"|oauth[12]|x509|pkcs\d{1,2}|ed25519|pbkdf2|argon2|auth0|k8s|latin-?1)|(?<![A-Za-z\d])(?:[svSV]\d|[eE][cC]2)(?![a-z\d])"
)
PIECE = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
"""One word of an identifier."""
_JOINED_DIGITS = re.compile(r"[A-Za-z]\d+(?=[A-Za-z])")
_HEX = re.compile(r"(?=.*[a-fA-F])(?=.*\d)[\da-fA-F-]{12,}")
_SAMPLE = 64


def without_terms(value: str) -> str:
    """Remove technical terms such as `sha256`, whose digits are no sign of randomness."""
    return _TERMS.sub("_", value)


def is_random(value: str) -> bool:
    """Return true if the value has too many stray letters and unlikely pairs of letters to be made of words."""
    value = without_terms(value[:_SAMPLE])
    if _HEX.fullmatch(value):
        return True
    oddities, letters = len(_JOINED_DIGITS.findall(value)), 0
    for piece in PIECE.findall(value):
        word = piece.lower()
        letters += len(word)
        if word not in _SHORT_WORDS:
            if len(word) < 3:
                oddities += 1
            oddities += sum(word[at : at + 2] not in _COMMON_PAIRS for at in range(len(word) - 1))
    return oddities >= max(3, letters / 5)
