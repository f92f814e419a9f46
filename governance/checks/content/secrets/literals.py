"""Decides whether a value is a secret, or is only code, prose or a stand-in for a secret."""

import re

from genie_mesh.governance.checks.content.secrets import hints
from genie_mesh.governance.checks.content.secrets.hints import Hint
from genie_mesh.governance.checks.content.secrets.randomness import PIECE, is_random, without_terms

_SAMPLE = 160
_TEMPLATE = re.compile(
    r"\x01|\{\{|\{%|<%|<\?|[$#]\{[\w.]+[}:(\[ -]|\$\([a-zA-Z_]+[ )]|\{(?:[a-z_.]{2,})?\}|%\(\w+\)|\*{3}|\.{3}|[xX]{5}"
    r"|^(?:%[sdvrq@]|%\w+%|@\w+@|\$\d|\$\{.*|\$env:\w+|\{\d\}|<[\w .:/-]*>|\[[A-Za-z _]*\]|__\w+__|\\\(.*|[xX]+)$"
)
_REFERENCE = re.compile(r"[$:@]([A-Za-z_][\w.>-]*)|\{([A-Za-z_].*)\}")
_EXAMPLE = re.compile(r"(?i)(?:^|[_-])(?:your|insert|enter|replace|placeholder|redacted)|[_ -]here$")
_ELSEWHERE = re.compile(
    r"[a-z][a-z+]{1,15}://|www\.|arn:|urn:|(?:env|file|vault|ref):|(?:~|\.\.?)/|[A-Z]:\\|/(?:[a-z][a-z_.-]*(?:/|$))"
    r"|[\w./-]+\.(?:pem|key|json|txt|ya?ml|crt|p12|pfx|env|html?|js|py)$|\d{4}-\d\d-\d\d(?:T[\d:.Z+]+)?$"
)
_STATES = frozenset(
    """null nil none true false yes no on off undefined unknown empty blank unset set not required optional missing
    invalid valid incorrect correct wrong expired hidden masked redacted removed omitted changed unchanged updated reset
    enabled disabled weak strong medium ok done pending failed error tbd todo na same see below above auto prompt ask
    encrypted hashed protected provided include omit inherit forgotten mandatory confidential sent saved accepted
    str string text bytes bool boolean int integer number any object char varchar unicode array buffer list dict never
    value val arg args param input data self this new old type name field result bearer basic stdin""".split()
)
_PROSE = frozenset(
    """a an the is are was be been must should cannot can not no at to of for or and in with your you this that too
    please enter required invalid least characters if from used will does has""".split()
)
_NAME = r"[A-Za-z_$][\w$]*+"
_PATH = re.compile(rf"[-+*&!@:~.(\[{{<]*+({_NAME}(?:(?:[?!&]?\.|->|::){_NAME})*+)")
_OPERATOR = re.compile(r"[(\[<{]|!\(|\|\||&&|\?\?|[,;+=|)\]}]|:$")
_NUMBER = re.compile(r"[-+$]?\d[\d,]*\.\d+\S*|0x[\da-fA-F]{1,8}[uUlL]*|\d+-(?:\d+|[a-z-]+)|\d{1,3}[a-z]+")
_RESOURCE = re.compile(r"[a-z]+(?:[-/][a-z]+)+-?\d")
_PHRASE = re.compile(r"[A-Za-z][a-z]{3,}|[a-z]+(?:-[a-z]+){2,}")
_LONG_RUN = re.compile(r"[A-Za-z\d]{8,}")
_GENERATED = re.compile(r"(?=.*[A-Z])(?=.*[a-z])[A-Za-z\d+/=]{10,}")
_DIGIT = re.compile(r"\d")
_LETTER = re.compile(r"[A-Za-z]")
_SYMBOL = re.compile(r"[A-Za-z][@#$%^&*!]+[A-Za-z]|[a-z]{4}[!#$]$")
_STEM = re.compile(rf"{hints.STEM}s?")


def is_stand_in(value: str) -> bool:
    """Return true for a template, a mask, a variable or an instruction to the reader."""
    if _TEMPLATE.search(value) or not any(map(str.isalnum, value)):
        return True
    if reference := _REFERENCE.fullmatch(value):
        name = reference[1] or reference[2]
        return not _has_random_run(name) and (value[0] == "$" or not _has_digits(name) or "[" in name)
    return bool(_EXAMPLE.search(value)) and not _has_random_run(value)


