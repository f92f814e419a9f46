"""The interface to the database, which allows concurrent reads and one write transaction at a time."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from sqlalchemy import URL, ColumnElement, Connection, Executable, MetaData, Row, Select, Table, select, tuple_

from genie_mesh.core.teams import current_team

T = TypeVar("T")
Rows = Sequence[Row[*tuple[Any, ...]]]
Finder = Callable[..., Awaitable[Sequence[Sequence[Any]]]]
"""Takes a query's parameters by name. It returns the rows as the driver gives them, in no certain order."""

Location = Path | URL
"""A SQLite file, or a PostgreSQL database."""

metadata = MetaData(naming_convention={"ix": "ix_%(table_name)s_%(column_0_N_name)s"})
"""Every table registers here; the migrations are tested against it."""

_PURGE_BATCH = 500


class Database(ABC):
    shared: bool
    """True if other servers write to the database too, so that state in memory may be out of date."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @abstractmethod
    async def fetch(self, query: Executable, values: Mapping[str, Any] | None = None) -> Rows: ...

    async def fetch_one(self, query: Executable) -> Row[*tuple[Any, ...]] | None:
        return next(iter(await self.fetch(query)), None)

    async def look_up(self, query: Executable, values: Mapping[str, Any] | None = None) -> Rows:
        """Fetch a few rows by their key while a request waits. A backend may do this faster than `fetch`."""
        return await self.fetch(query, values)

    @abstractmethod
    def finder(self, query: Select[*tuple[Any, ...]]) -> Finder:
        """Return a cheaper `look_up` for a query that every step makes. Each parameter must be one named value."""

    async def transact(self, work: Callable[[Connection], T]) -> T:
        """Run `work` as the only writer of all servers. It runs on the event loop, so keep it to milliseconds."""
        return await asyncio.shield(self._transact(work))

    @abstractmethod
    async def _transact(self, work: Callable[[Connection], T]) -> T: ...

    async def purge(self, table: Table, condition: ColumnElement[bool]) -> int:
        """Delete the rows that match, in transactions short enough to hold up no request."""
        some = select(*table.primary_key).where(condition).limit(_PURGE_BATCH)
        delete = table.delete().where(tuple_(*table.primary_key).in_(some))
        removed = 0
        while await self.fetch_one(some.limit(1)):
            removed += await self.transact(lambda connection: connection.execute(delete).rowcount)
        return removed

    async def reclaim_space(self) -> None:  # noqa: B027 - PostgreSQL's autovacuum needs no help
        """Give the space of deleted rows back to the file system."""

    @asynccontextmanager
    async def lock(self, name: str) -> AsyncIterator[None]:
        """Hold a named lock that excludes every other holder, on all servers. Each team has its own locks."""
        async with self._locks.setdefault(lock_name(name), asyncio.Lock()):
            yield

    async def leads(self) -> bool:
        """Return true if this is the server that runs the jobs that only one server may run."""
        return True

    async def alone(self) -> bool:
        """Return true if no other server is running."""
        return True

    @abstractmethod
    async def close(self) -> None: ...


def lock_name(name: str) -> str:
    return f"\0{team}\0{name}" if (team := current_team()) else name


def is_past_a_limit(error: Exception) -> bool:
    """Return true if a value passed a limit of PostgreSQL, such as the size of an index entry.

    PostgreSQL reports this as an operational error, but no retry helps.
    """
    return str(getattr(getattr(error, "orig", None), "sqlstate", None)).startswith("54")
