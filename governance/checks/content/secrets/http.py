"""Finds credentials in a URL's authority, an Authorization header and cookies."""

import binascii
import re
from collections.abc import Iterator

from genie_mesh.governance.checks.content.patterns import Span
from genie_mesh.governance.checks.content.secrets import literals
from genie_mesh.governance.checks.content.secrets.hints import Hint

URL_PASSWORD = r"""://[^\s/:"]*:[^\s/"]+@"""
URL_TOKEN = r"://[\w-]{20,}:?@"
DSN_PASSWORD = r"""\w:[^\s/":]+@tcp\("""
_CREDENTIAL = r"[\w.~+/:=|-]{8,}"
_HEADER = r"""(?i:authorization)["'\]]{0,2} ?(?:[:=,]|=>) ?["'`]?"""
AUTHORIZATION = rf"(?:(?i:\b(?:bearer|basic))|{_HEADER}[A-Za-z][\w-]{{1,20}}) {{1,4}}{_CREDENTIAL}"
_COOKIE_HEADER = r"""(?i:cookie)["']?(?:: ?| ["'])"""
COOKIES = _COOKIE_HEADER + r"[^\n]*"
OPEN = [r"(?i:bearer|basic) {0,4}", r"(?i:cookie)[\"']? ?", COOKIES]

_PARAMETER = re.compile(r"[A-Za-z_]+=[^=]")
_COOKIE = re.compile(r"""(?<![\w.-])([\w.-]{1,64})=([^\s;,"'\x7f]++)""")
_SESSION = re.compile(r"(?i)sess|sid|auth|token|jwt|login|remember|identity")
_PORT = re.compile(r"\d{1,5}[?#,]")
_EXAMPLES = frozenset({"password", "pass", "passwd", "passphrase", "pwd", "pw"})


def url_password(text: str, start: int, end: int) -> Iterator[Span]:
    opening = text.index(":", start + 3) + 1
    value = text[opening : end - 1]
    # Brackets mark the optional parts of a syntax, as in `user[:password]@`.
    if not (literals.is_stand_in(value[:160]) or value.lower().strip("[]") in _EXAMPLES or _PORT.match(value)):
        yield opening, end - 1


def url_token(text: str, start: int, end: int) -> Iterator[Span]:
    value = text[start + 3 : end].rstrip(":@")
    if literals.is_secret_literal(value, Hint.KEY):
        yield start + 3, start + 3 + len(value)


def dsn_password(text: str, start: int, end: int) -> Iterator[Span]:
    if literals.is_secret_literal(text[start + 2 : end - 5], Hint.PASSWORD):
        yield start + 2, end - 5


def authorization(text: str, start: int, end: int) -> Iterator[Span]:
    opening = text.rindex(" ", start, end) + 1
    scheme = text[start:opening].rstrip().lower()
    if text.startswith(("token=", "key="), opening):
        opening = text.index("=", opening) + 1
    value = text[opening:end].rstrip(".:")
    if scheme == "basic":
        found = _is_user_and_password(value)
    else:
        hint = Hint.LIKELY if scheme.endswith("bearer") and (value.isalnum() or scheme != "bearer") else Hint.TOKEN
        found = not _PARAMETER.match(value) and literals.is_secret_bare(value, hint)
    if found or (scheme.endswith("basic") and _is_user_and_password(value)):
        yield opening, opening + len(value)


def cookies(text: str, start: int, end: int) -> Iterator[Span]:
    for cookie in _COOKIE.finditer(text, start, end):
        if _SESSION.search(cookie[1]) and literals.is_secret_literal(cookie[2], Hint.TOKEN):
            yield cookie.span(2)


def _is_user_and_password(value: str) -> bool:
    try:
        decoded = binascii.a2b_base64(value + "==")
    except ValueError:
        return False
    return (b":" in decoded and decoded.isascii()) or (value.isalnum() and literals.is_secret_bare(value, Hint.KEY))
