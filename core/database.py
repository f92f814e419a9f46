"""The database: concurrent reads, and one write transaction at a time."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import (
    URL,
    ColumnElement,
    Connection,
    Executable,
    MetaData,
    Row,
    Table,
    create_engine,
    event,
    select,
    tuple_,
)
from sqlalchemy.ext.asyncio import create_async_engine

T = TypeVar("T")

metadata = MetaData(naming_convention={"ix": "ix_%(table_name)s_%(column_0_N_name)s"})
"""Every table registers here; the migrations are tested against it."""

_BUSY_TIMEOUT_S = 5
_PURGE_BATCH = 500


class Database:
    """A SQLite file in WAL mode, whose commits reach the disk before they return."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._reads = create_async_engine(
            URL.create("sqlite+aiosqlite", database=str(path)),
            connect_args={"timeout": _BUSY_TIMEOUT_S},
            hide_parameters=True,
        )
        self._writes = create_engine(
            URL.create("sqlite", database=str(path)),
            connect_args={"timeout": _BUSY_TIMEOUT_S, "check_same_thread": False, "isolation_level": None},
            hide_parameters=True,
        )
        event.listen(self._writes, "connect", _make_durable)
        self._writer: Connection | None = None
        self._turn = asyncio.Lock()
        self._disk = ThreadPoolExecutor(1, thread_name_prefix="genie-commit")

    async def fetch(self, query: Executable) -> Sequence[Row[*tuple[Any, ...]]]:
        async with self._reads.connect() as connection:
            return (await connection.execute(query)).all()

    async def fetch_one(self, query: Executable) -> Row[*tuple[Any, ...]] | None:
        return next(iter(await self.fetch(query)), None)

    async def purge(self, table: Table, condition: ColumnElement[bool]) -> int:
        """Delete the rows that match, in transactions short enough to hold up no request."""
        some = select(*table.primary_key).where(condition).limit(_PURGE_BATCH)
        delete = table.delete().where(tuple_(*table.primary_key).in_(some))
        removed = 0
        while await self.fetch_one(some.limit(1)):
            removed += await self.transact(lambda connection: connection.execute(delete).rowcount)
        return removed

    async def transact(self, work: Callable[[Connection], T]) -> T:
        """Run `work` in a write transaction. It runs on the event loop, so keep it to a few milliseconds."""
        return await asyncio.shield(self._transact(work))

    async def _transact(self, work: Callable[[Connection], T]) -> T:
        # Only the waits (for the lock, for the disk) go to a thread: a thread that ran the
        # statements too would queue for the interpreter lock once per row.
        loop = asyncio.get_running_loop()
        async with self._turn:
            connection = await loop.run_in_executor(self._disk, self._begin)
            try:
                result = work(connection)
                await loop.run_in_executor(self._disk, connection.commit)
            except BaseException:
                self._drop_writer()
                raise
            return result

    def _begin(self) -> Connection:
        if self._writer is None:
            self._writer = self._writes.connect()
        try:
            self._writer.exec_driver_sql("BEGIN IMMEDIATE")
        except BaseException:
            self._drop_writer()
            raise
        return self._writer

    def _drop_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.invalidate()
            writer.close()

    async def close(self) -> None:
        await self._reads.dispose()
        async with self._turn:
            self._drop_writer()
            self._writes.dispose()
            self._disk.shutdown()


def _make_durable(connection: Any, _record: object) -> None:
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA synchronous=FULL")
    connection.execute("PRAGMA cache_size=-16000")
    connection.execute("PRAGMA wal_autocheckpoint=10000")
