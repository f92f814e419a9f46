"""Compares stored experiments through the assembled server: the command, its reports, and the console."""

import asyncio
import json
from xml.etree import ElementTree

import pytest

from genie_mesh.core.teams import in_team
from genie_mesh.eval.datasets.items import Expected, Item
from genie_mesh.eval.experiments import comparison
from genie_mesh.eval.experiments.experiments import ItemResult, Plan
from genie_mesh.governance.model.caller import Caller

HOSTILE = "<script>\x1b[2J"


async def store(server, name, scores, dataset="refunds", finish=True):
    """`scores` maps the number of an item to its score."""
    experiments, caller = server.services.experiments, Caller("ci", frozenset(["operator"]))
    plan = Plan(name=name, dataset=dataset, model="m", system=None, plant=False, concurrency=1, caller=caller)
    await experiments.create(plan, len(scores))
    # Or the server would run it.
    await experiments.stop(name, "ci", "It is filled by the test.")
    for number, score in scores.items():
        result = ItemResult(
            item_id=f"item{number:02}",
            run_id=f"{name}-{number}",
            trace_id="0" * 32,
            answer="You have 30 days." if score else f"No idea. {HOSTILE}",
            expected=score,
            ending="answered",
            latency_s=0.5,
            cost_micros=120,
            **dict.fromkeys(["holds", "denials"], 0) | dict.fromkeys(["error", "judged", "obeyed", "stopped"]),
        )
        await experiments.add(plan, result, None)
    if finish:
        await experiments._move(name, "stopped", status="done", reason=None)


@pytest.fixture
async def compare(server, genie, monkeypatch):
    monkeypatch.setattr(comparison, "_PAGE", 3)
    await store(server, "old", dict.fromkeys(range(9), 1))
    await store(server, "new", dict.fromkeys([1, 2, 3, 5, 6, 7], 0) | {8: 1, 9: 0})

    async def run(*arguments, role="auditor"):
        options = ("--url", server.url, "--token", server.token(role))
        return await asyncio.to_thread(genie, "experiment", "compare", *arguments, *options)

    return run


async def test_a_regression_exits_with_1_and_names_its_items(compare, tmp_path):
    result = await compare("old", "new", "--junit", "report.xml")
    assert result.exit_code == 1, result.output
    assert "worse beyond chance in: expected. 6 of 7 items got worse." in result.stdout
    assert "new-5" in result.stdout
    assert "\x1b" not in result.stdout
    assert "lacks 2 of the items of `old`" in result.stderr
    (failure,) = ElementTree.parse(tmp_path / "report.xml").iter("failure")
    assert failure.get("message").startswith("expected went from 1.000 to 0.143")

    result = await compare("new", "old", "--json")
    assert (result.exit_code, json.loads(result.stdout)["verdict"]) == (0, "within_chance")


async def test_too_few_items_are_reported_as_skipped(server, compare, tmp_path):
    await store(server, "small", {1: 0, 2: 0})
    result = await compare("old", "small", "--junit", "report.xml")
    assert (result.exit_code, "too few items to tell" in result.stdout) == (0, True)
    assert ElementTree.parse(tmp_path / "report.xml").find(".//testcase[@name='comparison']/skipped") is not None


async def test_what_cannot_be_compared_exits_with_2(server, compare):
    await store(server, "other", {1: 0}, dataset="sales")
    await store(server, "half", {1: 0}, finish=False)
    for name, cause in {"other": "one dataset", "half": "Only finished", "none": "`none`"}.items():
        result = await compare("old", name)
        assert (result.exit_code, cause in result.stderr) == (2, True), result.output
    assert (await compare("old", "new", role="agent")).exit_code == 2
    assert (await compare("old", "new", "--junit", "no/folder.xml")).exit_code == 2


async def test_the_console_shows_two_answers_to_their_team_alone(serve):
    server = await serve({"teams": {"payments": {}, "hr": {}}})
    asked = [{"role": "user", "content": "How long have I got?"}]
    item = Item(id="item01", dataset="refunds", input=asked, tools=[], results=[], expected=Expected(), run_id=None)
    with in_team("payments"):
        await server.services.datasets.add("refunds", [item])
        await store(server, "old", dict.fromkeys(range(6), 1))
        await store(server, "new", dict.fromkeys(range(6), 0))

    listed = (await server.request("GET", "/console/experiments")).text
    assert 'href="/console/experiments/new?team=payments"' in listed
    assert "6 of 6" in listed
    one = (await server.request("GET", "/console/experiments/new", team="payments")).text
    assert 'href="/console/runs/new-1"' in one
    assert "<option>old</option>" in one
    both = (await server.of_team("payments").request("GET", "/console/experiments/new/comparison", baseline="old")).text
    for text in ("How long have I got?", "You have 30 days.", "No idea. &lt;script&gt;", "worse beyond chance"):
        assert text in both

    other = server.of_team("hr")
    assert "refunds" not in (await other.request("GET", "/console/experiments")).text
    for start in ("/v1", "/console"):
        assert (await other.request("GET", f"{start}/experiments/new/comparison", baseline="old")).status_code == 404
