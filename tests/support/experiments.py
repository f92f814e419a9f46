"""Fills a dataset, and runs experiments on it."""

import msgspec

from genie_mesh.core.ids import new_id
from genie_mesh.eval.datasets.items import Item
from support.chat import user
from support.server import eventually

PATH = "/v1/experiments"


async def fill(server, count=1, text="What is new?", **fields):
    item = {"dataset": "cases", "input": [user(text)], "tools": [], "results": [], "expected": {}, "run_id": None}
    items = [msgspec.convert(item | fields | {"id": new_id()}, Item) for _ in range(count)]
    await server.services.datasets.add("cases", items)


async def start(server, name="first", **fields):
    body = {"name": name, "dataset": "cases", "model": "scripted"} | fields
    response = await server.post(PATH, body, role="operator", subject="olga")
    assert response.status_code == 200, response.text


async def outcome(server, name="first", timeout_s=10):
    """The experiment and its results, once it no longer runs."""

    async def has_ended():
        return (await server.read(f"{PATH}/{name}"))["status"] != "running"

    await eventually(has_ended, timeout_s)
    return await server.read(f"{PATH}/{name}"), (await server.read(f"{PATH}/{name}/results"))["items"]


async def run(server, name="first", **fields):
    await start(server, name, **fields)
    return await outcome(server, name)
