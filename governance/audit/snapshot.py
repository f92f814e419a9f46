"""The stored log at one instant, read without disturbing a server that writes to it."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from genie_mesh.core.errors import InvalidInput
from genie_mesh.governance.audit.chain import Verification, lineage, verify_chain
from genie_mesh.governance.audit.files import AuditFiles
from genie_mesh.governance.audit.format import Damaged, Item, Seal
from genie_mesh.governance.audit.rows import records_of, seal_of
from genie_mesh.governance.audit.tables import audit_log, audit_seal

_BATCH = 1000
_ENTRIES = f"SELECT {', '.join(audit_log.c.keys())} FROM audit_log"
_SEALS = f"SELECT {', '.join(f's.{column.name}' for column in audit_seal.c)} FROM audit_seal s"


@contextmanager
def snapshot(
    database_path: Path, data_dir: Path, progress: Callable[[float], None] | None = None
) -> Iterator["Snapshot"]:
    """`progress` hears which fraction of the entries has been read."""
    if not database_path.is_file():
        raise InvalidInput(f"{database_path} does not exist. Check --data-dir.")
    # The head is read first, so that it cannot be ahead of what the transaction sees.
    saved_head = AuditFiles(data_dir).head()
    address = f"{database_path.resolve().as_uri()}?mode=ro"
    try:
        with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as connection:
            connection.execute("BEGIN")
            connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
            yield Snapshot(connection, saved_head, progress)
    except sqlite3.Error as error:
        raise InvalidInput(f"{database_path} cannot be read: {error}.") from None


class Snapshot:
    def __init__(
        self,
        connection: sqlite3.Connection,
        saved_head: Seal | None,
        progress: Callable[[float], None] | None,
    ) -> None:
        self._connection = connection
        self._saved_head = saved_head
        self._progress = progress

    def verify(self, key: str, checkpoint: Seal | None = None) -> Verification:
        return verify_chain(self.items(), [key], checkpoint, lambda seq: self._last_sealed(seq, key))

    def items(self) -> Iterator[Item]:
        """Lasting seals, then entries, then the head: the order of an export."""
        try:
            yield from self._lasting_seals()
            for rows in self._batches():
                yield from records_of(rows)
            yield self.head()
        except sqlite3.DatabaseError as error:
            yield Damaged(f"The log cannot be read: {error}.")

    def head(self) -> Seal | Damaged:
        """The newest head, unless the database contradicts the one that is kept outside it."""
        saved = self._saved_head
        if saved is None:
            return Damaged("The file audit.head is missing or damaged, so entries may have been cut.")
        rows = self._fetch(f"{_SEALS} WHERE kind = 'head' ORDER BY seq DESC LIMIT 1")
        newest = seal_of(rows[0]) if rows else saved
        contradicted = self._fetch("SELECT 1 FROM audit_log WHERE seq = ? AND hash != ?", saved.seq, saved.hash)
        if contradicted or (isinstance(newest, Seal) and newest.seq <= saved.seq):
            return saved
        if isinstance(newest, Seal) and not newest.is_authentic():
            return saved
        return newest

    def keys(self, known: str) -> list[str]:
        """Every key of the log, oldest first, given any one of them."""
        seals = [seal for seal in self._lasting_seals() if isinstance(seal, Seal)]
        lines = (lineage(seals, seal.key) for seal in reversed(seals) if seal.kind == "takeover")
        return next((keys for keys in lines if known in keys), [known])

    def _lasting_seals(self) -> list[Seal | Damaged]:
        query = f"{_SEALS} WHERE kind IN ('handover', 'takeover', 'retention') ORDER BY seq, kind"
        return [seal_of(row) for row in self._fetch(query)]

    def _batches(self) -> Iterator[list[Any]]:
        [(first, last)] = self._fetch("SELECT (SELECT min(seq) FROM audit_log), max(seq) FROM audit_log")
        rows = self._fetch(f"{_ENTRIES} ORDER BY seq LIMIT {_BATCH}")
        while rows:
            yield rows
            if self._progress:
                self._progress((rows[-1][0] - first + 1) / (last - first + 1))
            rows = self._fetch(f"{_ENTRIES} WHERE seq > ? ORDER BY seq LIMIT {_BATCH}", rows[-1][0])

    def _last_sealed(self, limit: int, key: str) -> int:
        keys = self.keys(key)
        query = (
            f"{_SEALS} JOIN audit_log e ON e.seq = s.seq AND e.hash = s.hash "
            "WHERE s.kind = 'head' AND s.seq <= ? ORDER BY s.seq DESC"
        )
        self._connection.text_factory = _text_or_bytes
        for seal in map(seal_of, self._connection.execute(query, (limit,))):
            if isinstance(seal, Seal) and seal.key in keys and seal.is_authentic():
                return seal.seq
        return 0

    def _fetch(self, query: str, *values: object) -> list[Any]:
        try:
            return self._connection.execute(query, values).fetchall()
        except sqlite3.OperationalError:
            # Text that is not UTF-8 fails a whole batch; the slower decoder finds its row.
            self._connection.text_factory = _text_or_bytes
            return self._connection.execute(query, values).fetchall()


def _text_or_bytes(data: bytes) -> str | bytes:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data
