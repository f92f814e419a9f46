"""A PostgreSQL database that several servers share. Advisory locks make them take turns."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, closing, contextmanager
from typing import Any, TypeVar

import psycopg
from sqlalchemy import URL, Connection, Executable, Select, event, exc
from sqlalchemy.dialects import postgresql
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from genie_mesh.core.errors import Unavailable
from genie_mesh.core.storage import json_rows
from genie_mesh.core.storage.batches import Batches
from genie_mesh.core.storage.database import Database, Finder, Rows, is_past_a_limit, lock_name
from genie_mesh.core.storage.team_tables import VISIBLE, visible_teams

T = TypeVar("T")

_TIMEOUT_S = 10
_PREPARE_AFTER = 5
_LOCK_POLL_S = (0.002, 0.05)
# A server that freezes or vanishes must not keep its locks, and a commit must really be on disk.
# These settings are sent as statements, since PgBouncer refuses them as startup options.
_KEEPALIVES = {"tcp_keepalives_idle": "5", "tcp_keepalives_interval": "2"}
_WRITING = _KEEPALIVES | {"idle_in_transaction_session_timeout": f"{_TIMEOUT_S}s", "synchronous_commit": "on"}
_IDLE_LIMITS = "'idle_in_transaction_session_timeout', 'idle_session_timeout', 'transaction_timeout'"
_BACKEND = "SELECT pg_backend_pid()"
_TRY, _UNLOCK, _PING = range(3)
_LOCK_CALLS = (
    f"SELECT CASE verb WHEN {_TRY} THEN pg_try_advisory_lock(key) WHEN {_UNLOCK} THEN pg_advisory_unlock(key) END "
    "FROM unnest('{%s}'::int[], '{%s}'::bigint[]) AS calls(verb, key)"
)


def lock_key(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"genie {name}".encode()).digest()[:8], signed=True)


def _set(settings: Mapping[str, str], *, local: bool) -> str:
    return ", ".join(f"set_config('{name}', '{value}', {local})" for name, value in settings.items())


def may_idle(*, local: bool) -> str:
    """Return the statement that lifts each limit on idling that this version of PostgreSQL has."""
    return f"SELECT set_config(name, '0', {local}) FROM pg_settings WHERE name IN ({_IDLE_LIMITS})"


_TAKE_TURN = f"SELECT pg_advisory_xact_lock({lock_key('writer')})"
# At a stricter level, the snapshot would date from before the wait for the writer's lock.
_BEGIN_WRITING = f"BEGIN ISOLATION LEVEL READ COMMITTED; {_TAKE_TURN}, {_set(_WRITING, local=True)}"


def take_turn(connection: Connection) -> None:
    """Make this transaction the only writer."""
    connection.exec_driver_sql(_TAKE_TURN)


def address_of(url: URL) -> str:
    """Return the URL in libpq's form. Unlike SQLAlchemy, libpq does not read `+` as a space."""
    address, mark, query = url.set(drivername="postgresql").render_as_string(hide_password=False).partition("?")
    return address + mark + query.replace("+", "%20")


def is_pooled(connection: Any) -> bool:
    """Return true if the DBAPI connection goes through a pooler, which reports a made-up process id."""
    with closing(connection.cursor()) as cursor:
        cursor.execute(_BACKEND)
        [backend] = cursor.fetchone()
    connection.rollback()
    return bool(backend != connection.driver_connection.info.backend_pid)


def _prepare_unless_pooled(connection: Any, _record: object) -> None:
    """Turn on prepared statements, except behind a pooler, where the next backend may not have them."""
    if not is_pooled(connection):
        connection.driver_connection.prepare_threshold = _PREPARE_AFTER


