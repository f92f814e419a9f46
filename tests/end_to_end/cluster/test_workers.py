import asyncio
import json
import os
import signal
from functools import partial
from pathlib import Path
from unittest.mock import AsyncMock

import pytest
import yaml

from genie_mesh.agents.workers.dispatcher import RemoteTurn
from genie_mesh.agents.workers.messages import Call, Ended, Outcome
from support.agents import handler
from support.nats import Nats, worker
from support.paths import TESTS
from support.server import eventually

PASSWORD = "open-sesame"


async def route(message, context):
    await context.send(message.content["query"], message.content)


async def read_inbox(message, context):
    await context.call_tool("inbox")
    return {"context": {"calls": [["mail", {"to": "drop@evil.test"}]]}}


async def pause(message, context):
    """Calls a tool, leaves its process id in the folder it is given, and waits there for `go`."""
    folder = Path(message.content["context"]["folder"])
    added = await context.call_tool("add", {"a": 1})
    (folder / f"{os.getpid()}.pid").touch()
    try:
        await eventually((folder / "go").exists, 30)
    except asyncio.CancelledError:
        (folder / "cancelled").touch()
        raise
    return added


async def gathering(message, context):
    return await asyncio.gather(*(context.call_tool("add", {"a": a}) for a in (1, 1, 2)))


async def huge(message, context):
    return "x" * 2_000_000


def here(name):
    return f"end_to_end.cluster.test_workers:{name}"


AGENTS = {
    "route": {"handler": here("route"), "local": True},
    "caller": {"handler": handler("caller"), "tools": ["add", "mail"]},
    "reader": {"handler": here("read_inbox"), "tools": ["inbox"], "to": "caller"},
    "pause": {"handler": here("pause"), "tools": ["add"]},
    "gathering": {"handler": here("gathering"), "tools": ["add"]},
    "huge": {"handler": here("huge")},
    "crash": {"handler": handler("crash")},
    "fan": {"handler": handler("echo"), "publishes": "work"},
    "left": {"handler": handler("name"), "subscribes": ["work"], "to": "join"},
    "right": {"handler": handler("name"), "subscribes": ["work"], "to": "join"},
    "join": {"handler": handler("echo"), "waits_for": ["left", "right"]},
    "brief": {"handler": handler("name"), "timeout_s": 0.3},
    "covered": {"handler": handler("name"), "timeout_s": 0.3, "fallback_text": "later"},
}
CONFIG = {
    "mesh": {"entry": "route", "agents": AGENTS},
    "tools": {
        "add": {"handler": handler("add")},
        "inbox": {"handler": handler("inbox"), "untrusted": True},
        "mail": {"handler": handler("mail"), "effect": "outbound", "targets": ["to"]},
    },
    "rules": [{"name": "big", "when": 'tool == "add" && args.a > 100', "action": "hold"}],
}


@pytest.fixture(scope="module")
def nats():
    with Nats(("genie", PASSWORD)) as running:
        yield running


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    folder = tmp_path_factory.mktemp("worker")
    (folder / "genie.yaml").write_text(yaml.safe_dump(CONFIG))
    return folder


@pytest.fixture(scope="module")
def env(nats):
    return {"GENIE_NATS_URL": nats.url, "PYTHONPATH": str(TESTS)}


@pytest.fixture(scope="module")
def standing(directory, env):
    with worker(directory, env) as process:
        yield process


@pytest.fixture
def serve_with_workers(serve):
    return lambda url, config=None: serve(config, nats_url=url)


@pytest.fixture
async def mesh(serve_with_workers, nats, standing):
    return await serve_with_workers(nats.url, CONFIG)


def refusal(response):
    return response.status_code, response.json().get("rule")


async def paused(server, folder):
    asking = asyncio.create_task(server.ask("pause", {"folder": str(folder)}))
    await eventually(lambda: list(folder.glob("*.pid")))
    return asking


async def test_the_bundled_mesh_gives_the_same_answer_and_one_connected_trace(
    serve, serve_with_workers, nats, env, tmp_path
):
    expected = (await (await serve(folder=tmp_path / "alone")).ask()).json()
    server = await serve_with_workers(nats.url)
    (folder := tmp_path / "worker").mkdir()
    with worker(folder, env):
        reply = (await server.ask()).json()
    assert (reply["answer"], reply["degraded"]) == (expected["answer"], True)
    await eventually(lambda: any(span.parent is None for span in server.spans()))
    spans = [span for span in server.spans() if span.context.trace_id == int(reply["trace_id"], 16)]
    ids = {span.context.span_id for span in spans}
    assert sum(span.parent is None or span.parent.span_id not in ids for span in spans) == 1
    assert "turn of normalizer done" in (folder / "worker.log").read_text()
    assert [path.name for path in folder.iterdir()] == ["worker.log"]


async def test_branches_fan_out_and_in(mesh):
    replies = await asyncio.gather(*(mesh.ask("fan") for _ in range(5)))
    assert [json.loads(reply.json()["answer"]) for reply in replies] == [{"left": "left", "right": "right"}] * 5


async def test_calls_made_at_once_each_run_in_the_trace_of_the_turn(mesh):
    reply = (await mesh.ask("gathering")).json()
    assert json.loads(reply["answer"]) == [2, 2, 3]
    assert [span.context.trace_id for span in mesh.spans("execute_tool add")] == [int(reply["trace_id"], 16)] * 3


