"""Opens the database: asynchronously for the server, and as a plain connection for commands and migrations."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from sqlalchemy import URL, Connection, NullPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.database import Database, Location

_SEVERAL_HOSTS = re.compile(r"([^/]+//(?:[^/]*@)?)([^/?@]*,[^/?@]*)((?:[/?][^@]*)?)")


def postgres_url(text: str) -> URL:
    try:
        url = _parse(text.strip())
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InvalidInput("A database URL must look like postgresql://USER:PASSWORD@HOST/DATABASE.")
    if find_spec("psycopg") is None:
        raise InvalidInput("PostgreSQL needs the extra `postgres`: install genie-mesh[postgres].")
    return url.set(drivername="postgresql+psycopg")


def _parse(text: str) -> URL:
    """Parse a database URL. A libpq list of hosts moves into the query, the only place where SQLAlchemy takes it."""
    if not (several := _SEVERAL_HOSTS.fullmatch(text)):
        return make_url(text)
    url, places = make_url(several[1] + several[3]), [urlsplit(f"//{each}") for each in several[2].split(",")]
    if not all(place.hostname for place in places):
        raise ValueError("a host is empty")
    hosts = ",".join(unquote(place.hostname or "") for place in places)
    ports = ",".join(str(place.port or 5432) for place in places)
    # Otherwise libpq settles for the first host that answers, even a standby.
    return url.set(query={"target_session_attrs": "read-write", **url.query, "host": hosts, "port": ports})


def name_of(location: Location) -> str:
    """Return the database's name for use in messages. It holds no credentials."""
    if isinstance(location, Path):
        return str(location)
    host = location.host or location.query.get("host") or "the local socket"
    return f"The database {location.database} at {host}"


@contextmanager
def connected(location: Location, *, untouched: bool = False) -> Iterator[Connection]:
    """Yield a plain connection. With `untouched`, a short read changes neither a SQLite file nor those beside it."""
    if isinstance(location, Path) and not location.exists():
        raise InvalidInput(f"{location} does not exist. Check --data-dir.")
    options: dict[str, Any]
    if isinstance(location, Path):
        url, options = URL.create("sqlite", database=str(location)), {"connect_args": {"isolation_level": None}}
        if untouched:
            options = {"creator": lambda: sqlite3.connect(_read_only(location), uri=True)}
    else:
        arguments = {"connect_timeout": 5, "prepare_threshold": None}
        url, options = location, {"connect_args": arguments, "isolation_level": "READ COMMITTED"}
    engine = create_engine(url, poolclass=NullPool, hide_parameters=True, **options)
    if not isinstance(location, Path):
        # It must come before SQLAlchemy's own first query, which fails on the bytes that it gets in place of text.
        event.listen(engine, "connect", partial(_refuse_sql_ascii, location), insert=True)
    try:
        with engine.connect() as connection:
            yield connection
    except DBAPIError as error:
        raise InvalidInput(f"{name_of(location)} cannot be used: {str(error.orig).strip().splitlines()[0]}") from None


def wrong_encoding(location: Location, encoding: str) -> InvalidInput:
    return InvalidInput(
        f"{name_of(location)} uses the encoding {encoding}, and Genie Mesh needs UTF8. "
        "Create one with `CREATE DATABASE name ENCODING 'UTF8' TEMPLATE template0`."
    )


def _refuse_sql_ascii(location: URL, connection: Any, _record: object) -> None:
    if connection.info.parameter_status("client_encoding") == "SQL_ASCII":
        connection.close()
        raise wrong_encoding(location, "SQL_ASCII")


def _read_only(path: Path) -> str:
    """Return a URI that changes no file. Plain read-only mode would create the write-ahead log and its index."""
    path = path.resolve()
    if not Path(f"{path}-wal").exists():
        return f"{path.as_uri()}?immutable=1"
    return f"{path.as_uri()}?mode=ro&readonly_shm={int(Path(f'{path}-shm').exists())}"


def open_database(location: Location) -> Database:
    # The imports are local, because a server uses only one backend and psycopg is an optional extra.
    if isinstance(location, Path):
        from genie_mesh.core.storage.sqlite import Sqlite

        return Sqlite(location)
    from genie_mesh.core.storage.postgres import Postgres

    return Postgres(location)
