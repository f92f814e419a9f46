"""Sliced work shares the event loop, and nothing of one piece of work carries over to the next."""

import asyncio
from contextvars import ContextVar

import pytest

from genie_mesh.core.slices import OutOfTime, in_slices, pause, time_limit

who = ContextVar("who")


def until(event):
    while not event.is_set():
        pause()
    return who.get()


async def as_(name, function):
    who.set(name)
    return await in_slices(function)


async def test_short_work_passes_long_work_and_each_keeps_its_own_context():
    done = asyncio.Event()
    long = asyncio.create_task(as_("long", lambda: until(done)))
    for name in ("first", "second"):
        assert await asyncio.create_task(as_(name, who.get)) == name
    assert not long.done()
    done.set()
    assert await long == "long"


async def test_work_that_is_cancelled_or_out_of_time_leaves_the_next_alone():
    def limited():
        with pytest.raises(OutOfTime), time_limit(0.002):
            until(asyncio.Event())

    await in_slices(limited)
    endless = asyncio.create_task(in_slices(lambda: until(asyncio.Event())))
    await asyncio.sleep(0.02)
    assert not endless.done()
    endless.cancel()
    with pytest.raises(asyncio.CancelledError):
        await endless
    done = asyncio.Event()
    asyncio.get_running_loop().call_later(0.02, done.set)
    assert await as_("next", lambda: until(done)) == "next"


async def test_another_thread_can_slice_work_too():
    assert await as_("here", who.get) == "here"
    assert await asyncio.to_thread(asyncio.run, as_("there", who.get)) == "there"
