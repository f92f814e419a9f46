"""The Merkle tree of RFC 9162, section 2.1, with SHA-256. A span is the leaves from `start` up to but not `stop`."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from hashlib import sha256

Span = tuple[int, int]
HashOf = Callable[[int, int], bytes]
"""Returns the hash of the subtree over a span."""


def leaf_hashes(entry_hashes: Iterable[str]) -> list[bytes]:
    """A leaf's data is the 32 bytes of an entry's hash."""
    return [sha256(bytes.fromhex("00" + digest)).digest() for digest in entry_hashes]


def parent(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def middle(start: int, stop: int) -> int:
    """Where a span divides: after the largest power of two that is smaller than its length."""
    return start + (1 << (stop - start - 1).bit_length() - 1)


def peak_spans(size: int) -> list[Span]:
    """The largest full subtrees of a tree, from left to right. Their hashes are all that it takes to extend it."""
    widths = [1 << bit for bit in reversed(range(size.bit_length())) if size >> bit & 1]
    return [(size - size % width - width, size - size % width) for width in widths]


def root_of(peaks: Sequence[bytes]) -> bytes:
    return reduce(lambda right, left: parent(left, right), reversed(peaks)) if peaks else sha256().digest()


def extend(
    peaks: Sequence[bytes], size: int, leaves: list[bytes], min_width: int
) -> tuple[list[bytes], dict[Span, bytes]]:
    """Append leaves. Return the new peaks, and the new full subtrees that have at least `min_width` leaves."""
    old, new, nodes = list(peaks), list[bytes](), {}
    level, start, width = leaves, size, 1
    while level:
        if start & width:
            level, start = [old.pop(), *level], start - width
        if width >= min_width:
            nodes.update({(start + at * width, start + (at + 1) * width): node for at, node in enumerate(level)})
        if len(level) % 2:
            new.insert(0, level[-1])
        pairs = iter(level)
        level = [sha256(b"\x01" + left + right).digest() for left, right in zip(pairs, pairs, strict=False)]
        width *= 2
    return old + new, nodes


def inclusion_proof(hash_of: HashOf, index: int, size: int) -> list[bytes]:
    return [hash_of(*span) for span in _siblings(index, size)]


def is_included(leaf: bytes, index: int, size: int, proof: Sequence[bytes], root: bytes) -> bool:
    if not 0 <= index < size or len(proof) != len(spans := _siblings(index, size)):
        return False
    node = leaf
    for (start, _), sibling in zip(spans, proof, strict=True):
        node = parent(sibling, node) if start < index else parent(node, sibling)
    return node == root


def consistency_proof(hash_of: HashOf, old_size: int, size: int) -> list[bytes]:
    shared, siblings = _last_shared(old_size, size)
    # A shared subtree that starts at 0 is the old root, which the verifier has.
    return [hash_of(*span) for span in ([shared, *siblings] if shared[0] else siblings)]


def is_consistent(old_size: int, old_root: bytes, size: int, root: bytes, proof: Sequence[bytes]) -> bool:
    if not 0 < old_size <= size:
        return False
    shared, siblings = _last_shared(old_size, size)
    hashes = list(proof) if shared[0] else [old_root, *proof]
    if len(hashes) != len(siblings) + 1:
        return False
    old = new = hashes[0]
    for (start, _), sibling in zip(siblings, hashes[1:], strict=True):
        if start < old_size:
            old, new = parent(sibling, old), parent(sibling, new)
        else:
            new = parent(new, sibling)
    return (old, new) == (old_root, root)


def _siblings(index: int, size: int) -> list[Span]:
    """The subtrees beside the path from a leaf to the root, lowest first."""
    start, stop, spans = 0, size, []
    while stop - start > 1:
        split = middle(start, stop)
        if index < split:
            spans.append((split, stop))
            stop = split
        else:
            spans.append((start, split))
            start = split
    return spans[::-1]


def _last_shared(old_size: int, size: int) -> tuple[Span, list[Span]]:
    """The largest subtree that ends where the old tree ends, and the subtrees beside its path to the root."""
    start, siblings = old_size - 1, _siblings(old_size - 1, size)
    while siblings and siblings[0][0] < old_size:
        start = siblings.pop(0)[0]
    return (start, old_size), siblings