class Postgres(Database):
    shared = True

    def __init__(self, url: URL) -> None:
        super().__init__(url)
        self._options: dict[str, Any] = {"connect_timeout": 3, "tcp_user_timeout": 5000, "prepare_threshold": None}
        self._address = address_of(url)
        # `_BEGIN_WRITING` opens each transaction, which saves the round trip of the driver's own BEGIN.
        self._writes = create_async_engine(
            url,
            connect_args=self._options,
            hide_parameters=True,
            isolation_level="AUTOCOMMIT",
            pool_size=1,
            max_overflow=0,
        )
        self._reads = create_async_engine(
            url,
            connect_args=self._options,
            hide_parameters=True,
            isolation_level="AUTOCOMMIT",
            pool_size=8,
            max_overflow=0,
        )
        for engine in (self._writes, self._reads):
            event.listen(engine.sync_engine, "connect", _prepare_unless_pooled)
        self._turn = asyncio.Lock()
        self._keeper: psycopg.AsyncConnection[Any] | None = None
        """The connection that holds this server's advisory locks. The locks end when it closes."""
        self._lock_calls = Batches(self._call_keeper)
        self._leading = False

    async def fetch(self, query: Executable, values: Mapping[str, Any] | None = None) -> Rows:
        async with self._reading() as connection:
            return (await connection.execute(query, values)).all()

    def finder(self, query: Select[*tuple[Any, ...]]) -> Finder:
        compiled = query.compile(dialect=postgresql.psycopg2.dialect())  # type: ignore[no-untyped-call]
        types = {name: parameter.type for name, parameter in compiled.binds.items()}
        for_one = str(compiled) % dict(zip(types, json_rows.cells(types.values()), strict=True))
        # OFFSET keeps the planner from turning the look-ups by index into a join that scans the table.
        for_all = f"SELECT given.position, found.* FROM {json_rows.ROWS}, LATERAL ({for_one} OFFSET 0) AS found"

        async def find_all(keys: list[list[object]]) -> list[list[Sequence[Any]]]:
            found: list[list[Sequence[Any]]] = [[] for _ in keys]
            async with self._reading() as connection:
                result = await connection.exec_driver_sql(for_all, (json_rows.encode(types.values(), keys),))
            for row in result.all():
                found[row[0] - 1].append(row[1:])
            return found

        batches = Batches(find_all)
        return lambda **values: batches.ask([visible_teams() if name == VISIBLE else values[name] for name in types])

    @asynccontextmanager
    async def _reading(self) -> AsyncIterator[AsyncConnection]:
        with _as_unavailable():
            async with asyncio.timeout(_TIMEOUT_S), self._reads.connect() as connection:
                yield connection

    async def _transact(self, work: Callable[[Connection], T]) -> T:
        async with self._turn:
            with _as_unavailable():
                async with asyncio.timeout(_TIMEOUT_S), self._writes.begin() as connection:
                    await connection.exec_driver_sql(_BEGIN_WRITING)
                    return await connection.run_sync(work)

    @asynccontextmanager
    async def lock(self, name: str) -> AsyncIterator[None]:
        key, (pause_s, longest_s) = lock_key(lock_name(name)), _LOCK_POLL_S
        async with super().lock(name):
            try:
                with _as_unavailable():
                    async with asyncio.timeout(_TIMEOUT_S):
                        while not await self._lock_calls.ask((_TRY, key)):
                            await asyncio.sleep(pause_s)
                            pause_s = min(longest_s, pause_s * 1.5)
                yield
            finally:
                # Unlock even after a cancelled attempt, which may have succeeded. Calls keep their order, so there is
                # no need to wait.
                self._lock_calls.tell((_UNLOCK, key))

    async def leads(self) -> bool:
        if self._leading:
            # The ping tells a leader if its connection has died.
            await self._lock_calls.ask((_PING, 0))
        self._leading = self._leading or await self._lock_calls.ask((_TRY, lock_key("leader")))
        return self._leading

    async def alone(self) -> bool:
        """Return true if this server can lock `present` exclusively. Every running server holds it in shared mode."""
        key = lock_key("present")
        return await self._lock_calls.ask((_TRY, key)) and await self._lock_calls.ask((_UNLOCK, key))

    async def close(self) -> None:
        await self._lock_calls.drained()
        await self._drop_keeper()
        await self._reads.dispose()
        async with self._turn:
            await self._writes.dispose()

    async def _call_keeper(self, calls: list[tuple[int, int]]) -> list[bool]:
        # With bound values, an open transaction would keep a snapshot and hold back vacuum.
        query = _LOCK_CALLS % tuple(",".join(map(str, column)) for column in zip(*calls, strict=True))
        try:
            with _as_unavailable():
                async with asyncio.timeout(_TIMEOUT_S):
                    self._keeper = self._keeper or await self._connect_keeper()
                    return [done for (done,) in await (await self._keeper.execute(query)).fetchall()]
        except Unavailable:
            await self._drop_keeper()
            raise

    async def _connect_keeper(self) -> psycopg.AsyncConnection[Any]:
        keeper = await psycopg.AsyncConnection.connect(self._address, autocommit=True, **self._options)
        try:
            pooled = await (await keeper.execute(_BACKEND)).fetchone() != (keeper.info.backend_pid,)
            if pooled:
                # A transaction that never ends keeps one backend. The pooler closes that backend when its client
                # leaves in mid-transaction, and so the locks still end with this server.
                await keeper.execute("BEGIN ISOLATION LEVEL READ COMMITTED")
            await keeper.execute(may_idle(local=pooled))
            await keeper.execute(f"SELECT {_set(_KEEPALIVES, local=pooled)}")
            await keeper.execute(f"SELECT pg_advisory_lock_shared({lock_key('present')})")
        except BaseException:
            await keeper.close()
            raise
        return keeper

    async def _drop_keeper(self) -> None:
        keeper, self._keeper, self._leading = self._keeper, None, False
        if keeper is not None:
            await keeper.close()


@contextmanager
def _as_unavailable() -> Iterator[None]:
    try:
        yield
    except (
        exc.OperationalError,
        exc.InterfaceError,
        exc.InternalError,
        exc.TimeoutError,
        psycopg.Error,
        TimeoutError,
    ) as error:
        if is_past_a_limit(error):
            raise
        cause = type(getattr(error, "orig", None) or error).__name__
        raise Unavailable(f"The database cannot be reached: {cause}.", rule="audit.unavailable") from error
