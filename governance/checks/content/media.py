"""Recognises images, audio and files, whose content the scanner cannot read."""

import binascii
import hashlib
import re
import string
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import msgspec

from genie_mesh.core.slices import pause
from genie_mesh.governance.model.payload import Payload, with_payloads

DATA_URL = re.compile(r"data:([\w.+-]{1,40}/[\w.+-]{1,80})(?:;[\w=.-]{1,40}){0,4};base64,", re.ASCII)
_PART_KINDS = {
    **dict.fromkeys(("image", "image_url", "input_image", "image_file"), "image"),
    **dict.fromkeys(("audio", "audio_url", "input_audio"), "audio"),
    **dict.fromkeys(("video", "video_url"), "video"),
    **dict.fromkeys(("file", "input_file", "document"), "file"),
}
_PAYLOAD_KEYS = frozenset({"data", "blob", "file_data", "b64_json"})
_SOURCE_KEYS = _PAYLOAD_KEYS | _PART_KINDS.keys() | {"source", "file_id", "file_url", "url"}
SHORTEST_BINARY = 1024
# How PNG, JPEG, GIF, WebP or WAV, TIFF, AVIF or MP4, PDF, Ogg and MP3 files start, in base64.
_SIGNATURE = re.compile(r"iVBORw0KGg|/9j/|R0lGOD[dl]|UklGR|SUkqA|TU0AK|AAAA..Z0eX|JVBERi0|T2dnUw|SUQz[A-B]")
# WebM, FLAC, bare MP3 or AAC frames, and the ZIP files of office programs.
_OTHER_SIGNATURE = re.compile(r"GkXfo|ZkxhQ|//[E-Za-z0-9+/]|UEsDB")
BASE64 = f"{string.ascii_letters}{string.digits}+/=".encode()
SHORTEST_DETACHED = 16 * 1024
"""The shortest payload that is detached. A shorter one is cheap to scan, and a model could have written it."""
STAND_IN = "[unread media "
_FILE_KEYS = _SOURCE_KEYS | {"images", "screenshot", "result", "base64"}
_PRINTABLE = string.printable.encode()
_SAMPLES, _SAMPLE_CHARS = 64, 256
# A digest in letters cannot be taken for a card or a phone number.
_AS_LETTERS = str.maketrans(string.digits, "ghijklmnop")
_RUN = re.compile(r"[A-Za-z0-9+/_-]{24,}")
_LINE_LENGTHS = (64, 76)
_SHORTEST_SURROUNDING = 44
_SHORTEST_URL_SAFE_SURROUNDING = 128


def part_kind(part: dict[str, Any]) -> str | None:
    """Return the kind of media that the object carries or points to, or None."""
    kind = part.get("type")
    if isinstance(kind, str) and kind in _PART_KINDS and not _SOURCE_KEYS.isdisjoint(part):
        return _PART_KINDS[kind]
    return "file" if "blob" in part and "uri" in part else None


def is_binary(key: str, text: str) -> bool:
    """Return true if the text is base64 of binary data. Redacting a chance match in it would ruin the file."""
    header = DATA_URL.match(text)
    is_payload = len(text) >= SHORTEST_BINARY and (header or key in _PAYLOAD_KEYS)
    if not (is_payload or _SIGNATURE.match(text, header.end() if header else 0)):
        return False
    try:
        binascii.a2b_base64(text[header.end() if header else 0 :], strict_mode=True).decode()
    except UnicodeDecodeError:
        return True
    except ValueError:
        pass
    return False


def text_in(encoded: str) -> str | None:
    """Return the text of a file in base64, if it is UTF-8. Its declared type is the sender's word, so it is ignored."""
    if _SIGNATURE.match(encoded):
        return None
    try:
        text = binascii.a2b_base64("".join(encoded.split()), strict_mode=True).decode()
    except ValueError:
        return None
    return None if "\0" in text else text


def as_base64(text: str) -> str:
    return binascii.b2a_base64(text.encode(), newline=False).decode()


def with_texts_decoded(value: Any) -> Any:
    """Return the value with the text of each text file in place of its base64, for the checks to read."""
    return _with_text_files(value, lambda _header, text: text)


def with_texts_edited(value: Any, edit: Callable[[str], str]) -> Any:
    """Return the value with each text file edited, and still in base64."""
    return _with_text_files(
        value, lambda header, text: None if (new := edit(text)) == text else header + as_base64(new)
    )


def _with_text_files(value: Any, replace: Callable[[str, str], str | None]) -> Any:
    """Return the value with each text file replaced by `replace(header, text)`. The header is that of a data URL.

    If `replace` returns None for every file, the value is not copied.
    """
    if not isinstance(value, dict | list):
        return value
    changed: Any = value
    for name, item in value.items() if isinstance(value, dict) else enumerate(value):
        new = _with_text_files(item, replace)
        if isinstance(item, str) and name in _SOURCE_KEYS and isinstance(value, dict):
            header = match[0] if (match := DATA_URL.match(item)) else ""
            is_file = header or name in ("blob", "file_data") or (name == "data" and value.get("type") == "base64")
            if is_file and (text := text_in(item[len(header) :])):
                new = replace(header, text) or item
        if new is not item:
            changed = value.copy() if changed is value else changed
            changed[name] = new
    return changed


