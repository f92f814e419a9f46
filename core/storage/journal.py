"""Commits the server's writes in groups, with one transaction for each group."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Protocol

from sqlalchemy import Connection, Executable, Table
from sqlalchemy.exc import OperationalError

from genie_mesh.core.errors import Unavailable
from genie_mesh.core.storage.database import Database, Rows, is_past_a_limit
from genie_mesh.core.storage.writes import Writes, column_names, getter, key_names
from genie_mesh.core.teams import current_team

log = logging.getLogger(__name__)

Values = Mapping[str, Any]
Key = tuple[Any, ...]
_Changes = dict[Table, dict[Key, Values | Callable[[], Values] | None]]
_Place = tuple[Table, Key]
_Authors = dict[_Place, set["_Author"]]

_RETRY_S = 0.25
_LINGER_S = 0.02


class _Author:
    """The task that handed in a row. Only that task hears that the row was refused."""

    __slots__ = ("refused", "task")

    def __init__(self, task: int) -> None:
        self.task = task
        self.refused: str | None = None
        """The table of a row that could not be stored. It is cleared once the task has been told."""


# The author lives in the context, because a task may start another task to do its waiting.
_author: ContextVar[_Author | None] = ContextVar("author", default=None)


def _current_author() -> _Author:
    author, task = _author.get(), asyncio.current_task()
    # The author holds the task's id. Holding the task would make a reference cycle through the task's context.
    if author is None or author.task != id(task):
        author = _Author(id(task))
        _author.set(author)
    return author


def _require_none_refused() -> None:
    author = _author.get()
    if author is not None and author.refused is not None:
        table, author.refused = author.refused, None
        raise Unavailable(f"The database refused a row of {table}, so the change is not saved.", rule="storage.refused")


class Ledger(Protocol):
    """A writer whose rows depend on those before them, so it makes them inside the transaction."""

    def write(self, connection: Connection, writes: Writes, /) -> None:
        """Write all that is pending. After a failed commit this is called again, with nothing lost."""

    def committed(self) -> None:
        """Note that the rows of the last `write` are now on disk."""


class Journal:
    """Collects row changes and commits them in groups.

    A failed commit fails those who wait for it and is tried again until it succeeds,
    so what is in memory and what is on disk always end up the same. The exception is a row that the database
    will never take: it is dropped, and `durable` fails for the tasks that handed it in.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._changes: _Changes = {}
        self._authors: _Authors = {}
        self._ledgers: list[Ledger] = []
        self._mirrors: list[tuple[Table, Executable, Callable[[Rows], None]]] = []
        self._reviews: dict[Table, Callable[[Connection, Sequence[Values]], None]] = {}
        self._touched: set[Table] = set()
        self._waiters: list[asyncio.Future[None]] = []
        self._due = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = None
        self._failure: str | None = None

    def join(self, ledger: Ledger) -> None:
        self._ledgers.append(ledger)

    def mirror(self, table: Table, query: Executable, adopt: Callable[[Rows], None]) -> None:
        """Keep a small table in memory. `adopt` receives its rows at start, and again as other servers change them."""
        self._mirrors.append((table, query, adopt))

    def review(self, table: Table, amend: Callable[[Connection, Sequence[Values]], None]) -> None:
        """Pass the rows that `put` writes to the table to `amend`, which can change them before the commit."""
        self._reviews[table] = amend

    async def refresh_mirrors(self) -> None:
        """Reload the mirrored tables. It commits first, so that even an idle server notices a lost database."""
        self._touched.clear()
        await self._flush()
        for table, query, adopt in self._mirrors:
            rows = await self._database.fetch(query)
            # If this server changed the table during the read, its own copy is newer than these rows.
            if table not in self._touched:
                adopt(rows)

    def put(self, table: Table, values: Values) -> None:
        """Insert or replace a whole row. Of several puts before a commit, the last is written."""
        if "team" in column_names(table):
            values = {"team": current_team(), **values}
        self._change(table, getter(key_names(table))(values), values)

    def put_later(self, table: Table, key: Key, build: Callable[[], Values]) -> None:
        """Insert or replace a row that changes often. `build` makes the row once for each commit."""
        team = {"team": current_team()} if "team" in column_names(table) else {}
        self._change(table, _key_with_team(table, key), lambda: {**team, **build()})

    def remove(self, table: Table, key: Key) -> None:
        self._change(table, _key_with_team(table, key), None)

    def _change(self, table: Table, key: Key, change: Values | Callable[[], Values] | None) -> None:
        self._changes.setdefault(table, {})[key] = change
        self._authors.setdefault((table, key), set()).add(_current_author())
        self._touched.add(table)
        self.commit_soon()

    def commit_soon(self) -> None:
        """Have a commit start within 20 ms, even if nobody waits for it."""
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_LINGER_S, self._due.set)

    @property
    def writable(self) -> bool:
        return self._failure is None

    def require_writable(self) -> None:
        """Raise `Unavailable` while commits are failing."""
        if self._failure is not None:
            raise Unavailable(self._failure, rule="audit.unavailable")

    async def durable(self) -> None:
        """Return once everything handed in so far is on disk. Raise if a row of this task was refused."""
        await self._flush()
        _require_none_refused()

    async def _flush(self) -> None:
        self.require_writable()
        waiter: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        self._due.set()
        await waiter

    async def caught_up(self) -> None:
        """Wait for pending changes before a read. If commits are failing, return so that the read can go on."""
        with suppress(Unavailable):
            await self._flush()

    def start(self) -> None:
        self._task = asyncio.create_task(self._run(), name="journal")

    async def stop(self) -> None:
        if self._task is None:
            return
        try:
            await self._flush()
        except Unavailable as error:
            log.error("stopping with unwritten changes: %s", error)
        self._task.cancel()
        await asyncio.wait([self._task])
        self._task, self._failure = None, "The server is stopping."

    async def _run(self) -> None:
        while True:
            await self._due.wait()
            error = await self._commit(_write_together)
            if error is not None and not isinstance(error, Unavailable):
                error = await self._commit(_write_one_by_one)
            if error is not None:
                self._fail(error)
                await asyncio.sleep(_RETRY_S)
                self._due.set()

    async def _commit(self, write_changes: Callable[[Writes, _Changes], list[_Place]]) -> Exception | None:
        changes: _Changes = {}
        authors: _Authors = {}
        refused: list[_Place] = []
        waiters: list[asyncio.Future[None]] = []

        def write(connection: Connection) -> None:
            nonlocal changes, authors, waiters
            self._due.clear()
            if self._timer is not None:
                self._timer.cancel()
            changes, authors, waiters = self._changes, self._authors, self._waiters
            self._changes, self._authors, self._waiters, self._timer = {}, {}, [], None
            with Writes(connection) as writes:
                for ledger in self._ledgers:
                    ledger.write(connection, writes)
                refused.extend(write_changes(writes, changes))
            for table, amend in self._reviews.items():
                given = changes.get(table, {}).items()
                if rows := [row for key, row in given if isinstance(row, dict) and (table, key) not in refused]:
                    amend(connection, rows)

        try:
            await self._database.transact(write)
        except Exception as error:
            self._take_back(changes, authors)
            self._waiters = waiters + self._waiters
            return error
        self._failure = None
        for table, key in refused:
            for author in authors[table, key]:
                author.refused = table.name
        for ledger in self._ledgers:
            ledger.committed()
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)
        return None

    def _take_back(self, changes: _Changes, authors: _Authors) -> None:
        """Queue the changes of a failed commit again. A change that arrived during that commit is newer, and wins."""
        for table, rows in changes.items():
            self._changes[table] = rows | self._changes.get(table, {})
        for place, earlier in authors.items():
            self._authors.setdefault(place, set()).update(earlier)

    def _fail(self, error: Exception) -> None:
        if self._failure is None:
            log.error("the database cannot be written; refusing work until it can", exc_info=error)
        cause = error.detail if isinstance(error, Unavailable) else f"A commit failed with {type(error).__name__}."
        self._failure = f"Nothing can be audited. {cause}"
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if not waiter.done():
                waiter.set_exception(Unavailable(self._failure, rule="audit.unavailable"))


def _key_with_team(table: Table, key: Key) -> Key:
    return (*key, current_team()) if "team" in key_names(table) else key


def _write_rows(writes: Writes, table: Table, rows: Mapping[Key, Any]) -> None:
    writes.put(table, [row() if callable(row) else row for row in rows.values() if row is not None])
    writes.remove(table, [key for key, row in rows.items() if row is None])


def _write_together(writes: Writes, changes: _Changes) -> list[_Place]:
    for table, rows in changes.items():
        _write_rows(writes, table, rows)
    return []


def _write_one_by_one(writes: Writes, changes: _Changes) -> list[_Place]:
    """Write each row separately, and return the rows that the database refused."""
    return [
        (table, key)
        for table, rows in changes.items()
        for key, row in rows.items()
        if not _try_row(writes, table, key, row)
    ]


def _try_row(writes: Writes, table: Table, key: Key, row: object) -> bool:
    """Write one row, and return false if it can never be stored. Such a row must not block the others."""
    try:
        with writes.nested() as alone:
            _write_rows(alone, table, {key: row})
    except Exception as error:
        if isinstance(error, OperationalError) and not is_past_a_limit(error):
            raise
        log.exception("dropped a row of %s that cannot be stored", table.name)
        return False
    return True
