"""Takes quoted values out of a text that is stored where it cannot be erased."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from genie_mesh.core.slices import pause
from genie_mesh.governance.model.action import is_short_number

ERASED = "[ERASED]"
"""This marker takes the place of a required text that has been erased."""

_SHORTEST_QUOTE = 4
"""The shortest value that counts as a quote. A shorter one usually appears in a sentence by chance."""


def without_values(text: str, values: Iterable[str | None]) -> str:
    """Replace each value where it stands as a whole. A short number stays, since it may be a step's number."""
    found = {value for value in values if value and value in text and not is_short_number(value)}
    if not found:
        return text
    return re.sub("|".join(map(_whole, sorted(found, key=len, reverse=True))), "[VALUE]", text)


def quoted_in(text: str, content: Any) -> tuple[str, ...]:
    """Return the strings and numbers of `content` that a free text repeats."""
    return tuple({value for value in _leaves(content) if len(value) >= _SHORTEST_QUOTE and value in text})


def _whole(value: str) -> str:
    # Only ASCII counts as a word here, because other scripts may have no spaces.
    before, after = (re.match(r"\w", edge, re.ASCII) for edge in (value[0], value[-1]))
    return ("(?<![A-Za-z0-9])" if before else "") + re.escape(value) + ("(?![A-Za-z0-9])" if after else "")


def _leaves(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        pause()
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    elif value is not None and not isinstance(value, bool):
        yield str(value)
