"""The shape of every list that the API returns."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, Literal, TypeVar

from msgspec import Struct
from sqlalchemy import ColumnElement, Select, Table, select

T = TypeVar("T")

Order = Literal["asc", "desc"]


class Page(Struct, Generic[T]):
    """A part of a list."""

    items: list[T]
    next: str | None = None
    """Pass this as `after` for the following page. Null on the last one."""


def page_of(found: Sequence[T], limit: int, cursor: Callable[[T], object]) -> Page[T]:
    """Make a page from a query that asked for `limit + 1` items."""
    items = list(found[:limit])
    return Page(items, str(cursor(items[-1])) if len(found) > limit else None)


def page_query(
    table: Table, limit: int, after: str | None, order: Order, **filters: object
) -> Select[*tuple[Any, ...]]:
    """Return the query for a page of a table whose `id` sorts by time. A filter that is None is left out."""
    query = select(table).filter_by(**{name: value for name, value in filters.items() if value is not None})
    return paged(query, table.c.id, limit, after, order)


def paged(
    query: Select[*tuple[Any, ...]], key: ColumnElement[str], limit: int, after: str | None, order: Order
) -> Select[*tuple[Any, ...]]:
    """Sort by a unique key, and ask for one row more than the page holds."""
    if after is not None:
        query = query.where(key < after if order == "desc" else key > after)
    return query.order_by(key.desc() if order == "desc" else key.asc()).limit(limit + 1)
