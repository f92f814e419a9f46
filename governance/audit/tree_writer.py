"""Keeps the stored Merkle tree close behind the head of the log."""

from sqlalchemy import Connection

from genie_mesh.core.clock import Clock
from genie_mesh.governance.audit.format import Signer
from genie_mesh.governance.audit.tables import audit_tree_node
from genie_mesh.governance.audit.tree import Frontier, Nodes, Tree, fetch_with, store_nodes, store_root, stored_root

STEP = 4096
"""The tree is extended and signed once for this many entries."""
_MAX_RECENT = 16 * STEP


class TreeWriter:
    """Extends the tree inside the commits of the log, from the hashes that this server has committed before.

    After a start, or if other servers write too, it lacks some hashes. It then needs a tree that was read from the log.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._frontier: Frontier | None = None
        self._written: Frontier | None = None
        self._recent: list[str] = []
        """The hashes of an unbroken series of entries, which starts with entry `_recent_from`."""
        self._recent_from = 0

    def committed(self, seq: int, hashes: list[str]) -> None:
        """Take the hashes of entry `seq` and of the entries that were committed after it."""
        if self._written:
            self.adopt(self._written)
            self._written = None
        follows = (self._recent_from + len(self._recent) - 1, self._recent[-1:]) == (seq, hashes[:1])
        if follows and len(self._recent) < _MAX_RECENT:
            self._recent += hashes[1:]
        else:
            self._recent_from, self._recent = seq, hashes

    def needs_reading(self, head: int) -> bool:
        behind = head - (self._frontier.seq if self._frontier else 0)
        return behind >= STEP and self._position() is None

    def _position(self) -> int | None:
        """Where the tree's last entry is among the recent ones."""
        if self._frontier is None:
            return None
        at = self._frontier.seq - self._recent_from
        return at if at >= 0 and self._recent[at : at + 1] == [self._frontier.hash] else None

    def write(self, connection: Connection, signer: Signer) -> None:
        self._written = None
        if self._frontier is None or len(self._recent) <= STEP or (at := self._position()) is None:
            return
        if hashes := self._recent[at + 1 :]:
            nodes: Nodes = {}
            frontier = self._frontier.extended(hashes, nodes)
            if self._store(connection, signer, frontier, nodes, is_new=False):
                self._written = frontier
            else:
                self._frontier = None

    def store(self, connection: Connection, signer: Signer, tree: Tree) -> bool:
        """Store a tree that was read from the log. If it returns true, `adopt` its frontier after the commit."""
        return self._store(connection, signer, tree.frontier, tree.new_nodes, is_new=tree.is_new)

    def adopt(self, frontier: Frontier) -> None:
        self._frontier = frontier
        if at := self._position():
            self._recent_from, self._recent = frontier.seq, self._recent[at:]

    def _store(self, connection: Connection, signer: Signer, frontier: Frontier, nodes: Nodes, *, is_new: bool) -> bool:
        """Return false if the frontier does not belong to the stored tree."""
        stored = stored_root(fetch_with(connection), signer.key)
        if stored is None and is_new:
            connection.execute(audit_tree_node.delete())
        elif stored is None or stored.first != frontier.first:
            return False
        # Another server may be ahead, or an earlier try of this commit may have reached the disk.
        if stored is None or stored.seq < frontier.seq:
            store_nodes(connection, nodes)
            store_root(connection, frontier.seal(signer, self._clock()))
        return True
