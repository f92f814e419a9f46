"""Cuts a text into the pieces by which it is known again when it opens another conversation."""

import re
from collections.abc import Iterable
from itertools import chain, islice, zip_longest

SHORTEST_IN_CALL = 24
SHORTEST_IN_ANSWER = 64
"""In UTF-8 bytes. Unrelated chats could share a shorter piece by chance, and answers are full of stock phrases."""

_PER_TEXT = 8
_PER_REPLY = 64
_PER_OPENING = 2000
_MAX_CHARS = 256 * 1024
# A client may put the text between tags, after a label, or into a JSON string.
_WRAPPING = re.compile(r'</?[\w-]{1,40}(?: [^<>\n]{0,200})?>|: |"|\\n|\n')


def pieces_to_keep(texts: Iterable[str], shortest: int) -> list[str]:
    """Sample each text from start to end, since a client may drop any part. No text crowds out another."""
    longest = sorted((text for text in texts if len(text) * 4 >= shortest), key=len, reverse=True)[:_PER_REPLY]
    samples = [_spread(_pieces(text, shortest, _MAX_CHARS // len(longest))) for text in longest]
    return [*islice(filter(None, chain.from_iterable(zip_longest(*samples))), _PER_REPLY)]


def pieces_to_look_up(texts: Iterable[str]) -> list[str]:
    """The last texts come first, since clients put their own additions before a prompt."""
    pieces = (_pieces(text, SHORTEST_IN_CALL, _MAX_CHARS) for text in [*texts][::-1][:_PER_REPLY])
    return [*islice(chain.from_iterable(pieces), _PER_OPENING)]


def _pieces(text: str, shortest: int, max_chars: int) -> list[str]:
    """Return the text, its lines, and what stands between wrappings, each with its spacing made regular."""
    if len(text) > max_chars:
        text = f"{text[: max_chars // 2]}\n{text[-max_chars // 2 :]}"
    cuts = dict.fromkeys([text, *text.splitlines(), *_WRAPPING.split(text)])
    pieces = dict.fromkeys(" ".join(cut.split()) for cut in cuts)
    return [piece for piece in pieces if len(piece.encode(errors="replace")) >= shortest]


def _spread(pieces: list[str]) -> list[str]:
    if len(pieces) <= _PER_TEXT:
        return pieces
    whole, *parts = pieces
    return [whole, *(parts[number * (len(parts) - 1) // (_PER_TEXT - 2)] for number in range(_PER_TEXT - 1))]
