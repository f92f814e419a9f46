"""Replaces the installation's secret, with the servers stopped.

The new secret is on disk before the database depends on it. One commit then makes it the database's secret, and stores
the old one under it as a sign that the rotation is unfinished. The last commit removes that sign and adds the audit
entry. Every step between the two can be repeated.
"""

import asyncio
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import msgspec
from cryptography.exceptions import InvalidTag
from sqlalchemy import Connection, Table, bindparam, func, select, tuple_

import genie_mesh.app.bootstrap.services  # noqa: F401 - registers every table
from genie_mesh.app.backup import private_files
from genie_mesh.app.backup.manifest import Progress
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.migrations import migrated
from genie_mesh.core.clock import moment
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.keys import (
    FINGERPRINT,
    INHERITED,
    ROTATION,
    SECRET_FILE,
    SECRET_VARIABLE,
    Inherited,
    Keys,
    RetiredTokenKey,
    checked_secret,
    load_secret,
    new_secret,
    provided_key,
)
from genie_mesh.core.storage.connecting import name_of, open_database
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.installation import installation, record, recorded
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.audit.log import AuditLog

BATCH_ROWS = 500
BATCH_BYTES = 8 << 20
_NEXT_FILE = f"{SECRET_FILE}.next"


class Rotation(msgspec.Struct, frozen=True):
    rows: int
    """How many rows are encrypted with the new key."""
    unreadable: dict[str, int]
    """By table, the rows that the old key could not read either."""
    old_tokens_until: datetime


def rotate_secret(
    directory: DataDirectory, new_key_file: Path | None, old_tokens_s: float, progress: Progress
) -> Rotation:
    if not directory.require_intact(check_secret=False):
        raise InvalidInput(f"{name_of(directory.location())} holds no installation. Check --data-dir.")
    if not Keys.exist(directory.path):
        raise InvalidInput(f"{directory.path / SECRET_FILE} is missing, and a rotation needs the current key.")
    chosen = checked_secret(new_key_file.read_bytes(), new_key_file) if new_key_file else None
    return asyncio.run(_rotate(directory, chosen, old_tokens_s, progress))


async def _rotate(directory: DataDirectory, chosen: bytes | None, old_tokens_s: float, progress: Progress) -> Rotation:
    database = open_database(directory.location())
    async with AsyncExitStack() as stack:
        stack.push_async_callback(database.close)
        await _require_alone(database)
        stack.enter_context(migrated(database.location))
        begin = partial(_begin, directory.path, chosen, time.time() + old_tokens_s)
        old, new, until = await database.transact(begin)
        # A server may have started just before that commit.
        await _require_alone(database)
        _promote(directory.path, new)
        passes = [Resealing(table, old, new) for table in metadata.sorted_tables if "sealed" in table.c]
        for done, each in enumerate(passes):
            progress("Encrypting stored content", done / len(passes))
            while await database.transact(each.next_batch):
                pass
        unreadable = {each.table.name: each.unreadable for each in passes if each.unreadable}
        result = Rotation(sum(each.rows for each in passes), unreadable, moment(until))
        await _finish(database, directory.path, result)
        return result


async def _require_alone(database: Database) -> None:
    """Refuse a PostgreSQL database that a server uses. On SQLite, `migrated` does this check."""
    if not await database.alone():
        raise InvalidInput(f"{name_of(database.location)} is in use. Stop every server, and run this command again.")


def _begin(data_dir: Path, chosen: bytes | None, until: float, connection: Connection) -> tuple[Keys, Keys, float]:
    """Begin a rotation, or take up the unfinished one. Return the old and new keys, and the end for old tokens."""
    current = load_secret(data_dir)
    if recorded(connection, ROTATION):
        new = _unfinished_keys(data_dir, current, chosen, connection)
    else:
        new = _change_secret(data_dir, current, chosen, until, connection)
    old_secret, inherited = new.unwrap(connection, ROTATION), new.read_inherited(connection)
    if old_secret is None or inherited is None:
        raise InvalidInput("The table `installation` has lost a row of the rotation. Restore a backup.")
    # No token of any earlier secret may outlast the period that was asked for now.
    retired = [RetiredTokenKey(each.key, min(each.accepted_until, until)) for each in inherited.token_keys]
    new.wrap(connection, INHERITED, msgspec.json.encode(Inherited(inherited.first_secret, retired)))
    return Keys(old_secret), new, retired[0].accepted_until


