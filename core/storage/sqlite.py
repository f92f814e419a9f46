"""A SQLite file in WAL mode, whose commits reach the disk before they return."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import monotonic
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Executable, Select, create_engine, event
from sqlalchemy.dialects import sqlite
from sqlalchemy.exc import OperationalError
from sqlalchemy.ext.asyncio import create_async_engine

from genie_mesh.core.errors import Unavailable
from genie_mesh.core.storage.database import Database, Finder, Rows
from genie_mesh.core.storage.team_tables import VISIBLE, visible_teams
from genie_mesh.core.storage.vacuum import shrink_a_little

log = logging.getLogger(__name__)

T = TypeVar("T")

_BUSY_TIMEOUT_S = 5
_RETRY_S = 0.005


class Sqlite(Database):
    shared = False

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._path = path
        self._reads = create_async_engine(
            URL.create("sqlite+aiosqlite", database=str(path)),
            connect_args={"timeout": _BUSY_TIMEOUT_S},
            hide_parameters=True,
        )
        self._direct = create_engine(
            URL.create("sqlite", database=str(path)),
            connect_args={"timeout": _BUSY_TIMEOUT_S, "check_same_thread": False, "isolation_level": None},
            hide_parameters=True,
        )
        event.listen(self._direct, "connect", _make_durable)
        self._reader: Connection | None = None
        self._writer: Connection | None = None
        self._turn = asyncio.Lock()
        self._disk = ThreadPoolExecutor(1, thread_name_prefix="genie-commit")

    async def fetch(self, query: Executable, values: Mapping[str, Any] | None = None) -> Rows:
        async with self._reads.connect() as connection:
            return (await connection.execute(query, values)).all()

    async def look_up(self, query: Executable, values: Mapping[str, Any] | None = None) -> Rows:
        """Read on the event loop. In WAL mode a read waits for no writer, and a thread would cost ten times as much."""
        return self._reading().execute(query, values).all()

    def finder(self, query: Select[*tuple[Any, ...]]) -> Finder:
        statement = str(query.compile(dialect=sqlite.dialect(paramstyle="named")))

        async def find(**values: object) -> Sequence[Sequence[Any]]:
            cursor = self._reading().connection.cursor()
            cursor.execute(statement, {VISIBLE: visible_teams(), **values})
            return cursor.fetchall()

        return find

    def _reading(self) -> Connection:
        self._reader = self._reader or self._direct.connect()
        return self._reader

    async def _transact(self, work: Callable[[Connection], T]) -> T:
        # Only the wait for the disk goes to a thread: a thread that ran the
        # statements too would queue for the interpreter lock once per row.
        async with self._turn:
            try:
                connection = await self._begin()
                result = work(connection)
                await asyncio.get_running_loop().run_in_executor(self._disk, connection.commit)
            except OperationalError as error:
                self._drop_writer()
                raise Unavailable(f"The database cannot be written: {error.orig}.", rule="audit.unavailable") from error
            except BaseException:
                self._drop_writer()
                raise
            return result

    async def reclaim_space(self) -> None:
        more = True
        while more:
            # The lock is fair, so every commit that waits goes before the next step.
            async with self._turn:
                try:
                    more = await asyncio.get_running_loop().run_in_executor(self._disk, shrink_a_little, self._path)
                except sqlite3.OperationalError as error:
                    log.warning("the database file cannot shrink now: %s", error)
                    return

    async def _begin(self) -> Connection:
        """Take the write lock. If a command holds it, wait here and not in SQLite, which would stop the event loop."""
        if self._writer is None:
            # The loop's shared threads may all be busy with slow tools.
            self._writer = await asyncio.get_running_loop().run_in_executor(self._disk, self._connect_writer)
        deadline = monotonic() + _BUSY_TIMEOUT_S
        while True:
            try:
                self._writer.exec_driver_sql("BEGIN IMMEDIATE")
            except OperationalError as error:
                is_busy = getattr(error.orig, "sqlite_errorname", "").startswith("SQLITE_BUSY")
                if not is_busy or monotonic() > deadline:
                    raise
                await asyncio.sleep(_RETRY_S)
            else:
                return self._writer

    def _connect_writer(self) -> Connection:
        writer = self._direct.connect()
        writer.exec_driver_sql("PRAGMA busy_timeout=0")
        return writer

    def _drop_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.invalidate()
            writer.close()

    async def close(self) -> None:
        await self._reads.dispose()
        async with self._turn:
            if self._reader is not None:
                self._reader.close()
            self._drop_writer()
            self._direct.dispose()
            self._disk.shutdown()


def _make_durable(connection: Any, _record: object) -> None:
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA synchronous=FULL")
    connection.execute("PRAGMA cache_size=-16000")
    connection.execute("PRAGMA wal_autocheckpoint=10000")
