"""Verifies the hash chain, in the same way for a database and for an export."""

from collections.abc import Callable, Collection, Iterable
from itertools import chain

from msgspec import Struct
from msgspec.structs import astuple

from genie_mesh.governance.audit.format import BREAK, GENESIS, Damaged, Item, Record, Seal, entry_hash


class Verification(Struct, frozen=True):
    """The result of verifying the audit log."""

    ok: bool
    entries: int
    """How many entries were read before the end or the first fault."""
    first_bad_seq: int | None = None
    reason: str | None = None
    """Describes the fault. If `ok` is true, it says what could not be compared."""


class Broken(Exception):
    """The first fault. If `rewritten`, the hashes were made anew and the change may lie before `seq`."""

    def __init__(self, seq: int | None, reason: str, *, rewritten: bool = False) -> None:
        super().__init__(reason)
        self.seq = seq
        self.reason = reason
        self.rewritten = rewritten


def require_next(record: Record, seq: int, digest: str) -> None:
    """Raise `Broken` unless the record follows the entry with this number and hash."""
    if record.seq > seq + 1:
        raise Broken(seq + 1, f"Entry {seq + 1} is missing or out of place: the next one is {record.seq}.")
    if record.seq <= seq:
        raise Broken(record.seq, f"Entry {record.seq} is out of place: expected {seq + 1}.")
    if entry_hash(astuple(record)[:-1]) != record.hash:
        raise Broken(record.seq, f"Entry {record.seq} does not match its hash.")
    if record.previous_hash == BREAK:
        raise Broken(record.seq, f"The signed head was missing or foreign before entry {record.seq}.")
    if record.previous_hash != digest:
        raise Broken(record.seq, f"Entry {record.seq} does not follow the one before it.", rewritten=True)


def lineage(seals: Iterable[Seal], last_key: str) -> list[str]:
    """Return the keys that lead to `last_key`, oldest first. Both keys must have signed each hand-over."""
    signed = [seal for seal in seals if seal.is_authentic()]
    given = {(seal.key, seal.other_key) for seal in signed if seal.kind == "handover"}
    taken = {seal.key: seal.other_key for seal in signed if seal.kind == "takeover"}
    keys = [last_key]
    while (earlier := taken.get(keys[0])) and (earlier, keys[0]) in given and earlier not in keys:
        keys.insert(0, earlier)
    return keys


def verify_chain(
    items: Iterable[Item],
    trusted: Collection[str],
    checkpoint: Seal | None = None,
    last_sealed: Callable[[int], int] | None = None,
) -> Verification:
    """Check seals, entries and a head, in that order.

    `last_sealed(n)` returns the last entry up to `n` that a seal vouches for. A rewrite is reported just after it.
    """
    walk = _Walk(checkpoint)
    try:
        walk.require_signed(walk.follow(items), trusted)
    except Broken as fault:
        seq, reason = fault.seq, fault.reason
        if fault.rewritten and seq is not None and last_sealed:
            seq = max(last_sealed(seq - 1), walk.start) + 1
            reason += f" No signature vouches for entry {seq}."
        return Verification(False, walk.seq - walk.start, seq, reason)
    note = None
    if checkpoint and 0 < checkpoint.seq < walk.start:
        note = f"The checkpoint was not compared: retention has removed the entries up to {walk.start}."
    return Verification(True, walk.seq - walk.start, None, note)


class _Walk:
    def __init__(self, checkpoint: Seal | None) -> None:
        self.start = self.seq = 0
        self._hash = GENESIS
        self._seals: list[Seal] = []
        self._checkpoints = [checkpoint] if checkpoint else []

    def follow(self, items: Iterable[Item]) -> Seal:
        """Follow the hashes, and return the head that comes after them."""
        stream = iter(items)
        rest = self._take_seals(stream)
        pins = {seal.seq for seal in self._seals + self._checkpoints}
        self._compare_pins()
        for item in chain(rest, stream):
            if isinstance(item, Record):
                require_next(item, self.seq, self._hash)
                self.seq, self._hash = item.seq, item.hash
                if item.seq in pins:
                    self._compare_pins()
            elif isinstance(item, Damaged):
                raise Broken(self.seq + 1, item.reason)
            elif item.kind == "head" and next(stream, None) is None:
                return item
            else:
                raise Broken(self.seq + 1, "A seal is out of place: the head must come last.")
        raise Broken(self.seq + 1, "There is no signed head at the end: the export is cut.")

    def _take_seals(self, stream: Iterable[Item]) -> list[Item]:
        for item in stream:
            if not isinstance(item, Seal) or item.kind == "head":
                return [item]
            if not item.is_authentic():
                raise Broken(None, f"The {item.kind} seal at entry {item.seq} has a false signature.")
            self._seals.append(item)
            if item.kind == "retention":
                self.start, self.seq, self._hash = item.seq, item.seq, item.hash
        return []

    def _compare_pins(self) -> None:
        for seal in self._seals + self._checkpoints:
            if seal.seq == self.seq and seal.hash != self._hash:
                raise Broken(seal.seq, f"Entry {seal.seq} is not the one that was signed.", rewritten=True)

    def require_signed(self, head: Seal, trusted: Collection[str]) -> None:
        keys = lineage(self._seals, head.key)
        if not head.is_authentic() or not any(key in trusted for key in keys):
            raise Broken(None, "The head is not signed by the trusted key or by a successor of it.")
        for seal in self._seals:
            if seal.key not in ([head.key] if seal.kind == "retention" else keys):
                raise Broken(None, f"The {seal.kind} seal at entry {seal.seq} is signed by the wrong key.")
        if any(seal.key not in keys or not seal.is_authentic() for seal in self._checkpoints):
            raise Broken(None, "The checkpoint is not signed by a key of this log.")
        end = max(seal.seq for seal in (head, *self._seals, *self._checkpoints))
        if end > self.seq:
            raise Broken(self.seq + 1, f"The log ends at entry {self.seq}, but {end} were signed.")
        if head.seq < self.seq:
            raise Broken(head.seq + 1, f"The entries after {head.seq} are not signed.", rewritten=True)
        if head.hash != self._hash:
            raise Broken(head.seq, f"Entry {head.seq} is not the one that was signed.", rewritten=True)
