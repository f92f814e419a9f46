"""Reads a text file however an editor saved it. Only a CSV file may be in a legacy code page."""

import codecs
import gzip
import logging
import re
import zlib
from pathlib import Path

from genie_mesh.core.errors import InvalidInput

MAX_BYTES = 4 * 1024 * 1024

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_FIX = "Save the file as UTF-8."
# Western text has few accented letters in a row, and none of the five bytes that Windows-1252 leaves undefined.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")

logger = logging.getLogger(__name__)


def read_text(path: Path, *, max_bytes: int = MAX_BYTES) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, without a byte-order mark and with `\\n` line ends."""
    return decode_text(_read_bytes(path, max_bytes), path)


def read_csv_text(path: Path, *, max_bytes: int = MAX_BYTES) -> str:
    """Like `read_text`, but also accept Windows-1252, in which Excel saves CSV. That is a guess, so it warns."""
    data = _read_bytes(path, max_bytes)
    if _looks_like_windows_1252(data):
        logger.warning(
            "%s is not UTF-8, so it was read as Windows-1252. If letters look wrong, save it as UTF-8.", path
        )
        data = data.decode("cp1252").encode()
    return decode_text(data, path)


def _looks_like_windows_1252(data: bytes) -> bool:
    if data.isascii() or _encoding_of(data) != "utf-8" or _NOT_WESTERN.search(data):
        return False
    # A file with any character in UTF-8 is UTF-8, even if it is damaged.
    return data.decode(errors="ignore").isascii()


def decode_text(data: bytes, path: Path | str) -> str:
    """Decode the bytes as `read_text` does. Errors name `path`."""
    encoding = _encoding_of(data)
    try:
        text = _unify_line_ends(data.decode(encoding)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = _unify_line_ends(data[: error.start].decode(encoding)).count("\n") + 1
        raise InvalidInput(
            f"{path}, line {line}: byte 0x{data[error.start]:02X} is not valid {encoding.upper()}; "
            f"the file may be in a legacy code page such as Windows-1252. {_FIX}"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InvalidInput(f"{path}, line {line}: a NUL character has no place in text. {_FIX}")
    return text


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InvalidInput(f"{path} is not a whole gzip file.") from None
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None
    if len(data) > max_bytes:
        raise InvalidInput(f"{path} is over the limit of {max_bytes:,} bytes. Check that it is the right file.")
    return data


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a byte-order mark, the zero bytes of ASCII characters show the width and the byte order.
    head = data[:4096]
    if len(head) >= 4 and not any(head[3::4]) and max(head[2::4]) <= 0x10:
        return "utf-32-le"
    if len(head) >= 4 and not any(head[0::4]) and max(head[1::4]) <= 0x10:
        return "utf-32-be"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 8 > len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