def is_secret_literal(value: str, hint: Hint) -> bool:
    """Return true if a value that is known to be data is a secret. Data is quoted, in an element, or in JSON."""
    value = value[:_SAMPLE]
    if len(value) < 3 or value[0].isspace() or _is_harmless(value):
        return False
    if " " in value or "\n" in value:
        return hint == Hint.PASSWORD and _is_passphrase(value)
    if _looks_secret(value, hint):
        return True
    return hint >= Hint.SECRET and "\x7f" not in value and _is_chosen_word(value, hint)


def is_secret_bare(value: str, hint: Hint, *, words_count: bool = False) -> bool:
    """Return true if an unquoted value is a secret and not code. Set `words_count` where code is unlikely."""
    value = value[:_SAMPLE]
    if len(value) < 4 or _is_code(value) or _is_harmless(value):
        return False
    if _looks_secret(value, hint):
        return True
    return words_count and hint >= Hint.SECRET and bool(_PHRASE.fullmatch(value)) and not _is_label(value)


def _is_harmless(value: str) -> bool:
    return value.lower().rstrip(".") in _STATES or bool(_ELSEWHERE.match(value) or is_stand_in(value))


def _looks_secret(value: str, hint: Hint) -> bool:
    if hint <= Hint.TOKEN:
        if value.startswith("0x") and len(value) == 42:
            return False  # A coin's contract address.
        if hint == Hint.KEY:
            shortest = 16
        elif _has_digits(value):
            shortest = 8
        else:
            shortest = 12
        return hint > Hint.NONE and len(value) >= shortest and _has_random_run(value)
    if value.isdigit():
        return len(value) >= (4 if hint == Hint.PASSWORD else 10)
    is_resource = hint < Hint.PASSWORD and _RESOURCE.fullmatch(value)
    if (is_resource or _NUMBER.fullmatch(value)) and not _has_random_run(value):
        return False
    if len(value) >= 6 and _has_digits(value) and _LETTER.search(value):
        return True
    return len(value) >= 8 and (is_random(value) or (hint == Hint.PASSWORD and bool(_SYMBOL.search(value))))


def _has_digits(value: str) -> bool:
    return bool(_DIGIT.search(value) and _DIGIT.search(without_terms(value)))


def _has_random_run(value: str) -> bool:
    """Return true if one long run in the value looks random. Joined abbreviations would look random as a whole."""
    if any(is_random(run) for run in _LONG_RUN.findall(value)):
        return True
    return len(value) >= 12 and len(_DIGIT.findall(value)) >= 2 and "." not in value and is_random(value)


def _is_code(value: str) -> bool:
    if value[0] in "([{" and (value[-1] in ")]}" or not _has_digits(value)):
        return not _has_random_run(value) or "," in value
    path = _PATH.match(value)
    if path is None:
        return False
    name, rest = path[1], value[path.end() :]
    if rest.startswith("(") and "_" in name:
        return True
    if rest.strip("!?"):
        if not _OPERATOR.match(rest) or _has_random_run(name):
            return False
        if rest[0] in "+=" and _GENERATED.fullmatch(value) and is_random(value):
            return False
        # A generated password may hold a bracket, but seldom a word before it.
        is_word = len(name) >= 3 and not _has_digits(name) and not is_random(name)
        return is_word or value[-1] in ")]>([" or not (_has_digits(value) and is_random(value))
    if _has_random_run(name):
        return False
    digits = len(_DIGIT.findall(without_terms(name)))
    if digits >= 3 and "_" not in name and is_random(name):
        return False
    joined = any(mark in name for mark in ".>:") or ("_" in name and digits < 2)
    return joined or (digits == 1 and name[-1].isdigit() and (_is_label(name) or name[:-1] in _STATES))


def _is_label(value: str) -> bool:
    """Return true for words that name a secret, such as `X-Api-Key` or `userPassword`."""
    return any(_STEM.fullmatch(piece) for piece in PIECE.findall(value)) or hints.read(value)[0] >= Hint.SECRET


def _is_chosen_word(value: str, hint: Hint) -> bool:
    if value.islower() and value.isalpha():
        # `password = "password"` names a field, but `password = "secret"` does not.
        return not _STEM.fullmatch(value) or (hint == Hint.PASSWORD and value == "secret")
    if _is_label(value) or (value.isupper() and "_" in value) or value[-1] in ":." or value[0] in "^-":
        return False
    return hint == Hint.PASSWORD and not _STATES.issuperset(piece.lower() for piece in PIECE.findall(value))


def _is_passphrase(value: str) -> bool:
    words = [piece.lower() for piece in PIECE.findall(value)]
    if "\x7f" in value or value[-1] in " :.?" or _is_label(value) or not _PROSE.isdisjoint(words):
        return False
    # A message starts with a capital, in any language.
    return not _STATES.issuperset(words) and (value[0].islower() or _has_digits(value.split()[0]) or value.istitle())
