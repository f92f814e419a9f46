"""Restores a backup into an empty data directory, and says so in the audit log."""

import asyncio
import sqlite3
import time
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from genie_mesh.app.backup import private_files
from genie_mesh.app.backup.config_files import restore_config
from genie_mesh.app.backup.manifest import DATA, DUMP, MANIFEST, Manifest, Progress, Report, digest, read_verified
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.migrations import is_current, migrated
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.keys import Keys, provided_key, stored_fingerprint
from genie_mesh.core.storage.connecting import connected, open_database
from genie_mesh.core.storage.database import Location
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.audit.key_files import AuditFiles
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.audit.snapshot import snapshot


def restore_backup(folder: Path, directory: DataDirectory, progress: Progress) -> Report:
    private_files.require_empty(directory.path, "Restore into a new --data-dir, or move this one away first.")
    manifest, location = read_verified(folder, progress), directory.location()
    _require_restorable(manifest, folder, location)

    private_files.close_to_others(directory.path)
    private_files.write(directory.restore_marker, b"")
    _copy_data(manifest, folder, directory, location, progress)
    with snapshot(location, directory.path, partial(progress, "Verifying the audit log")) as stored:
        audit = stored.verify(AuditFiles(directory.path).own_key(), manifest.head if manifest.audit.ok else None)
    if manifest.audit.ok and not audit.ok:
        raise InvalidInput(f"The restored audit log does not verify: {audit.reason} Use another backup.")
    notes = restore_config(manifest, folder, directory)
    manifest_sha256 = digest(folder / MANIFEST)
    details = {
        "backup_created_at": manifest.created_at,
        "manifest_sha256": manifest_sha256,
        "head_seq": manifest.head and manifest.head.seq,
        "head_hash": manifest.head and manifest.head.hash,
    }
    with migrated(location):
        asyncio.run(_record(location, directory.path, details))
    directory.restore_marker.unlink()
    private_files.sync(directory.path)
    notes.append("Kill switches, revocations and approvals are as they were at the backup. Repeat any later changes.")
    return Report(str(directory.path), manifest_sha256, manifest.created_at, audit, manifest.keys_not_included, notes)


def _require_restorable(manifest: Manifest, folder: Path, location: Location) -> None:
    if missing := [name for name in manifest.keys_not_included if not provided_key(name)]:
        raise InvalidInput(f"The backup does not include every key. Set {' and '.join(missing)} as the server had it.")
    if isinstance(location, Path):
        if manifest.database != "sqlite":
            raise InvalidInput("This is a backup of PostgreSQL. Set GENIE_DATABASE_URL to an empty database.")
        DataDirectory(folder / DATA).require_intact()
        return
    if manifest.database == "sqlite":
        raise InvalidInput("This is a backup of SQLite. Restore it without GENIE_DATABASE_URL, then run `genie move`.")
    # Imported here, since psycopg is an extra.
    from genie_mesh.app.backup.postgres_tools import require_usable

    require_usable(location, empty=True)
    if AuditFiles(folder / DATA).own_key() not in manifest.audit_keys:
        raise InvalidInput("GENIE_AUDIT_KEY is not the key that signed this backup.")


def _copy_data(
    manifest: Manifest, folder: Path, directory: DataDirectory, location: Location, progress: Progress
) -> None:
    names = [name for name in manifest.files if name.startswith(f"{DATA}/")]
    for done, name in enumerate(names):
        progress("Copying the files", done / len(names))
        private_files.copy(folder / name, target := directory.path / Path(name).relative_to(DATA))
        if digest(target) != manifest.files[name]:
            raise InvalidInput(f"{target} differs from the backup after it was copied. Check the disk.")
    if isinstance(location, Path):
        with closing(sqlite3.connect(location)) as database:
            database.execute("PRAGMA journal_mode=WAL")
        return
    from genie_mesh.app.backup.postgres_tools import load

    progress("Running pg_restore", 0)
    load(location, folder / DUMP)
    directory.belong_to_postgres()
    with connected(location) as connection:
        is_current(connection, location)
        if fingerprint := stored_fingerprint(connection):
            Keys.load(directory.path).require_fingerprint(fingerprint)


async def _record(location: Location, data_dir: Path, details: dict[str, Any]) -> None:
    database = open_database(location)
    journal = Journal(database)
    audit = AuditLog(database, journal, data_dir, time.time)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(database.close)
        await audit.open()
        stack.push_async_callback(audit.close)
        journal.start()
        stack.push_async_callback(journal.stop)
        audit.record(actor="system", action="audit.restore", decision="allow", details=details)
        await journal.durable()
