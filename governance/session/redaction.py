"""Redacts the history that a client sends with each request, and scans each part of it only once."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple
from weakref import ref

import msgspec

from genie_mesh.core.slices import pause
from genie_mesh.governance.checks.content.normalise import Folded
from genie_mesh.governance.checks.content.scanner import Scanner
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.vault import Vault

_BLOCK_MESSAGES = 16
_MAX_BYTES = 32 * 2**20
_ENTRY_BYTES = 400
_PLACEHOLDER_BYTES = 80
_MOST_VALUES_TO_SEARCH = 32
"""Searching a text for more values than this takes as long as scanning it again."""


class _Scanned(NamedTuple):
    redacted: bytes | None
    """As JSON. It is None if the scan changed nothing."""
    placeholders: tuple[str, ...]
    vault_count: int
    """How many values the vault had when this was last known to be right."""
    unchanged: bytes = b""
    """For a block of messages: the places of those that needed no redaction."""

    @property
    def size(self) -> int:
        return _ENTRY_BYTES + len(self.redacted or b"") + _PLACEHOLDER_BYTES * len(self.placeholders)


class RedactionCache:
    """The latest scans of all runs, in memory only. It holds digests and redacted values, and no original."""

    def __init__(self, max_bytes: int = _MAX_BYTES) -> None:
        self._entries: OrderedDict[Hashable, _Scanned] = OrderedDict()
        self._free_bytes = max_bytes

    def get(self, key: Hashable) -> _Scanned | None:
        if (entry := self._entries.get(key)) is not None:
            self._entries.move_to_end(key)
        return entry

    def clear(self) -> None:
        self._free_bytes += sum(entry.size for entry in self._entries.values())
        self._entries.clear()

    def put(self, key: Hashable, entry: _Scanned) -> None:
        if (replaced := self._entries.pop(key, None)) is not None:
            self._free_bytes += replaced.size
        self._entries[key] = entry
        self._free_bytes -= entry.size
        while self._free_bytes < 0:
            self._free_bytes += self._entries.popitem(last=False)[1].size


class Redactor:
    """Redacts for one caller in one run, under one policy."""

    def __init__(self, scanner: Scanner, run: RunState, private_to: str | None, cache: RedactionCache) -> None:
        self._scanner = scanner
        self._salt = run.placeholder_salt or run.id
        self._vault = run.facts.vault
        self._private_to = private_to
        self._cache = cache

    def redact(self, value: Any) -> Any:
        return self._scan(value)[0]

    def redact_recurring(self, value: Any) -> Any:
        """Give the same result as `redact`, for a value that is likely to come again."""
        vault, key, count = self._vault, self._key_of(value), self._vault.count
        known = self._cache.get(key)
        if known is not None and known.vault_count != count:
            known = None if _is_affected(value, vault, known.vault_count) else known._replace(vault_count=count)
            if known is not None:
                self._cache.put(key, known)
        if known is None:
            redacted, placeholders = self._scan(value)
            encoded = None if redacted is value else msgspec.json.encode(redacted)
            self._cache.put(key, _Scanned(encoded, placeholders, count))
            return redacted
        if known.redacted is None:
            return value
        # This caller has shown that it knows the values, which may have been private to another.
        vault.keep({name: kept for name in known.placeholders if (kept := vault.get(name))}, self._private_to)
        return msgspec.json.decode(known.redacted)

    def redact_messages(
        self, messages: Sequence[Any], rewrite: Callable[[int], Any], way: Hashable, replaced: Collection[int]
    ) -> list[Any]:
        """Return `rewrite(index)` for each message, without calling it for those that it is known to leave alone.

        Most old messages need no redaction, so one digest stands for a block of them. `way` names what `rewrite` does
        with a message, apart from those at the indexes in `replaced`.
        """
        vault, result = self._vault, [*messages]
        in_blocks = len(messages) - len(messages) % _BLOCK_MESSAGES
        for start in range(0, in_blocks, _BLOCK_MESSAGES):
            key, count = (way, self._key_of(messages[start : start + _BLOCK_MESSAGES])), vault.count
            known, unchanged = self._cache.get(key), bytearray()
            was_unchanged = known.unchanged if known and known.vault_count == count else b""
            for place, index in enumerate(range(start, start + _BLOCK_MESSAGES)):
                # A value that the vault has just gained may stand in any later message.
                if place not in was_unchanged or index in replaced or vault.count != count:
                    result[index] = rewrite(index)
                    if index in replaced or result[index] != messages[index]:
                        continue
                unchanged.append(place)
            if unchanged != was_unchanged:
                self._cache.put(key, _Scanned(None, (), count, bytes(unchanged)))
        result[in_blocks:] = map(rewrite, range(in_blocks, len(messages)))
        return result

    def _key_of(self, value: Any) -> Hashable:
        """Name all that a scan depends on, except for the values that the vault has gained since."""
        pause()
        digest = hashlib.sha256(msgspec.json.encode(value)).digest()
        return ref(self._scanner), self._salt, self._vault.generation, digest

    def _scan(self, value: Any) -> tuple[Any, tuple[str, ...]]:
        scan = self._scanner.scan(value, self._salt, self._vault)
        # A model can pass on a placeholder from any text that it saw, also from one that is no step.
        self._vault.keep(scan.originals, self._private_to)
        return scan.value, tuple(scan.originals)


def _is_affected(value: Any, vault: Vault, count: int) -> bool:
    """Return true if a scan could now find other values of the vault than when that had `count` of them."""
    changed = vault.watched_differently_since(count)
    if len(changed) > _MOST_VALUES_TO_SEARCH:
        return True
    text = Folded("\0".join(_texts_in(value))).text
    return any(each in text for each in changed)


def _texts_in(value: Any) -> Iterator[str]:
    """Yield all that a scan reads: keys, strings and whole numbers."""
    if isinstance(value, dict | list):
        pause()
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts_in(item)
    else:
        yield str(int(value) if isinstance(value, float) and value.is_integer() else value)
