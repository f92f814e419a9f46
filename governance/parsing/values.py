"""Finds the values in a text, in a form in which equal ones compare equal.

Nothing here folds look-alike letters: a Cyrillic twin of an address is another address.
"""

import re
from collections.abc import Iterator

import re2

from genie_mesh.core.slices import pause, pieces_of
from genie_mesh.governance.model.action import Value
from genie_mesh.governance.model.vault import PLACEHOLDER
from genie_mesh.governance.parsing.words import UNSPACED, fold

_LETTER = r"a-z0-9\x{c0}-\x{52f}"
_REST = r"""[^\s<>"'`)\]]"""
# A quote or a bracket ends a URL, unless the name of the host goes on after it. A browser would read that far.
_HOST = r"""(?:[^\s<>"/?#\]]*[.@][a-z0-9])"""
_ADDRESS = re2.compile(
    (
        rf"(?i)[a-z][a-z0-9+]*://(?:{_HOST}{_REST}*|{_REST}+)|www\.{_REST}+"
        r"""|\bhttps?:/?[^\s<>"'`)\]/][^\s<>"]*"""
        rf"|[{_LETTER}_][{_LETTER}_.+%'-]*@[{_LETTER}-]+(?:\.[{_LETTER}-]+)+"
        rf"|(?:(?:[{_LETTER}_-]+\.)+[a-z][a-z-]+|\d{{1,3}}(?:\.\d{{1,3}}){{3}})\b(?::\d+)?(?:[/?#]{_REST}*)?"
        r"|(?-i:\b[A-Z]{2}\d{2}(?:[A-Z0-9]{10,30}|(?: [A-Z0-9]{4}){2,7}(?: [A-Z0-9]{1,3})?)\b)"
        r"|\b0x[0-9a-f]{20,}\b|\+\d[\d ()-]{6,18}\d|\b\d{3}[ -]\d{3}[ -]\d{4}\b|\b\d{8,}\b"
    ).encode()
)
_MAY_HOLD_ADDRESS = re.compile(r"[.:+]\S|[0-9].{7}")
_MAX_RUN_CHARS = 512
_LONG_TEXT = 8 * _MAX_RUN_CHARS
_BETWEEN_VALUES = re.compile(r'[\s<>"`)\]]')
_IN_RUN = r"[\w.+%'\xc0-\u052f-]"
_URL_OR_LONG_RUN = re.compile(rf"""https?://[^\s<>"'`)\]]+|(?<!{_IN_RUN})({_IN_RUN}{{{_MAX_RUN_CHARS},}})""")
_URL = re.compile(
    r"(?:([a-z][a-z0-9+]*):(?:/+|(?:(?<=^http:)|(?<=^https:))[/\\]*)|//)?([^/?#\\]*)(.*)", re.IGNORECASE | re.DOTALL
)
_TEXT_GLUED_ON = re.compile(rf"\.(?<=\.[a-z]{{3}}\.)[A-Z][a-z]+$|[{UNSPACED}\u2018-\u201f\u3001-\u303f\uff01-\uff65]")
_CLOSES = re.compile(r"['`)]")
_ACCOUNT = re.compile(r"[a-z]{2}\d{2}[a-z0-9]{8,30}|0x[0-9a-f]{20,}|\+?\d{8,}")
_LIST_BREAK = re.compile(r"[,;\n]")
_NAMED_ADDRESS = re.compile(r"""(?:[^\W\d_]|[ '"-]|\.(?![^\W\d_]{2})){0,80}<([^<>\s/@]+@[^<>\s/]+)>""")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_COMMON_DOMAINS = frozenset(
    "app biz blog click cloud com dev edu example gov info link live net online org page pro shop site store tech "
    "test top website xyz".split()
)
_FILE_ENDINGS = frozenset("cc cs db go gz js kt md pl py rb rs sh so ts xz".split())


