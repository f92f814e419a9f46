"""Writes many rows at once: a statement per table on SQLite, and one for all tables on PostgreSQL."""

import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from operator import itemgetter
from typing import Any, Literal, Self

from sqlalchemy import Connection, Table
from sqlalchemy.exc import DBAPIError

from genie_mesh.core.storage import json_rows

_Verb = Literal["insert", "put", "remove"]
_Names = tuple[str, ...]


class Writes:
    """Groups writes inside a transaction. They may be sent only when the block ends, so a read may miss them."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._unsent: dict[Table, tuple[str, str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self._send()

    def insert(self, table: Table, rows: list[tuple[Any, ...]]) -> None:
        """Insert rows. Each row has a value for every column, in the table's order."""
        self._write("insert", table, column_names(table), rows)

    def put(self, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
        """Insert, or else replace. The rows have the same columns and different keys.

        In a table's `info`, `adds` names a column that is added to instead, and `newer_by` one that must have grown.
        """
        if rows:
            names = tuple([name for name in column_names(table) if name in rows[0]])
            self._write("put", table, names, [*map(getter(names), rows)])

    def remove(self, table: Table, keys: list[tuple[Any, ...]]) -> None:
        self._write("remove", table, key_names(table), keys)

    @contextmanager
    def nested(self) -> Iterator["Writes"]:
        """Open a nested block. If it fails, only its own writes are undone."""
        with self._connection.begin_nested(), Writes(self._connection) as writes:
            yield writes

    def _write(self, verb: _Verb, table: Table, names: _Names, rows: list[tuple[Any, ...]]) -> None:
        if not rows:
            return
        if self._connection.dialect.name == "sqlite":
            self._write_to_sqlite(_for_sqlite(verb, table, names), rows)
            return
        # The parts of one statement run in no certain order.
        if table in self._unsent:
            self._send()
        encoded = json_rows.encode([table.c[name].type for name in names], rows)
        self._unsent[table] = (_for_postgres(verb, table, names), encoded)

    def _write_to_sqlite(self, statement: str, rows: list[tuple[Any, ...]]) -> None:
        """Go straight to the driver, since SQLAlchemy's work on a statement costs more than a few rows do."""
        try:
            self._connection.connection.cursor().executemany(statement, rows)
        except sqlite3.Error as error:
            raise DBAPIError.instance(statement, None, error, sqlite3.Error) from error

    def _send(self) -> None:
        unsent, self._unsent = self._unsent.values(), {}
        if unsent:
            parts = ", ".join(f"part{number} AS ({statement})" for number, (statement, _) in enumerate(unsent))
            self._connection.exec_driver_sql(f"WITH {parts} SELECT 1", tuple(rows for _, rows in unsent)).close()


@cache
def key_names(table: Table) -> _Names:
    return tuple(column.name for column in table.primary_key)


@cache
def column_names(table: Table) -> _Names:
    return tuple(table.c.keys())


@cache
def getter(names: _Names) -> Callable[[Mapping[str, Any]], tuple[Any, ...]]:
    """Return a function that takes these values out of a row."""
    return itemgetter(*names) if len(names) > 1 else lambda row: (row[names[0]],)


@cache
def _for_sqlite(verb: _Verb, table: Table, names: _Names) -> str:
    marks = ", ".join("?" * len(names))
    return _statement(verb, table, names, f"VALUES ({marks})")


@cache
def _for_postgres(verb: _Verb, table: Table, names: _Names) -> str:
    cells = ", ".join(json_rows.cells(table.c[name].type for name in names))
    return _statement(verb, table, names, f"SELECT {cells} FROM {json_rows.ROWS}")


def _statement(verb: _Verb, table: Table, names: _Names, source: str) -> str:
    if verb == "remove":
        return f'DELETE FROM "{table.name}" WHERE ({_listed(names)}) IN ({source})'
    insert = f'INSERT INTO "{table.name}" ({_listed(names)}) {source}'
    return f"{insert} {_on_conflict(table)}" if verb == "put" else insert


def _on_conflict(table: Table) -> str:
    values = {column.name: f'excluded."{column.name}"' for column in table.c if not column.primary_key}
    if not values:
        return "ON CONFLICT DO NOTHING"
    if name := table.info.get("adds"):
        values[name] += f' + "{table.name}"."{name}"'
    changes = ", ".join(f'"{name}" = {value}' for name, value in values.items())
    newer = ""
    if name := table.info.get("newer_by"):
        newer = f' WHERE "{table.name}"."{name}" < excluded."{name}"'
    return f"ON CONFLICT ({_listed(key_names(table))}) DO UPDATE SET {changes}{newer}"


def _listed(names: _Names) -> str:
    return ", ".join(f'"{name}"' for name in names)
