"""The stored Merkle tree over the entries' hashes.

The database holds the wide nodes and one signed root, which may be some entries behind the head. Anyone with database
access can edit them, so a new root is only ever made from two things that the key vouches for: the peaks under the
signed root, and the chain from there to the signed head.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import asdict, astuple
from sqlalchemy import Connection

from genie_mesh.core.storage.writes import Writes
from genie_mesh.governance.audit import merkle
from genie_mesh.governance.audit.chain import Broken, require_next
from genie_mesh.governance.audit.format import Damaged, Record, Seal, Signer, entry_hash, stamp, to_microsecond
from genie_mesh.governance.audit.rows import ENTRIES, records_of
from genie_mesh.governance.audit.tables import audit_tree, audit_tree_node
from genie_mesh.governance.audit.tree_format import TreeSeal

Fetch = Callable[..., list[Any]]
Nodes = dict[merkle.Span, bytes]

BLOCK = 64
"""A node with fewer leaves is not stored. It is computed from the entries when a proof needs it."""
_BATCH = 4096
DAMAGED = "The stored Merkle tree does not match its signed root. Delete the row of `audit_tree` to have it rebuilt."


class Frontier(NamedTuple):
    """The right edge of the tree over the entries from `first` to `seq`, the last of which has `hash`."""

    first: int
    seq: int
    hash: str
    peaks: list[bytes]

    @property
    def size(self) -> int:
        return self.seq - self.first + 1

    def extended(self, hashes: list[str], nodes: Nodes) -> "Frontier":
        """Append entries, and add the new nodes that are worth storing to `nodes`."""
        peaks, new = merkle.extend(self.peaks, self.size, merkle.leaf_hashes(hashes), BLOCK)
        nodes.update(new)
        return Frontier(self.first, self.seq + len(hashes), hashes[-1], peaks)

    def seal(self, signer: Signer, now: float) -> TreeSeal:
        root = merkle.root_of(self.peaks).hex()
        return TreeSeal.signed(signer, self.first, self.seq, self.hash, root, stamp(to_microsecond(now)))


class Subtrees:
    """Finds the hash of any subtree. The results are unverified until they lead to a trusted root."""

    def __init__(self, fetch: Fetch, first: int, removed: int) -> None:
        self._fetch = fetch
        self._first = first
        self._removed = removed
        self.known: Nodes = {}

    def hash_of(self, start: int, stop: int) -> bytes:
        if (start, stop) not in self.known:
            self.known[start, stop] = self._stored(start, stop) or self._computed(start, stop)
        return self.known[start, stop]

    def _stored(self, start: int, stop: int) -> bytes | None:
        width = stop - start
        if width.bit_count() > 1 or (width < BLOCK and self._first + start > self._removed):
            return None
        rows = self._fetch("SELECT hash FROM audit_tree_node WHERE stop = ? AND start = ?", stop, start)
        try:
            return bytes.fromhex(rows[0][0]) if rows else None
        except (TypeError, ValueError):
            raise Broken(None, DAMAGED) from None

    def _computed(self, start: int, stop: int) -> bytes:
        if stop - start > 1:
            split = merkle.middle(start, stop)
            return merkle.parent(self.hash_of(start, split), self.hash_of(split, stop))
        low = self._first + start - start % BLOCK
        for record in records_of(self._fetch(f"{ENTRIES} WHERE seq >= ? AND seq < ?", low, low + BLOCK)):
            if isinstance(record, Record) and entry_hash(astuple(record)[:-1]) == record.hash:
                index = record.seq - self._first
                [self.known[index, index + 1]] = merkle.leaf_hashes([record.hash])
        if (start, stop) not in self.known:
            seq = self._first + start
            raise Broken(seq, DAMAGED if seq <= self._removed else f"Entry {seq} is missing or was changed.")
        return self.known[start, stop]


class Tree:
    """The tree up to a signed head. Making it reads the entries that the stored root does not cover yet."""

    def __init__(
        self,
        fetch: Fetch,
        entries_after: Callable[[int], Iterable[Record | Damaged]],
        stored: TreeSeal | None,
        start: tuple[int, str],
        head: Seal,
    ) -> None:
        """`start` is the number and hash of the last entry that retention removed. The seals must be trusted."""
        self.removed, digest = start
        self.is_new = stored is None
        self.new_nodes: Nodes = {}
        first = stored.first if stored else self.removed + 1
        self._subtrees = Subtrees(fetch, first, self.removed)
        frontier = self._verified(stored) if stored else Frontier(first, self.removed, digest, [])
        records = iter(entries_after(frontier.seq))
        while batch := list(islice(records, max(0, min(_BATCH, head.seq - frontier.seq)))):
            frontier = frontier.extended(_chained(batch, frontier.seq, frontier.hash), self.new_nodes)
        if (frontier.seq, frontier.hash) != (head.seq, head.hash):
            raise Broken(head.seq, f"The entries do not lead to the signed head at entry {head.seq}.")
        self._subtrees.known.update(self.new_nodes)
        self.frontier = frontier
        self._root = merkle.root_of(frontier.peaks)

    def _verified(self, stored: TreeSeal) -> Frontier:
        peaks = [self._subtrees.hash_of(*span) for span in merkle.peak_spans(stored.size)]
        if merkle.root_of(peaks).hex() != stored.root:
            raise Broken(None, DAMAGED)
        return Frontier(stored.first, stored.seq, stored.hash, peaks)

    def inclusion_proof(self, seq: int) -> list[str]:
        index, size, hash_of = seq - self.frontier.first, self.frontier.size, self._subtrees.hash_of
        proof = merkle.inclusion_proof(hash_of, index, size)
        if not merkle.is_included(hash_of(index, index + 1), index, size, proof, self._root):
            raise Broken(seq, DAMAGED)
        return [node.hex() for node in proof]

    def consistency_proof(self, seq: int) -> list[str]:
        old_size = seq - self.frontier.first + 1
        return [node.hex() for node in merkle.consistency_proof(self._subtrees.hash_of, old_size, self.frontier.size)]


def _chained(records: list[Record | Damaged], seq: int, digest: str) -> list[str]:
    hashes = []
    for record in records:
        if isinstance(record, Damaged):
            raise Broken(seq + 1, record.reason)
        require_next(record, seq, digest)
        seq, digest = record.seq, record.hash
        hashes.append(digest)
    return hashes


def fetch_with(connection: Connection) -> Fetch:
    """Plain SQL sees the entries of every team, as the tree must."""
    mark = "?" if connection.dialect.name == "sqlite" else "%s"
    return lambda query, *values: [*map(tuple, connection.exec_driver_sql(query.replace("?", mark), values))]


def stored_root(fetch: Fetch, key: str) -> TreeSeal | None:
    """Return the stored root, if this key signed it."""
    for row in fetch(f"SELECT {', '.join(TreeSeal.__struct_fields__)} FROM audit_tree LIMIT 1"):
        try:
            seal = msgspec.convert(dict(zip(TreeSeal.__struct_fields__, row, strict=True)), TreeSeal)
        except msgspec.ValidationError:
            return None
        if seal.key == key and seal.is_authentic():
            return seal
    return None


def store_root(connection: Connection, seal: TreeSeal) -> None:
    connection.execute(audit_tree.delete())
    connection.execute(audit_tree.insert(), asdict(seal))


def store_nodes(connection: Connection, nodes: Nodes) -> None:
    rows = [{"stop": stop, "start": start, "hash": node.hex()} for (start, stop), node in nodes.items()]
    with Writes(connection) as writes:
        writes.put(audit_tree_node, rows)


def prune(connection: Connection, first: int, removed: int, seq: int) -> None:
    """Replace the nodes over the entries up to `seq` by their peaks. Call it before those entries are removed."""
    size, subtrees = seq - first + 1, Subtrees(fetch_with(connection), first, removed)
    peaks = {span: subtrees.hash_of(*span) for span in merkle.peak_spans(size)}
    connection.execute(audit_tree_node.delete().where(audit_tree_node.c.stop <= size))
    store_nodes(connection, peaks)
