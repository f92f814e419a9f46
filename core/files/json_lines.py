"""Reads JSON Lines."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from genie_mesh.core.errors import InvalidInput

MAX_BYTES = 256 * 1024 * 1024


def json_lines(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """Read each value with its line number. The file may also be one JSON array, or one multi-line object."""
    try:
        whole = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        pass
    else:
        yield from enumerate(whole if isinstance(whole, list) else [whole], 1)
        return
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            try:
                yield number, msgspec.json.decode(line)
            except (msgspec.DecodeError, RecursionError) as error:
                raise InvalidInput(f"{path}, line {number}: not valid JSON: {error}.") from None
