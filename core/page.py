"""The shape of every list that the API returns."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from msgspec import Struct

T = TypeVar("T")


class Page(Struct, Generic[T]):
    """A part of a list."""

    items: list[T]
    next: str | None = None
    """Pass this as `after` for the following page. Null on the last one."""


def page_of(found: Sequence[T], limit: int, cursor: Callable[[T], object]) -> Page[T]:
    """Make a page from a query that asked for `limit + 1` items."""
    items = list(found[:limit])
    return Page(items, str(cursor(items[-1])) if len(found) > limit else None)