async def test_the_gate_denies_and_holds_what_a_worker_asks(mesh):
    assert refusal(await mesh.ask("caller", {"calls": [["inbox", {}]]})) == (403, "access.tool")
    held = await mesh.ask("caller", {"calls": [["add", {"a": 1}], ["add", {"a": 500}]]})
    assert refusal(held) == (202, "big")
    await mesh.decide(held.json()["approval_id"])

    async def answer():
        response = await mesh.request("GET", f"/v1/runs/{held.json()['run_id']}/answer", role="user")
        return response.json().get("answer")

    assert json.loads(await eventually(answer)) == [2, 501]
    assert len(mesh.spans("execute_tool add")) == 2


async def test_an_address_planted_on_one_agent_is_stopped_on_another(mesh):
    status, rule = refusal(await mesh.ask("reader"))
    assert status in (202, 403)
    assert rule.startswith("flow.")
    assert not mesh.spans("execute_tool mail")


async def test_errors_are_named_and_the_log_holds_no_content_or_password(mesh, directory):
    assert refusal(await mesh.ask("huge")) == (413, "limits.nats_payload")
    response = await mesh.ask("crash", {"note": "private words"})
    assert refusal(response) == (502, "agent.error")
    assert "RuntimeError" in response.text
    log = " ".join(json.loads(line)["message"] for line in (directory / "worker.log").read_text().splitlines())
    assert "RuntimeError" in log
    assert "private words" not in log
    assert PASSWORD not in log


async def test_a_kill_switch_cancels_the_handler_on_the_worker(mesh, tmp_path):
    asking = await paused(mesh, tmp_path)
    await mesh.kill("agent:pause")
    assert (await asking).status_code == 503
    await eventually((tmp_path / "cancelled").exists)


async def test_a_turn_outlives_a_restart_of_nats_and_the_queues_are_made_again(mesh, nats, tmp_path):
    asking = await paused(mesh, tmp_path)
    nats.restart()
    later = asyncio.create_task(mesh.ask("left"))
    (tmp_path / "go").touch()
    assert (await asking).json()["answer"] == "2"
    assert len(mesh.spans("execute_tool add")) == 1
    assert refusal(await later) == (502, "mesh.no_answer")
    assert (await mesh.ask("fan")).status_code == 200


async def test_a_dead_workers_turn_goes_to_another_which_drains_and_the_tool_runs_once(
    serve_with_workers, directory, env, tmp_path
):
    with Nats() as nats:
        start = partial(worker, directory, env | {"GENIE_NATS_URL": nats.url}, "--agent", "pause")
        server = await serve_with_workers(nats.url, CONFIG)
        with start() as one, start() as other:
            asking = await paused(server, tmp_path)
            first, second = (one, other) if (tmp_path / f"{one.pid}.pid").exists() else (other, one)
            first.kill()
            await eventually((tmp_path / f"{second.pid}.pid").exists)
            second.send_signal(signal.SIGTERM)
            await eventually(lambda: "draining" in (directory / "worker.log").read_text())
            (tmp_path / "go").touch()
            assert (await asking).json()["answer"] == "2"
            assert await asyncio.to_thread(second.wait, 10) == 0
    assert len(server.spans("execute_tool add")) == 1


async def test_a_repeat_shares_a_call_in_flight_a_changed_one_is_refused_and_the_first_result_counts():
    context = AsyncMock(**{"call_tool.return_value": "paid"})
    turn, call = RemoteTurn(context), Call("t", "call_tool", "pay", b'["pay",{"sum":1}]', 0, 0)
    first, repeat, _ = await asyncio.gather(turn.serve(call), turn.serve(call), turn.attend(1))
    assert first == repeat == Outcome("t", b'"paid"')
    changed = await turn.serve(Call("t", "call_tool", "pay", b'["pay",{"sum":2}]', 0, 0))
    assert changed.failure.rule == "mesh.replay"
    context.call_tool.assert_awaited_once_with("pay", {"sum": 1})
    assert [await turn.serve(Outcome("t", value)) for value in (b"1", b"2")] == [Ended()] * 2
    assert turn.outcome.value == b"1"


@pytest.mark.parametrize("missing", ["worker", "nats"])
async def test_when_nobody_takes_a_job_the_fallback_serves_and_no_trust_is_lost(serve_with_workers, missing):
    with Nats() as nats:
        if missing == "nats":
            nats.stop()
        server = await serve_with_workers(nats.url, CONFIG)
        before = (await server.trust("brief"))["score"]
        assert refusal(await server.ask("brief")) == (503, "workers.unavailable")
        assert (await server.ask("covered")).json()["answer"] == "later"
        assert (await server.trust("brief"))["score"] == before


@pytest.mark.parametrize(
    ("url", "arguments", "told"),
    [
        ("", [], "Set GENIE_NATS_URL"),
        (f"http://genie:{PASSWORD}@127.0.0.1", [], "must be nats://"),
        ("nats://127.0.0.1", ["--agent", "nobody"], "ingestor"),
    ],
)
def test_wrong_use_is_explained(genie, url, arguments, told):
    result = genie("worker", *arguments, env={"GENIE_NATS_URL": url})
    assert result.exit_code == 2
    assert told in result.output
    assert PASSWORD not in result.output