def detach(value: Any) -> tuple[Any, tuple[Payload, ...]]:
    """Return the value with a short stand-in for each file, and the files.

    A stand-in holds a digest, so that an approval of one file does not cover another.
    """
    if _has_no_room_for_a_file(value):
        return value, ()
    payloads = tuple(payloads_in(value))
    return with_payloads(value, (Payload(each.place, _stand_in(each.text)) for each in payloads)), payloads


def _has_no_room_for_a_file(value: Any) -> bool:
    """Return true if the value cannot hold a file, which is a long stretch of JSON with no quotation mark.

    Encoding a value is far quicker than walking it.
    """
    if not isinstance(value, (dict, list)):
        return True
    try:
        encoded = msgspec.json.encode(value)
    except (UnicodeError, RecursionError, TypeError):
        return False
    half = SHORTEST_DETACHED // 2
    return all(encoded.find(b'"', start, start + half) >= 0 for start in range(0, len(encoded) - half, half))


def payloads_in(value: Any, key: str = "", place: tuple[int, ...] = ()) -> Iterator[Payload]:
    """Find the files in a value. Base64 in a field for text, such as a message's `content`, is text."""
    if not isinstance(value, dict | list):
        return
    items = value.items() if isinstance(value, dict) else ((key, item) for item in value)
    for position, (name, item) in enumerate(items):
        if isinstance(item, str):
            if len(item) >= SHORTEST_DETACHED and name in _FILE_KEYS and _is_file(item):
                yield Payload((*place, position), item)
        elif item and isinstance(item, dict | list):
            pause()
            yield from payloads_in(item, name, (*place, position))


def _is_file(text: str) -> bool:
    """Return true if the text is pure base64 of a known kind of file, and is not mostly text, encoded or not."""
    start = header.end() if (header := DATA_URL.match(text)) else 0
    if not (text.isascii() and (_SIGNATURE.match(text, start) or _OTHER_SIGNATURE.match(text, start))):
        return False
    encoded = text.encode()
    if len(encoded.translate(None, BASE64)) != len(encoded[:start].translate(None, BASE64)):
        return False
    if encoded.find(b"=", start, -2) >= 0:
        return False
    stride = (len(encoded) - start - _SAMPLE_CHARS - 4) // _SAMPLES // 4 * 4
    sample = b"".join(encoded[at : at + _SAMPLE_CHARS] for at in range(start, start + stride * _SAMPLES, stride))
    decoded = binascii.a2b_base64(sample)
    is_encoded_text = len(decoded.translate(None, _PRINTABLE)) < len(decoded) // 20
    is_joined_words = (
        len(sample.translate(None, f"{string.ascii_lowercase}{string.digits}".encode())) < len(sample) // 4
    )
    return not (is_encoded_text or is_joined_words or _is_utf8(text[start : start + len(sample) // 4 * 4 - 1024]))


def _is_utf8(encoded: str) -> bool:
    """Return true if everything after a file's first bytes is text, in any script."""
    text = binascii.a2b_base64(encoded)[32:].decode(errors="replace")[3:-3]
    return "\N{REPLACEMENT CHARACTER}" not in text and "".join(text.split()).isprintable() and not text.isascii()


def _stand_in(text: str) -> str:
    header = DATA_URL.match(text)
    digest = hashlib.sha256(text.encode()).hexdigest()[:32].translate(_AS_LETTERS)
    return f"{header[0] if header else ''}{STAND_IN}{digest}]"


class EncodedRuns:
    """The runs of base64 in a text, in which any short pattern turns up by chance."""

    def __init__(self, text: str) -> None:
        self._text = text

    def surround(self, start: int, end: int) -> bool:
        """Return true if the span is only a part of a run of base64."""
        index = bisect_right(self._runs, start, key=lambda run: run[0]) - 1
        if index < 0:
            return False
        left, right, is_file, is_dense, is_standard = self._runs[index]
        if end > right:
            return False
        around = right - left - (end - start)
        if is_file or not (around and is_dense):
            return is_file
        if is_standard:
            return around >= _SHORTEST_SURROUNDING or right - left in _LINE_LENGTHS
        return around >= _SHORTEST_URL_SAFE_SURROUNDING

    @cached_property
    def _runs(self) -> list[tuple[int, int, bool, bool, bool]]:
        """Each run's start and end, then three flags: it is a known file, is rich in capitals, and has no - or _."""
        return [
            (
                *run.span(),
                bool(_SIGNATURE.match(run[0])) or self._text.endswith(";base64,", 0, run.start()),
                4 * sum(map(str.isupper, run[0][:1024])) >= len(run[0][:1024]),
                "-" not in run[0] and "_" not in run[0],
            )
            for run in _RUN.finditer(self._text)
        ]
