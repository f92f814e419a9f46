"""Lets the tasks that share a name go one at a time, in the order in which they came."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Hashable
from typing import Self, TypeVar

T = TypeVar("T")

_Lines = dict[Hashable, deque[asyncio.Future[None]]]
"""The tasks that wait under each name. A name is listed only while a task has the turn."""


class Turn:
    """One task's turn under a name. An `async with` block waits for the turn and then holds it."""

    def __init__(self, lines: _Lines, name: Hashable) -> None:
        self._lines = lines
        self._name = name
        self._is_held = False

    async def __aenter__(self) -> Self:
        if (line := self._lines.get(self._name)) is None:
            self._lines[self._name] = deque()
        else:
            line.append(called := asyncio.get_running_loop().create_future())
            try:
                await called
            except asyncio.CancelledError:
                if not called.cancelled():
                    self._pass_on()
                raise
        self._is_held = True
        return self

    async def __aexit__(self, *_error: object) -> None:
        if self._is_held:
            self._is_held = False
            self._pass_on()

    async def aside(self, waiting: Awaitable[T]) -> T:
        """Let the others go ahead during a long wait."""
        await self.__aexit__()
        result = await waiting
        await self.__aenter__()
        return result

    def _pass_on(self) -> None:
        line = self._lines[self._name]
        while line:
            if not (called := line.popleft()).cancelled():
                called.set_result(None)
                return
        del self._lines[self._name]


class Turns:
    def __init__(self) -> None:
        self._lines: _Lines = {}

    def of(self, name: Hashable) -> Turn:
        return Turn(self._lines, name)
