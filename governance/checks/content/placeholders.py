"""Makes the placeholders that stand for redacted values, and puts the values back."""

import hmac
import re
from collections.abc import Callable
from typing import Any

from genie_mesh.governance.checks.content.normalise import Folded
from genie_mesh.governance.model.scan import Scan
from genie_mesh.governance.model.vault import PLACEHOLDER, Original, Vault

Lookup = Callable[[str], Original | None]

_SEPARATORS = re.compile(r"[ .()-]")
_LINK_OR_MARKUP = re.compile(r"<|!\[|\]\(|\]:|//|[\w\]]\.[a-z]{2}", re.IGNORECASE)
_WITH_QUOTES = re.compile(rf"""(\\{{0,64}}")?({PLACEHOLDER.pattern})((?(1)(?:\1)?))""")


class Placeholders:
    """Names the values of one scan. A name is a keyed hash of the run and the value, so it is stable."""

    def __init__(self, key: bytes, run_id: str, vault: Vault, scan: Scan, exact: bool) -> None:
        self._key = key
        self._run_id = run_id
        self._vault = vault
        self._scan = scan
        self._exact = exact

    def make(self, kind: str, text: str, quoted: bool, *, number: bool = False) -> str:
        """Return the placeholder for a value, and record the original.

        `quoted` is for a number in JSON text, and `number` is for one that is a JSON value by itself.
        """
        original = Original(text, bare=quoted or number)
        plain = canonical_form(kind, Folded(text).text)
        digits = self._digits(kind, plain)[:6]
        placeholder = f"[{kind.upper()}_{digits}]"
        taken = self._vault.get(placeholder) or self._scan.originals.get(placeholder)
        if taken is None:
            clashes = False
        elif self._exact:
            clashes = (taken.text, taken.bare) != (text, original.bare)
        else:
            clashes = canonical_form(kind, Folded(taken.text).text) != plain
        if clashes:
            # Another spelling or another value has this name, and each must come back as it was.
            placeholder = f"[{kind.upper()}_{digits}{self._digits(kind, text, str(original.bare))[:10]}]"
        self._scan.redactions.append(kind)
        self._scan.originals[placeholder] = original
        return placeholder

    def _digits(self, *parts: str) -> str:
        return hmac.digest(self._key, "\0".join((self._run_id, *parts)).encode(errors="replace"), "sha256").hex()

    def with_known(self, found: list[tuple[str, int, int]], text: str) -> list[tuple[str, int, int]]:
        """Add the vault's values to what the detectors found in a text, unless a finding already overlaps them."""
        if not (known := self._vault.known_values(text)):
            return found
        covered = bytearray(len(text))
        for _, start, end in found:
            covered[start:end] = b"\1" * (end - start)
        return sorted([*found, *(one for one in known if not any(covered[one[1] : one[2]]))], key=lambda one: one[1])


def canonical_form(kind: str, value: str) -> str:
    if kind == "secret":
        return value
    return value.lower() if kind in ("email", "ip") else _SEPARATORS.sub("", value.lower())


def restore(value: Any, original_of: Lookup) -> Any:
    """Return a JSON value with each known placeholder replaced by what it stands for."""
    if isinstance(value, dict):
        return {_restore_text(key, original_of): restore(item, original_of) for key, item in value.items()}
    if isinstance(value, list):
        return [restore(item, original_of) for item in value]
    if not isinstance(value, str):
        return value
    whole = original_of(value) if len(value) < 64 else None
    return int(whole.text) if whole and whole.bare and whole.text.isdecimal() else _restore_text(value, original_of)


class AnswerRestorer:
    """Restores values in an answer, piece by piece, up to its first link or markup, which could send them elsewhere."""

    def __init__(self, original_of: Lookup) -> None:
        self._original_of = original_of
        self._has_stopped = False

    def __call__(self, piece: str) -> str:
        if self._has_stopped:
            return piece
        end = len(piece)
        if link := _LINK_OR_MARKUP.search(piece):
            # The word that has the link may start with a placeholder.
            self._has_stopped, end = True, max(piece.rfind(" ", 0, link.start()), 0)
        return _restore_text(piece[:end], self._original_of) + piece[end:]


def _restore_text(text: str, original_of: Lookup) -> str:
    def put_back(match: re.Match[str]) -> str:
        opening, placeholder, closing = match.groups("")
        if (original := original_of(placeholder)) is None:
            return match[0]
        # Redaction put these quotes around a bare number.
        return original.text if original.bare and closing else f"{opening}{original.text}{closing}"

    return _WITH_QUOTES.sub(put_back, text) if "[" in text and PLACEHOLDER.search(text) else text
