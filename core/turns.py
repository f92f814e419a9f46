"""Lets the tasks that share a name go one at a time, in the order in which they came."""

import asyncio
from collections.abc import Awaitable, Hashable
from typing import Self, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


class Turn:
    """Use with `async with`."""

    def __init__(self, lock: asyncio.Lock) -> None:
        self._lock = lock
        self._is_held = False

    async def __aenter__(self) -> Self:
        self._is_held = await self._lock.acquire()
        return self

    async def __aexit__(self, *_error: object) -> None:
        if self._is_held:
            self._is_held = False
            self._lock.release()

    async def aside(self, waiting: Awaitable[T]) -> T:
        """Let the others go ahead during a long wait."""
        await self.__aexit__()
        result = await waiting
        await self.__aenter__()
        return result


class Turns:
    def __init__(self) -> None:
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    def of(self, name: Hashable) -> Turn:
        return Turn(self._locks.setdefault(name, asyncio.Lock()))