def addresses(text: str) -> Iterator[Value]:
    """Yield every URL, mail address, account number and phone number."""
    if len(text) > _LONG_TEXT:
        text = "".join([_URL_OR_LONG_RUN.sub(_cut_up, piece) for piece in pieces_of(text, _BETWEEN_VALUES)])
    elif not _MAY_HOLD_ADDRESS.search(text):
        return
    for match in _ADDRESS.finditer(text.encode()):
        pause()
        value = value_of(match.group().decode().rstrip(".,;:!?*"))
        if value.shape != "name":
            yield value


def readable_addresses(text: str) -> Iterator[Value]:
    """Yield the addresses that a reader may take from a text."""
    for value in addresses(text):
        yield from readings(value)


def readings(address: Value) -> Iterator[Value]:
    """Yield an address and, since a URL can end where the next word follows unspaced, what comes before that word."""
    yield address
    if glued := _TEXT_GLUED_ON.search(address.text):
        yield value_of(address.text[: glued.start()])
    if address.shape == "url" and (closed := _CLOSES.search(address.text)):
        yield value_of(address.text[: closed.start()])


def address_list(text: str) -> Iterator[Value]:
    """Yield the values of a target. `Ann <ann@corp.example>, bob@corp.example` has two, and no text goes unchecked."""
    has_several = "@" in text and "://" not in text
    for piece in _LIST_BREAK.split(text) if has_several else [text]:
        if piece := piece.strip():
            named = _NAMED_ADDRESS.fullmatch(piece)
            yield value_of(named[1] if named else piece)


def _cut_up(match: re.Match[str]) -> str:
    """Break a long run of characters into lines. Searching it whole would take quadratic time."""
    if (run := match[1]) is None:
        return match[0]
    return "\n".join(run[start : start + _MAX_RUN_CHARS] for start in range(0, len(run), _MAX_RUN_CHARS))


def value_of(text: str) -> Value:
    """Read a whole string as one value."""
    text = text.strip()
    lower = fold(text)
    if text[:1] == "[" and PLACEHOLDER.fullmatch(text):
        # In running text the brackets are punctuation, so they are no part of the key.
        return Value(text, "name", lower[1:-1])
    compact = lower.replace(" ", "").replace("-", "").replace("(", "").replace(")", "")
    if _ACCOUNT.fullmatch(compact) and not _DATE.match(lower):
        return Value(text, "account", f"account:{compact}")
    if "@" in lower[1:] and "/" not in lower and " " not in lower:
        return Value(text, "email", f"email:{lower.removeprefix('mailto:')}")
    if "." in lower or "://" in lower:
        scheme, host, rest = split_url(text)
        if " " not in host and (scheme or host.startswith("www.") or _is_domain(host, rest)):
            prefix = "" if scheme in ("", "http", "https") else f"{scheme}://"
            return Value(text, "url", f"url:{prefix}{host.removeprefix('www.')}{rest.rstrip('/')}")
    return Value(text, "name", " ".join(lower.lstrip("#@").split()))


def split_url(url: str) -> tuple[str, str, str]:
    """Return a URL's scheme, its host with any user and port, and the rest. Only the rest keeps its case."""
    match = _URL.fullmatch(url)
    scheme, host, rest = match.groups("") if match else ("", "", url)
    return scheme.lower(), fold(host), rest


def host_of(link: Value) -> str | None:
    """Return the host and port of a web address. Any other value has none, and nor has a URL with a user name."""
    scheme, host, _ = split_url(link.text)
    return host if link.shape == "url" and scheme in ("", "http", "https") and "@" not in host else None


def _is_domain(host: str, rest: str) -> bool:
    """Return true for a domain such as `corp.example`, and false for a file name such as `report.pdf`."""
    name, _, ending = host.partition(":")[0].rpartition(".")
    if not name.strip("."):
        return False
    if ending.isdigit():
        return name.count(".") == 2
    is_country = len(ending) == 2 and ending not in _FILE_ENDINGS
    return ending.replace("-", "").isalpha() and (bool(rest) or is_country or ending in _COMMON_DOMAINS)
