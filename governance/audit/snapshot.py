"""The stored log at one instant, read without disturbing a server that writes to it."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.connecting import connected
from genie_mesh.core.storage.database import Location
from genie_mesh.governance.audit.chain import Verification, lineage, verify_chain
from genie_mesh.governance.audit.format import Damaged, Item, Record, Seal
from genie_mesh.governance.audit.key_files import AuditFiles
from genie_mesh.governance.audit.rows import ENTRIES, ENTRIES_WITH_TEAM, records_checked_for_team, records_of, seal_of
from genie_mesh.governance.audit.tables import audit_seal
from genie_mesh.governance.audit.tree import Fetch, fetch_with

_BATCH = 1000
_SEALS = f"SELECT {', '.join(f's.{column.name}' for column in audit_seal.c)} FROM audit_seal s"


@contextmanager
def snapshot(
    location: Location, data_dir: Path, progress: Callable[[float], None] | None = None
) -> Iterator["Snapshot"]:
    """Open a snapshot of the log. `progress` is called with the fraction of the entries that has been read."""
    # The head is read first, so that it cannot be ahead of what the transaction sees.
    saved_head = AuditFiles(data_dir).head()
    with _sqlite(location) if isinstance(location, Path) else _postgres(location) as fetch:
        yield Snapshot(fetch, saved_head, progress, is_sqlite=isinstance(location, Path))


@contextmanager
def _sqlite(path: Path) -> Iterator[Fetch]:
    def fetch(query: str, *values: object) -> list[Any]:
        try:
            return connection.execute(query, values).fetchall()
        except sqlite3.OperationalError:
            # Text that is not UTF-8 fails a whole batch; the slower decoder finds its row.
            connection.text_factory = _text_or_bytes
            return connection.execute(query, values).fetchall()

    if not path.is_file():
        raise InvalidInput(f"{path} does not exist. Check --data-dir.")
    try:
        with closing(
            sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, check_same_thread=False)
        ) as connection:
            connection.execute("BEGIN")
            connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
            yield fetch
    except sqlite3.Error as error:
        raise InvalidInput(f"{path} cannot be read: {error}.") from None


@contextmanager
def _postgres(url: URL) -> Iterator[Fetch]:
    with connected(url) as connection:
        connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        if connection.exec_driver_sql("SELECT to_regclass('alembic_version')").scalar() is None:
            raise InvalidInput("The database is not set up yet. Start `genie serve` on it once.")
        yield fetch_with(connection)


class Snapshot:
    def __init__(
        self, fetch: Fetch, saved_head: Seal | None, progress: Callable[[float], None] | None, *, is_sqlite: bool
    ) -> None:
        """`saved_head` is None on a machine that reads a shared log without being one of its servers."""
        self.fetch = fetch
        self._is_sqlite = is_sqlite
        self._saved_head = saved_head
        self._progress = progress

    def verify(self, key: str, checkpoint: Seal | None = None) -> Verification:
        items = self.items(check_teams=self._has_teams())
        return verify_chain(items, [key], checkpoint, lambda seq: self._last_sealed(seq, key))

    def items(self, *, check_teams: bool = False) -> Iterator[Item]:
        """Yield the permanent seals, then the entries, then the head. An export has the same order."""
        try:
            yield from self.lasting_seals()
            entries, read = (ENTRIES_WITH_TEAM, records_checked_for_team) if check_teams else (ENTRIES, records_of)
            for rows in self._batches(entries=entries):
                yield from read(rows)
            yield self.head()
        except sqlite3.DatabaseError as error:
            yield Damaged(f"The log cannot be read: {error}.")

    def oldest(self) -> Record | Damaged | None:
        return next(iter(records_of(self.fetch(f"{ENTRIES} ORDER BY seq LIMIT 1"))), None)

    def entries_after(self, seq: int) -> Iterator[Record | Damaged]:
        for rows in self._batches(seq):
            yield from records_of(rows)

    def entries_of(self, run_id: str, last: int) -> Iterator[Record | Damaged]:
        """Yield the entries up to `last` that have this run id, in any team."""
        query, seq = f"{ENTRIES} WHERE run_id = ? AND seq > ? AND seq <= ? ORDER BY seq LIMIT {_BATCH}", 0
        while rows := self.fetch(query, run_id, seq, last):
            yield from records_of(rows)
            seq = rows[-1][0]

    def has_tree(self) -> bool:
        """A database of an earlier release has no table for the Merkle tree."""
        return bool(self._columns_of("audit_tree"))

    def _has_teams(self) -> bool:
        return "team" in self._columns_of("audit_log")

    def _columns_of(self, table: str) -> list[str]:
        """Return no names for a table that does not exist."""
        if self._is_sqlite:
            query = "SELECT name FROM pragma_table_info(?)"
        else:
            query = "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass(?)"
        return [name for (name,) in self.fetch(query, table)]

    def head(self) -> Seal | Damaged:
        """Return the database's newest head, or the head that is kept outside it if the two contradict each other."""
        saved = self._saved_head
        rows = self.fetch(f"{_SEALS} WHERE kind = 'head' ORDER BY seq DESC LIMIT 1")
        if saved is None and rows and not self._is_sqlite:
            return seal_of(rows[0])
        if saved is None:
            return Damaged("The file audit.head is missing or damaged, so entries may have been cut.")
        newest = seal_of(rows[0]) if rows else saved
        contradicted = self.fetch("SELECT 1 FROM audit_log WHERE seq = ? AND hash != ?", saved.seq, saved.hash)
        if contradicted or (isinstance(newest, Seal) and newest.seq <= saved.seq):
            return saved
        if isinstance(newest, Seal) and not newest.is_authentic():
            return saved
        return newest

    def keys(self, known: str) -> list[str]:
        """Return every key of the log, oldest first, given any one of them."""
        seals = [seal for seal in self.lasting_seals() if isinstance(seal, Seal)]
        lines = (lineage(seals, seal.key) for seal in reversed(seals) if seal.kind == "takeover")
        return next((keys for keys in lines if known in keys), [known])

    def share(self) -> str:
        """Return the name under which PostgreSQL's `pg_dump` can read this same snapshot."""
        from genie_mesh.core.storage.postgres import may_idle

        self.fetch(may_idle(local=True))
        return str(self.fetch("SELECT pg_export_snapshot()")[0][0])

    def lasting_seals(self) -> list[Seal | Damaged]:
        query = f"{_SEALS} WHERE kind IN ('handover', 'takeover', 'retention') ORDER BY seq, kind"
        return [seal_of(row) for row in self.fetch(query)]

    def _batches(self, after: int | None = None, entries: str = ENTRIES) -> Iterator[list[Any]]:
        [(first, last)] = self.fetch("SELECT (SELECT min(seq) FROM audit_log), max(seq) FROM audit_log")
        later = f"{entries} WHERE seq > ? ORDER BY seq LIMIT {_BATCH}"
        rows = self.fetch(f"{entries} ORDER BY seq LIMIT {_BATCH}") if after is None else self.fetch(later, after)
        while rows:
            yield rows
            if self._progress:
                self._progress((rows[-1][0] - first + 1) / (last - first + 1))
            rows = self.fetch(later, rows[-1][0])

    def _last_sealed(self, limit: int, key: str) -> int:
        keys = self.keys(key)
        query = (
            f"{_SEALS} JOIN audit_log e ON e.seq = s.seq AND e.hash = s.hash "
            "WHERE s.kind = 'head' AND s.seq <= ? ORDER BY s.seq DESC LIMIT 1000"
        )
        for seal in map(seal_of, self.fetch(query, limit)):
            if isinstance(seal, Seal) and seal.key in keys and seal.is_authentic():
                return seal.seq
        return 0


def _text_or_bytes(data: bytes) -> str | bytes:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data
