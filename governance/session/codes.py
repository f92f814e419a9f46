"""The codes with which a user confirms a held reply in a chat: how one is made, found and masked."""

import re
import secrets
from typing import Any, TypeVar, cast

import msgspec

from genie_mesh.governance.model.conversation import Turn
from genie_mesh.governance.model.inserted import without_inserted

T = TypeVar("T")

MASK = "GENIE-XXX-XXX-XXX"
"""Stands for a code everywhere but in the reply to the client."""

_MASKED_DIGITS = MASK.removeprefix("GENIE")
# It begins with a literal, which makes the search of a long history fast.
_DIGITS = re.compile(rb"-(?<=(?i:genie)-)\d{3}-\d{3}-\d{3}")
_COPIED_WITH_IT = "`*"


def new_code() -> str:
    """Return a code of digits, which every keyboard has."""
    return "-".join(["GENIE", *(f"{secrets.randbelow(1000):03}" for _ in range(3))])


def masked(value: T) -> T:
    """Mask all that has a code's shape in a JSON value. If nothing has, return that very value."""
    encoded, count = _DIGITS.subn(_MASKED_DIGITS.encode(), msgspec.json.encode(value))
    return cast(T, msgspec.json.decode(encoded)) if count else value


def is_code(turn: Turn) -> bool:
    """Return true if a masked code is all that the user says in this turn."""
    if turn.role != "user":
        return False
    text = turn.content if isinstance(turn.content, str) else "\n".join(_texts(turn.content))
    return _MASKED_DIGITS in text and code_in(turn) == MASK


def code_in(turn: Turn) -> str:
    """Return the user's own words in the form in which they are compared with a code."""
    return own_words(turn).strip(_COPIED_WITH_IT).upper()


def own_words(turn: Turn) -> str:
    """Return a user's message without the text that a client has inserted."""
    return "\n".join(without_inserted(_texts(turn.content))[0]).strip()


def _texts(content: Any) -> list[str]:
    """A part that is no text, such as an image, is something that the user says too."""
    parts = content if isinstance(content, list) else [{"text": content or ""}]
    return [text if isinstance(text := part.get("text"), str) else "(attachment)" for part in parts]
