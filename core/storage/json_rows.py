"""Sends many rows to PostgreSQL as one JSON parameter, which is far cheaper than binding each value."""

from collections.abc import Iterable, Sequence
from math import isfinite
from typing import Any

import msgspec
from sqlalchemy import Boolean, Float, Integer, LargeBinary, String
from sqlalchemy.types import TypeEngine

ROWS = "jsonb_array_elements(%s::jsonb) WITH ORDINALITY AS given(cells, position)"
"""The FROM clause that yields the rows. Its parameter is the result of `encode`."""

_READERS = {
    String: "{}",
    Integer: "{}::numeric::bigint",
    Float: "{}::float8",
    Boolean: "{}::boolean",
    LargeBinary: "decode({}, 'base64')",
}
_encoder = msgspec.json.Encoder(enc_hook=str)


def cells(types: Iterable[TypeEngine[Any]]) -> list[str]:
    """Return the SQL expression for each value in a row of `ROWS`."""
    return [_reader(each).format(f"(given.cells ->> {index})") for index, each in enumerate(types)]


def _reader(column_type: TypeEngine[Any]) -> str:
    for kind, reader in _READERS.items():
        if isinstance(column_type, kind):
            return reader
    raise TypeError(f"A value of type {column_type!r} cannot be sent as JSON.")


def encode(types: Iterable[TypeEngine[Any]], rows: Sequence[Sequence[Any]]) -> str:
    floats = [index for index, each in enumerate(types) if isinstance(each, Float)]
    if not all(isfinite(row[index] or 0) for index in floats for row in rows):
        # JSON has no infinity, but PostgreSQL reads one from text.
        rows = [[str(value) if isinstance(value, float) else value for value in row] for row in rows]
    return _encoder.encode(rows).decode()
