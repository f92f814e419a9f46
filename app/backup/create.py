"""Makes a backup of an installation whose server may be running."""

import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import msgspec
from sqlalchemy import URL

from genie_mesh.app.backup import private_files
from genie_mesh.app.backup.config_files import save_config
from genie_mesh.app.backup.manifest import DATA, DUMP, MANIFEST, Manifest, Progress, Report, digest
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.clock import moment
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.keys import SECRET_FILE, SECRET_VARIABLE, provided_key
from genie_mesh.core.storage.connecting import name_of
from genie_mesh.governance.audit.format import Seal
from genie_mesh.governance.audit.key_files import KEY_VARIABLE, AuditFiles
from genie_mesh.governance.audit.snapshot import Snapshot, snapshot

T = TypeVar("T")

# A key rotation renames the first file to the second, so they must be read in this order.
_KEY_FILES = {"audit.key.next": KEY_VARIABLE, "audit.key": KEY_VARIABLE, SECRET_FILE: SECRET_VARIABLE}
_NOT_PLAINLY_COPIED = ("genie.db", "genie.lock", "server.url", "on-postgresql", "audit.head", "audit.key", SECRET_FILE)
_STEP_PAGES = 4096
_TRIES = 20


def create_backup(directory: DataDirectory, folder: Path, progress: Progress) -> Report:
    private_files.require_empty(folder, "Name a new directory for each backup.")
    if not directory.require_intact():
        raise InvalidInput(f"{name_of(directory.location())} holds no installation. Check --data-dir.")
    private_files.close_to_others(folder)
    # If two backups write to one folder, only one of them gets past this line.
    (folder / DATA).mkdir(mode=0o700)
    try:
        return _fill(directory, folder, progress)
    except BaseException:
        for path in private_files.contents(folder):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
        raise


def _fill(directory: DataDirectory, folder: Path, progress: Progress) -> Report:
    location, data, created_at = directory.location(), folder / DATA, moment(time.time())
    notes: list[str] = []
    fingerprint = directory.secret_fingerprint()
    config, constitution_outside = save_config(directory, folder, notes)
    for path in private_files.contents(directory.path):
        # A file that the server is just replacing may be gone by now.
        with suppress(FileNotFoundError):
            if path.is_file() and not path.name.startswith(_NOT_PLAINLY_COPIED):
                private_files.copy(path, data / path.name)
    files = AuditFiles(data)
    # The head is taken before the database, so that it cannot be ahead of the copy.
    if saved := AuditFiles(directory.path).head():
        files.save_head(saved)
    copying = (
        _copy_sqlite(location, directory.path, data, progress)
        if isinstance(location, Path)
        else _dump_postgres(location, directory.path, folder, progress)
    )
    with copying as stored:
        keys = stored.keys(files.own_key())
        audit, head = stored.verify(keys[-1]), stored.head()
    if fingerprint and directory.secret_fingerprint() != fingerprint:
        raise InvalidInput("The secret key was rotated during the backup. Try again.")
    if audit.ok and isinstance(head, Seal):
        files.save_head(head)
    progress("Writing the manifest", 0)
    manifest = Manifest(
        format="genie-backup-1",
        created_at=created_at,
        database="sqlite" if isinstance(location, Path) else "postgresql",
        audit=audit,
        head=head if isinstance(head, Seal) else None,
        audit_keys=keys,
        keys_not_included=[name for name in (KEY_VARIABLE, SECRET_VARIABLE) if provided_key(name)],
        config=config,
        constitution_outside=constitution_outside,
        files={
            path.relative_to(folder).as_posix(): digest(path)
            for top in sorted(private_files.contents(folder))
            for path in (top, *sorted(top.rglob("*")))
            if path.is_file()
        },
    )
    private_files.write(folder / MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")
    notes += [f"The key in {name} is not in the backup. A restore needs it." for name in manifest.keys_not_included]
    return Report(str(folder), digest(folder / MANIFEST), created_at, audit, manifest.keys_not_included, notes)


def _read_keys(data_dir: Path) -> dict[str, bytes]:
    found = {}
    for name, variable in _KEY_FILES.items():
        if not provided_key(variable):
            with suppress(FileNotFoundError):
                found[name] = (data_dir / name).read_bytes()
    return found


def _with_keys(data_dir: Path, data: Path, begin: Callable[[ExitStack], T], stack: ExitStack) -> T:
    """Begin a read of the database at an instant when no key is being rotated, and copy the keys of that instant."""
    for _ in range(_TRIES):
        with ExitStack() as attempt:
            keys, reading = _read_keys(data_dir), begin(attempt)
            if keys == _read_keys(data_dir):
                for name, content in keys.items():
                    private_files.write(data / name, content)
                stack.push(attempt.pop_all())
                return reading
    raise InvalidInput("The audit key kept changing while the backup began. Try again.")


@contextmanager
def _copy_sqlite(path: Path, data_dir: Path, data: Path, progress: Progress) -> Iterator[Snapshot]:
    def begin(stack: ExitStack) -> sqlite3.Connection:
        source = stack.enter_context(closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)))
        # Outside a transaction, each commit of the server would make the copy begin again.
        source.execute("BEGIN")
        source.execute("SELECT count(*) FROM sqlite_master").fetchall()
        return source

    def report(_status: int, remaining: int, total: int) -> None:
        progress("Copying the database", 1 - remaining / total)

    target = data / path.name
    private_files.write(target, b"")
    try:
        with closing(sqlite3.connect(target)) as copy:
            with ExitStack() as stack:
                _with_keys(data_dir, data, begin, stack).backup(copy, pages=_STEP_PAGES, progress=report)
            # Without a write-ahead log, the copy is one file and can be read on a read-only medium.
            copy.execute("PRAGMA journal_mode=DELETE")
            progress("Checking the database", 0)
            [(finding,)] = copy.execute("PRAGMA integrity_check(1)").fetchall()
    except sqlite3.Error as error:
        finding = str(error)
    if finding != "ok":
        raise InvalidInput(f"{path} cannot be backed up: {finding}.")
    private_files.sync(target)
    DataDirectory(data).require_intact()
    with snapshot(target, data, partial(progress, "Verifying the audit log")) as stored:
        yield stored


@contextmanager
def _dump_postgres(url: URL, data_dir: Path, folder: Path, progress: Progress) -> Iterator[Snapshot]:
    # Imported here, since psycopg is an extra.
    from genie_mesh.app.backup import postgres_tools

    def begin(stack: ExitStack) -> Snapshot:
        return stack.enter_context(snapshot(url, folder / DATA, partial(progress, "Verifying the audit log")))

    postgres_tools.require_usable(url, empty=False)
    with ExitStack() as stack:
        stored = _with_keys(data_dir, folder / DATA, begin, stack)
        progress("Running pg_dump", 0)
        postgres_tools.dump(url, stored.share(), folder / DUMP)
        yield stored
