"""Runs the readers of each form over one string."""

import re
from collections.abc import Callable, Iterator
from functools import cache

from genie_mesh.core.slices import pause
from genie_mesh.governance.checks.content import media
from genie_mesh.governance.checks.content.patterns import PatternSet, Span
from genie_mesh.governance.checks.content.secrets import (
    assignments,
    commands,
    formats,
    hints,
    http,
    kubernetes,
    literals,
    scripts,
)

Reader = Callable[[str, int, int], Iterator[Span]]

_READERS: list[tuple[str, Reader]] = [
    *((pattern, formats.key) for pattern in formats.KEYS),
    (formats.IN_PATH, formats.in_path),
    (formats.PRIVATE_KEY, formats.private_key),
    (http.URL_PASSWORD, http.url_password),
    (http.URL_TOKEN, http.url_token),
    (http.DSN_PASSWORD, http.dsn_password),
    (http.AUTHORIZATION, http.authorization),
    (http.COOKIES, http.cookies),
    (commands.COMMAND, commands.command),
    (commands.SQL, commands.sql),
    (kubernetes.KIND, kubernetes.secret_data),
    (assignments.NAME, assignments.assignment),
]
TRIGGER = "|".join(
    [
        *(pattern for pattern, _ in _READERS if pattern != assignments.NAME),
        assignments.TRIGGER,
        scripts.TRIGGER,
        rf"(?:{assignments.NAME}|(?i:cookie))\x00",
    ]
)
"""This pattern matches every text in which `find` finds something, if the text follows its key and a NUL."""
_HEADER_KEY = re.compile(r"(?i)(?:authorization|cookie)$")


def find(text: str, key: str = "") -> list[Span]:
    """Return the spans of the secrets in a folded text. `key` is the text's JSON key."""
    view = scripts.ascii_view(text)
    hint = hints.read(scripts.ascii_view(key))[0] if key else hints.Hint.NONE
    if hint and literals.is_secret_literal(view, hint):
        return [(0, len(text))]
    header = f"{key[-13:]}: " if key.isascii() and _HEADER_KEY.search(key) else ""
    return [(start - len(header), end - len(header)) for start, end in _read(header + view) if start >= len(header)]


def is_secret_name(key: str) -> bool:
    """Return true if a JSON key suggests a secret, so that `find` must run even without the trigger."""
    return bool(hints.read(scripts.ascii_view(key))[0] or _HEADER_KEY.search(key))


def open_spans(text: str) -> Iterator[Span]:
    """Yield the parts of a folded text in which, or right after which, a stream must not be cut."""
    view = scripts.ascii_view(text)
    yield from assignments.open_spans(view)
    yield from (found.span() for found in scripts.UNFINISHED.finditer(text))
    for pattern in _open_patterns():
        yield from ((found.start(), found.end(found.lastindex or 0)) for found in pattern.finditer(view))


def _read(view: str) -> Iterator[Span]:
    data, patterns, encoded = view.encode(), _patterns(), media.EncodedRuns(view)
    for hit in patterns.hits(data):
        read, done = _READERS[hit][1], 0
        for start, end in patterns.spans(hit, data):
            if start < done and read is assignments.assignment:
                continue
            for span in read(view, start, end):
                pause()
                done = span[1]
                if not (read is formats.key and encoded.surround(*span)):
                    yield span


@cache
def _patterns() -> PatternSet:
    """Compile the readers' patterns on first use, which keeps start-up fast."""
    return PatternSet([pattern for pattern, _ in _READERS])


@cache
def _open_patterns() -> list[re.Pattern[str]]:
    """Compile the patterns for text that is still arriving.

    Each match, or its last group, ends at the last place where the text before it can affect a finding.
    """
    return [re.compile(pattern) for pattern in (*formats.OPEN, *http.OPEN, *commands.OPEN)]