def _change_secret(data_dir: Path, current: bytes, chosen: bytes | None, until: float, connection: Connection) -> Keys:
    old, secret, provided = Keys(current), chosen or new_secret().strip(), provided_key(SECRET_VARIABLE)
    new = Keys(secret)
    if recorded(connection, FINGERPRINT) == new.fingerprint:
        raise InvalidInput("The database uses the key in --new-key-file already. Start the servers with that key.")
    old.require_same(connection)
    if provided and not chosen:
        raise InvalidInput(
            f"The key comes from {SECRET_VARIABLE}, so you must keep the new one too. "
            "Make it with `openssl rand -hex 32 > new.key`, and pass `--new-key-file new.key`."
        )
    inherited = old.read_inherited(connection) or old.inherited()
    retired = [RetiredTokenKey(old.derive("tokens"), until), *inherited.token_keys]
    if new.derive("tokens") in [each.key for each in retired]:
        raise InvalidInput("This installation has used the key in --new-key-file before. Make a new one.")
    if not provided:
        # Nothing depends on a key that an earlier attempt left here.
        (data_dir / _NEXT_FILE).unlink(missing_ok=True)
        private_files.write(data_dir / _NEXT_FILE, secret + b"\n")
    record(connection, FINGERPRINT, new.fingerprint)
    new.wrap(connection, INHERITED, msgspec.json.encode(Inherited(inherited.first_secret, retired)))
    new.wrap(connection, ROTATION, current)
    return new


def _unfinished_keys(data_dir: Path, current: bytes, chosen: bytes | None, connection: Connection) -> Keys:
    """Return the new keys of the unfinished rotation. A key from --new-key-file must be the one that it began with."""
    for secret in [chosen] if chosen else [current, _waiting(data_dir)]:
        if secret and (keys := Keys(secret)).fingerprint == recorded(connection, FINGERPRINT):
            return keys
    raise InvalidInput(
        "An unfinished rotation began with another new key. "
        "Run this command with the data directory and the --new-key-file of that attempt."
    )


def _waiting(data_dir: Path) -> bytes | None:
    path = data_dir / _NEXT_FILE
    return path.read_bytes().strip() if path.exists() else None


def _promote(data_dir: Path, new: Keys) -> None:
    if (waiting := _waiting(data_dir)) and Keys(waiting).fingerprint == new.fingerprint:
        (data_dir / _NEXT_FILE).replace(data_dir / SECRET_FILE)
        private_files.sync(data_dir)


async def _finish(database: Database, data_dir: Path, result: Rotation) -> None:
    journal = Journal(database)
    audit = AuditLog(database, journal, data_dir, time.time)
    async with AsyncExitStack() as stack:
        await audit.open()
        stack.push_async_callback(audit.close)
        journal.start()
        stack.push_async_callback(journal.stop)
        audit.record(actor="system", action="secret.rotate", decision="allow", details=msgspec.structs.asdict(result))
        journal.remove(installation, (ROTATION,))
        await journal.durable()


@dataclass
class Resealing:
    """Encrypts a table's `sealed` column with the new key. It skips rows that have that key, so it can be repeated."""

    table: Table
    old: Keys
    new: Keys
    rows: int = 0
    """How many rows have the new key."""
    unreadable: int = 0
    """How many rows neither key can read. They are left as they are."""
    _after: tuple[Any, ...] | None = None

    def next_batch(self, connection: Connection) -> bool:
        """Return False once no row is left. A row that is larger than a batch is a batch by itself."""
        key, sealed = list(self.table.primary_key), self.table.c.sealed
        rest = select(*key).where(sealed.is_not(None)).order_by(*key)
        if self._after is not None:
            rest = rest.where(tuple_(*key) > self._after)
        sizes = connection.scalars(rest.with_only_columns(func.length(sealed)).limit(BATCH_ROWS)).all()
        if not sizes:
            return False
        count = max(1, sum(total <= BATCH_BYTES for total in accumulate(sizes)))
        label = self.table.c[self.table.info["sealed_with"]].label("sealed_with")
        names, changes = [f"key_{column.name}" for column in key], []
        for *values, content, name in connection.execute(rest.add_columns(sealed, label).limit(count)).all():
            self._after = tuple(values)
            if (plain := _opened(self.old, content, name)) is not None:
                changes.append(dict(zip(names, values, strict=True), resealed=self.new.seal(plain, name)))
            elif _opened(self.new, content, name) is None:
                self.unreadable += 1
                continue
            self.rows += 1
        if changes:
            same_row = [column == bindparam(name) for column, name in zip(key, names, strict=True)]
            connection.execute(self.table.update().where(*same_row).values(sealed=bindparam("resealed")), changes)
        return True


def _opened(keys: Keys, sealed: bytes, label: str) -> bytes | None:
    try:
        return keys.unseal(sealed, label)
    except (InvalidTag, ValueError):
        return None
