"""Chains queued entries and signs each commit.

The chain always goes on from the last signed head, never from the table's last row. So whatever was
cut or added without the key stays behind as a gap or a broken link.
"""

from collections.abc import Callable, Mapping
from typing import Any

import msgspec
from sqlalchemy import Connection, bindparam, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.installation import agreed
from genie_mesh.core.storage.writes import Writes
from genie_mesh.core.teams import current_team
from genie_mesh.governance.audit.chain import lineage
from genie_mesh.governance.audit.format import BREAK, GENESIS, Seal, Signer, entry_hash, stamp, to_microsecond
from genie_mesh.governance.audit.key_files import AuditFiles
from genie_mesh.governance.audit.rows import newest_seal, put_seal, seal_of, store_seal
from genie_mesh.governance.audit.tables import audit_log, audit_seal
from genie_mesh.governance.audit.tree import fetch_with, store_root, stored_root
from genie_mesh.governance.audit.tree_format import TreeSeal
from genie_mesh.governance.audit.tree_writer import TreeWriter

_LAST = "SELECT seq, timestamp FROM audit_log ORDER BY seq DESC LIMIT 1"
_HASH_OF = select(audit_log.c.hash).where(audit_log.c.seq == bindparam("seq"))


class Writer:
    """The journal's ledger for the audit log."""

    signer: Signer
    head: Seal
    """The last head that is on disk."""

    def __init__(self, files: AuditFiles, clock: Clock, on_commit: Callable[[], None], *, shared: bool) -> None:
        self._files = files
        self._shared = shared
        self._clock = clock
        self._on_commit = on_commit
        self._pending: list[tuple[float, tuple[str | None, ...], str]] = []
        self._written: tuple[int, Seal, Signer] | None = None
        self._hashes: list[str] = []
        """The hashes of what was written last, after that of the entry before."""
        self._latest = 0.0
        self.tree = TreeWriter(clock)
        self.successor: Signer | None = None
        """A key that takes over in the next commit."""

    def resume(self, connection: Connection) -> None:
        """Find the key and the head to go on from. The hash of the head is `BREAK` if there is none."""
        query = select(audit_log.c.seq, audit_log.c.timestamp).order_by(audit_log.c.seq.desc()).limit(1)
        last = connection.execute(query).first()
        saved = self._files.head()
        signer = self._files.signer()
        if signer is None:
            signer = self._files.prepare_key()
            if saved is None and last is None and not self._shared:
                saved = signer.seal("head", 0, GENESIS, self._clock())
                self._files.save_head(saved)
            self._files.promote_key()
        waiting = self._files.next_signer()
        if waiting and newest_seal(connection, "takeover", waiting.key):
            self._files.promote_key()
            signer = waiting
        self.signer = signer
        if self._shared:
            self._require_same_key(connection)
        if saved is None and (self._shared or (last is None and self._files.provided)):
            # A server that joins has no copy of the head yet, so it trusts the database's head this once.
            first = signer.seal("head", 0, GENESIS, self._clock()) if last is None else None
            saved = newest_seal(connection, "head", signer.key) or first
        if last and isinstance(last.timestamp, float):
            self._latest = min(last.timestamp, self._clock())
        if saved is None or saved.key not in _keys_up_to(connection, signer.key):
            self.head = signer.seal("head", last.seq if last else 0, BREAK, self._clock())
            return
        self.head = self._caught_up(saved, connection)

    def _caught_up(self, head: Seal, connection: Connection) -> Seal:
        """The newest signed head, unless the log no longer holds ours."""
        differs = (audit_log.c.seq == head.seq) & (audit_log.c.hash != head.hash)
        if connection.scalar(select(audit_log.c.seq).where(differs)) is not None:
            return head
        newest = newest_seal(connection, "head", self.signer.key)
        return newest if newest and newest.seq > head.seq else head

    def _require_same_key(self, connection: Connection) -> None:
        heads = select(audit_seal.c.key).where(audit_seal.c.kind == "head").order_by(audit_seal.c.seq.desc())
        # Until there is an entry, the first server to start says which key it is.
        key = connection.scalar(heads.limit(1)) or agreed(connection, "audit key", self.signer.key)
        if key != self.signer.key:
            raise InvalidInput(
                "This server's audit key is not the one that signs the shared log. "
                "Give every server the same audit.key, or GENIE_AUDIT_KEY."
            )

    def queue(self, texts: tuple[str | None, ...], details: Mapping[str, Any] | None) -> None:
        """`texts` are the fields from `actor` to `policy_hash`."""
        if team := current_team():
            details = {**(details or {}), "team": team}
        fields = (*texts, _json_text(details) if details else None)
        joined = "".join(filter(None, fields))
        if "\0" in joined or not joined.isascii():
            fields = tuple([text and _storable(text) for text in fields])
        # Times never go back, so a range of time is a range of entries.
        self._latest = max(self._latest, self._clock())
        self._pending.append((to_microsecond(self._latest), fields, team))

    def write(self, connection: Connection, writes: Writes) -> None:
        retry, self._written = self._written, None
        if not (self._pending or self._shared):
            return
        if retry and retry[0] and connection.scalar(_HASH_OF, {"seq": retry[1].seq}) == retry[1].hash:
            # The commit reached the disk although it reported an error.
            self._written = retry
            self.committed()
        last, latest = connection.exec_driver_sql(_LAST).first() or (0, 0.0)
        head = self._caught_up(self.head, connection) if self._shared and last != self.head.seq else self.head
        if not self._pending:
            self._written = (0, head, self.signer) if head is not self.head else None
            return
        seq, digest, rows = max(head.seq, last), head.hash, []
        self._hashes = [digest]
        # Another server's entries may be a moment ahead of ours, and times never go back.
        floor = latest if self._shared else 0.0
        for at, fields, team in self._pending:
            seq, previous, seconds = seq + 1, digest, max(at, floor)
            digest = entry_hash((seq, stamp(seconds), *fields, previous))
            rows.append((seq, seconds, *fields, previous, digest, team))
            self._hashes.append(digest)
        writes.insert(audit_log, rows)
        self.tree.write(connection, self.signer)
        if self.successor:
            self._hand_over(connection, self.successor, seq, digest)
        signer = self.successor or self.signer
        head = signer.seal("head", seq, digest, self._clock())
        self._written = (len(rows), head, signer)
        put_seal(writes, head)

    def _hand_over(self, connection: Connection, new: Signer, seq: int, digest: str) -> None:
        old, now = self.signer, self._clock()
        store_seal(connection, old.seal("handover", seq, digest, now, new.key))
        store_seal(connection, new.seal("takeover", seq, digest, now, old.key))
        if marker := newest_seal(connection, "retention", old.key):
            store_seal(connection, new.seal("retention", marker.seq, marker.hash, now))
        if tree := stored_root(fetch_with(connection), old.key):
            store_root(connection, TreeSeal.signed(new, tree.first, tree.seq, tree.hash, tree.root, tree.timestamp))

    def committed(self) -> None:
        if self._written is None:
            return
        count, self.head, self.signer = self._written
        self._written = None
        del self._pending[:count]
        if count:
            self.tree.committed(self.head.seq - count, self._hashes)
        if self.successor is self.signer:
            self.successor = None
        self._on_commit()


def _keys_up_to(connection: Connection, key: str) -> list[str]:
    rows = connection.execute(select(audit_seal).where(audit_seal.c.kind.in_(["handover", "takeover"])))
    return lineage([seal for seal in map(seal_of, rows) if isinstance(seal, Seal)], key)


def _storable(text: str) -> str:
    """NUL and lone surrogates, which databases refuse, are spelled out."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\u0000")


def _json_text(details: Mapping[str, Any]) -> str:
    try:
        return msgspec.json.encode(dict(details), enc_hook=str).decode()
    except UnicodeEncodeError:
        return msgspec.json.encode(_storable_value(details), enc_hook=str).decode()


def _storable_value(value: object) -> object:
    if isinstance(value, Mapping):
        return {_storable(str(key)): _storable_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_storable_value(item) for item in value]
    return value if value is None or isinstance(value, int | float) else _storable(str(value))
