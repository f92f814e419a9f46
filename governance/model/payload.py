"""A file's base64, kept apart from the content that the checks read."""

from collections.abc import Iterable
from typing import Any

from msgspec import Struct


class Payload(Struct, frozen=True):
    place: tuple[int, ...]
    """The payload's position at each level of the value. Keys would not do, since redaction can change them."""
    text: str

    @property
    def size(self) -> int:
        """The approximate size of the file in bytes."""
        return len(self.text) * 3 // 4


def with_payloads(value: Any, payloads: Iterable[Payload]) -> Any:
    """Put payloads in their places in a value of the shape that they came from. The given value is not changed."""
    if not payloads:
        return value
    copies: dict[tuple[int, ...], tuple[Any, list[str] | range]] = {}
    root = [value]
    for payload in payloads:
        parent: Any = root
        slot: str | int = 0
        for depth, position in enumerate(payload.place):
            if (path := payload.place[:depth]) not in copies:
                copy = parent[slot] = parent[slot].copy()
                copies[path] = copy, [*copy] if isinstance(copy, dict) else range(len(copy))
            parent, slots = copies[path]
            slot = slots[position]
        parent[slot] = payload.text
    return root[0]
