"""Runs a check's coroutine with no event loop, whose own cost is not what is measured."""

from collections.abc import Coroutine
from typing import Any, TypeVar, cast

T = TypeVar("T")


def result_of(coroutine: Coroutine[Any, Any, T]) -> T:
    """The built-in checks only yield between slices, and never wait for anything."""
    try:
        while True:
            coroutine.send(None)
    except StopIteration as end:
        return cast(T, end.value)
