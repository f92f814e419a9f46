"""Runs plain, processor-bound code on the event loop in short slices, so that one large step stalls no other."""

import asyncio
import math
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import chain
from time import perf_counter
from typing import TypeVar, cast

from greenlet import getcurrent, greenlet

T = TypeVar("T")

_SLICE_S = 0.001
_TURNS_BETWEEN_SLICES = 6
_BATCH = 512
_WORTH_A_THREAD = 128 * 1024
_PIECE_CHARS = 16 * 1024
_BLANK = re.compile(r"[ \n]")

_slice_ends_at = math.inf
"""The time at which the current slice ends. It is infinite unless sliced work is running."""


class OutOfTime(Exception):
    """Raised by `pause` in work that has used up its time."""


class _Work(greenlet):
    """A greenlet that calls one function after another. It is reused, since Python maps new memory for each one."""

    left_s = math.inf
    """The seconds for which the work may still run. The time that it waits for its next slice does not count."""
    counted_at = 0.0
    function: Callable[[], object] | None = None
    """The function that is running. It is None once the function has returned."""
    result: object = None

    def run(self) -> None:
        while self.function is not None and self.parent is not None:
            self.result, self.function = self.function(), None
            self.parent.switch()

    def count(self) -> None:
        now = perf_counter()
        self.left_s, self.counted_at = self.left_s - (now - self.counted_at), now


class _Spare(threading.local):
    """Holds a spare greenlet for each thread, since a greenlet can run only in the thread that made it."""

    work: _Work | None = None


_spare = _Spare()


async def in_slices(function: Callable[[], T]) -> T:
    """Call a function, and let other tasks run whenever it calls `pause` after its slice is over."""
    global _slice_ends_at
    work, _spare.work = _spare.work or _Work(), None
    caller, cancelled = getcurrent(), None
    work.function, work.parent, work.gr_context = function, caller, caller.gr_context
    while True:
        work.counted_at = began = perf_counter()
        _slice_ends_at = began + _SLICE_S
        try:
            if cancelled:
                work.throw(cancelled)
            else:
                work.switch()
        finally:
            _slice_ends_at = math.inf
        if work.function is None:
            result, work.result, work.gr_context, _spare.work = work.result, None, None, work
            return cast(T, result)
        try:
            await _let_others_run(perf_counter() - began)
        except asyncio.CancelledError as error:
            cancelled = error


async def _let_others_run(at_most_s: float) -> None:
    """Yield for several turns of the loop. A small request needs about ten, and should not meet a slice in each."""
    until = perf_counter() + at_most_s
    for _ in range(_TURNS_BETWEEN_SLICES):
        await asyncio.sleep(0)
        if perf_counter() > until:
            return


def pause() -> None:
    """Let other tasks run if the current slice is over.

    Call this in each loop whose length a caller controls. It usually costs one reading of the clock.
    """
    if perf_counter() > _slice_ends_at and isinstance(work := getcurrent(), _Work) and work.parent is not None:
        work.count()
        if work.left_s < 0:
            raise OutOfTime
        work.parent.switch()


def paced(items: Sequence[T]) -> Iterable[T]:
    """Iterate over items with a pause after every few hundred. Use it where a loop's body costs less than `pause`."""
    return items if len(items) <= _BATCH else chain.from_iterable(_batches(items))


def _batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    for start in range(0, len(items), _BATCH):
        pause()
        yield items[start : start + _BATCH]


def pieces_of(text: str, after: re.Pattern[str] = _BLANK) -> Iterator[str]:
    """Cut a long text after matches of the pattern, and pause at each cut. One call of `re` cannot be paused."""
    start = 0
    while len(text) - start > _PIECE_CHARS and (cut := after.search(text, start + _PIECE_CHARS)):
        yield text[start : cut.end()]
        start = cut.end()
        pause()
    yield text[start:]


def in_one_pass(match: Callable[[bytes], T], data: bytes) -> T:
    """Call RE2, whose pass cannot be cut. It releases the GIL, so a long one runs in a thread while this pauses."""
    pause()
    if len(data) < _WORTH_A_THREAD:
        return match(data)
    thread = ThreadPoolExecutor(1, "re2")
    result = thread.submit(match, data)
    thread.shutdown(wait=False)
    while wait([result], _SLICE_S).not_done:
        pause()
    return result.result()


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Give the block this much running time of its own, which does not count against an outer limit."""
    if not isinstance(work := getcurrent(), _Work):
        yield
        return
    work.count()
    outer_s, work.left_s = work.left_s, seconds
    try:
        yield
        work.count()
        if work.left_s < 0:
            raise OutOfTime
    finally:
        work.left_s, work.counted_at = outer_s, perf_counter()
