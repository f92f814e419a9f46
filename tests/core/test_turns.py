import asyncio

import pytest

from genie_mesh.core.turns import Turns


@pytest.mark.parametrize("when", ["while it waits", "as its turn comes"])
async def test_tasks_go_in_order_and_a_cancelled_one_passes_its_turn_on(when):
    turns, entered = Turns(), []

    async def enter(name, key="run"):
        async with turns.of(key):
            entered.append(name)

    async with asyncio.timeout(10):
        async with turns.of("run"):
            first, second, third = [asyncio.create_task(enter(name)) for name in "abc"]
            await asyncio.create_task(enter("other", "another run"))
            assert entered == ["other"]
            if when == "while it waits":
                first.cancel()
        first.cancel()
        await asyncio.gather(second, third)
        await enter("later")
    assert entered == ["other", "b", "c", "later"]
