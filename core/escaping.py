"""Spells out the characters by which text from elsewhere could steer a terminal or mislead a reader."""

import json
import re

# These are control characters, marks that change the direction of text, line separators, invisible tags and lone
# surrogates.
_STEERING = (
    r"\x7f-\x9f\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff\ufff9-\ufffb\ud800-\udfff\U000e0000-\U000e007f"
)
_IN_TEXT = re.compile(rf"[\x00-\x08\x0b\x0c\x0e-\x1f{_STEERING}]|\r(?!\n)")
_IN_JSON = re.compile(f"[{_STEERING}]")


def escaped(text: str) -> str:
    """Return the text with its steering characters spelt out. Line breaks and tabs stay as they are."""
    return _IN_TEXT.sub(_spelt_out, text)


def escaped_json(encoded: bytes) -> bytes:
    """Return the JSON with its steering characters escaped. The result decodes to the same value."""
    if encoded.isascii() and b"\x7f" not in encoded:
        return encoded
    return _IN_JSON.sub(_spelt_out, encoded.decode()).encode()


def _spelt_out(match: re.Match[str]) -> str:
    return f"\\u{ord(match[0]):04x}" if ord(match[0]) <= 0xFFFF else json.dumps(match[0])[1:-1]
