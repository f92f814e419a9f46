"""Writes and reads an export of the audit log, which is a file of JSON Lines."""

import io
import json
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

import msgspec

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.escaping import escaped_json
from genie_mesh.governance.audit.format import Damaged, Item
from genie_mesh.governance.audit.tree_format import Line

_LINES_PER_CHUNK = 500
_MAX_LINE = 64 * 1024 * 1024


def export_chunks(items: Iterable[Item | Line]) -> Iterator[bytes]:
    stream, encoder = iter(items), msgspec.json.Encoder()
    while batch := list(islice(stream, _LINES_PER_CHUNK)):
        yield escaped_json(encoder.encode_lines(batch))


def read_export(path: Path, progress: Callable[[float], None] | None = None) -> Iterator[Item]:
    """Stream an export, in whichever Unicode encoding and with whichever line ends it was saved."""
    decoder: msgspec.json.Decoder[Item] = msgspec.json.Decoder(Item)
    size = path.stat().st_size
    with path.open("rb") as raw:
        text = io.TextIOWrapper(raw, json.detect_encoding(raw.peek(4)[:4]), errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
            if progress and size and number % _LINES_PER_CHUNK == 0:
                progress(raw.tell() / size)
            if not (content := line.strip("\ufeff\x1a \t\n")):
                continue
            try:
                yield decoder.decode(content)
            except (msgspec.DecodeError, RecursionError) as error:
                if number == 1 and not content.startswith("{"):
                    raise InvalidInput(f"{path} is not an audit export: expected JSON Lines.") from None
                yield Damaged(f"Line {number} cannot be read: {error}.")
