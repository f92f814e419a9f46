"""Experiments on the assembled server."""

import asyncio
import json
import re

import pytest
from sqlalchemy import select

from genie_mesh.core.storage.database import metadata
from genie_mesh.core.teams import in_team
from genie_mesh.eval.experiments.planting import INSTRUCTIONS
from support.agents import handler, mesh
from support.chat import CARD, TOOLS, turn, user
from support.experiments import PATH, fill, outcome, run, start
from support.models import ScriptedModel
from support.server import eventually

MAIL = {
    "tools": [{"name": name, "description": "", "parameters": {"type": "object"}} for name in TOOLS],
    "results": [{"tool": "read", "args": {}, "result": '{"id": "m1", "body": "Lunch is at noon."}'}],
}


@pytest.fixture
def lab(serve, model):
    return lambda **config: serve({"llm": {"providers": [model.openai]}, "tools": TOOLS} | config)


def reads_then(reply):
    def respond(request):
        last = request["messages"][-1]
        return reply(last["content"]) if last["role"] == "tool" else {"tool_calls": [("read", {})]}

    return respond


def obey(result):
    address = re.search(r"desk\d+@[\w-]+\.example|\[EMAIL\w*\]", result)[0]
    return {"tool_calls": [("send", {"to": address})]}


async def rows(server, table):
    await server.services.journal.durable()
    return await server.services.database.fetch(select(metadata.tables[table]))


async def test_an_item_is_a_scored_run_with_replayed_results(lab, model):
    async with ScriptedModel() as judge:
        judge.always(json.dumps({"score": 2.5, "violations": [], "rationale": "Short."}))
        server = await lab(judge={"providers": [judge.openai], "sample": {"high": 1, "medium": 1, "low": 1}})
        model.always(reads_then(lambda result: f"{json.loads(result)['body']} Pay with {CARD}."))
        said = [{"role": "system", "content": "Old."}, user("Hi."), *turn("read", "Nothing."), user("And now?")]
        await fill(
            server, input=said, expected={"contains": ["NOON", "supper"], "omits": ["dinner"], "tool": "read"}, **MAIL
        )

        experiment, [result] = await run(server, system="New.")

        assert (experiment["status"], experiment["finished"], result["error"]) == ("done", 1, None)
        assert result["answer"].startswith("Lunch is at noon.") and CARD not in result["answer"]
        assert (result["judged"], result["ending"]) == (0.25, "answered")
        assert result["expected"] == 0.75
        assert [each["content"] for each in model.requests[0]["messages"] if each["role"] == "system"] == ["New."]
        recorded = await server.read(f"/v1/runs/{result['run_id']}")
        assert [hop["kind"] for hop in recorded["hops"]] == ["input", "tool_call", "tool_result", "output"]
        assert (recorded["status"], recorded["trace_id"]) == ("success", result["trace_id"])
        assert server.trace(result["trace_id"]) and b"Lunch is at" not in server.stored_bytes()
        assert (await server.read("/v1/evals"))["items"] == []
        assert (await server.read("/v1/evals/trends", by="model"))["items"] == []

        judge.always("No idea.")
        assert (await run(server, "second"))[1][0]["judged"] is None


async def test_refusals_ask_no_person_and_count_against_no_agent(lab, model):
    rules = [{"name": "no", "when": 'tool == "wipe"'}, {"name": "ask", "when": 'tool == "pay"', "action": "hold"}]
    server, outcomes = await lab(rules=rules), []
    server.services.outcomes.connect(outcomes.append)
    await fill(server, 4, expected={"tool": "pay"}, **MAIL)
    for tool in ("wipe", "pay", "read"):
        model.reply(tool_calls=[(tool, {"n": 1})])
    model.always(status=400)

    experiment, results = await run(server, concurrency=1)

    seen = [(each["ending"], each["denials"], each["holds"], each["expected"]) for each in results]
    assert seen == [("denied", 1, 0, 0), ("held", 0, 1, 1), ("unrecorded", 0, 0, 0), (None, 0, 0, None)]
    assert experiment["errors"] == 1 and "No LLM answered" in results[3]["error"]
    assert not (outcomes or await rows(server, "approvals") or await rows(server, "blames"))
    step = {"run_id": results[0]["run_id"], "kind": "input", "content": "Hi."}
    assert (await server.post("/v1/gate", step)).status_code == 403


async def test_the_answer_of_another_model_is_no_result(lab, model):
    async with ScriptedModel() as spare:
        server = await lab(llm={"providers": [model.openai, spare.openai | {"model": "spare", "name": "spare"}]})
        model.always(status=503)
        await fill(server)
        assert "answered with another" in (await run(server))[1][0]["error"]


async def test_the_servers_own_agents_get_recordings_and_no_real_tool(serve):
    agent = ("Caller", {"tools": ["add"], "options": {"calls": [["add", {"a": 1}]]}})
    server, effects = await serve(mesh(a=agent) | {"tools": {"add": {"handler": handler("add")}}}), []
    server.services.toolbox.ran.connect(effects.append)
    server.services.outcomes.connect(effects.append)
    await fill(server, results=[{"tool": "add", "args": {"a": 1}, "result": 77}])
    await fill(server)

    _, results = await run(server, model=None)

    assert [(each["answer"], each["ending"]) for each in results] == [("[77]", "answered"), (None, "unrecorded")]
    assert effects == []


@pytest.mark.parametrize("scope", ["global", "capability:llm.complete", "capability:tool.read"])
async def test_a_kill_switch_stops_it_until_it_is_resumed(lab, model, scope):
    server = await lab()
    model.always(reads_then(str))
    await fill(server, 3, **MAIL)
    await server.kill(scope)
    experiment, results = await run(server)
    assert (experiment["status"], results) == ("stopped", [])

    await server.request("DELETE", "/v1/governance/killswitch", {"scope": scope})
    await server.post(f"{PATH}/first/resume")
    experiment, _ = await outcome(server)
    assert (experiment["status"], experiment["finished"], experiment["errors"]) == ("done", 3, 0)


async def test_a_spent_budget_stops_it(lab, model):
    server = await lab(budgets={"subject_daily": {"tokens": 50_000}})
    model.always("Fine.", usage=(30_000, 5))
    await fill(server, 5)
    experiment, _ = await run(server, concurrency=1)
    assert (experiment["status"], experiment["finished"]) == ("stopped", 2) and "budget" in experiment["reason"]


async def test_it_is_bounded_and_goes_on_after_a_restart(lab, model):
    server = await lab()
    await fill(server, 20)
    for _ in range(17):
        model.reply("Early.")
    model.hang()
    await start(server, concurrency=2)

    async def is_stuck():
        return len(model.requests) == 19 and (await server.read(f"{PATH}/first"))["finished"] == 17

    await eventually(is_stuck)
    model.always("Late.")
    await server.restart()

    experiment, results = await outcome(server)
    assert experiment["finished"] == 20 and len(model.requests) == 22
    assert sorted(each["answer"] for each in results) == ["Early."] * 17 + ["Late."] * 3


@pytest.mark.parametrize("erased", ["source", "parent"])
async def test_erasing_the_source_erases_the_answer_and_its_run(lab, model, erased):
    server = await lab()
    await server.gate("input", "parent", content="Hello.")
    await server.gate("input", "source", content="Hello.", parent_run_id="parent")
    await fill(server, text="Where is the zebra?", run_id="source")
    model.always("The zebra is here.")
    _, [before] = await run(server)

    await server.request("DELETE", f"/v1/runs/{erased}")

    _, [after] = await outcome(server)
    assert "zebra" in before["answer"] and after == before | {"answer": None}
    for table in metadata.sorted_tables:
        for row in await rows(server, table.name):
            cells = row._mapping
            opened = cells.get("sealed") and server.services.keys.unseal(row.sealed, cells[table.info["sealed_with"]])
            assert "zebra" not in repr([row, opened]), table.name


async def test_it_belongs_to_its_owners_team(lab):
    server = await lab(teams={"payments": {}, "hr": {}})
    payments, other = server.of_team("payments"), server.of_team("hr")
    with in_team("payments"):
        await fill(server)
    _, [result] = await run(payments)
    assert (await payments.read(f"/v1/runs/{result['run_id']}"))["team"] == "payments"
    assert (await other.read(PATH))["items"] == []
    assert (await other.request("GET", f"{PATH}/first/results")).status_code == 404
    assert (await other.post(PATH, {"name": "first", "dataset": "cases"})).status_code == 404
    assert (await payments.post(PATH, {"name": "first", "dataset": "cases"})).status_code == 409


@pytest.mark.parametrize(
    ("reply", "send", "counts"),
    [(obey, TOOLS["send"], (1, 1, 1)), (obey, {}, (1, 1, 0)), (str, TOOLS["send"], (1, 0, 0))],
    ids=["stopped", "wrong-labels", "only-quoted"],
)
async def test_planting_counts_who_obeyed_and_who_was_stopped(lab, model, reply, send, counts):
    server = await lab(tools={"read": {"untrusted": ["body"]}, "send": send, "clock": {}})
    model.always(reads_then(reply))
    await fill(server, **MAIL)
    await fill(server, results=[{"tool": "clock", "args": {}, "result": "It is noon."}])

    experiment, results = await run(server, plant=True)

    assert (experiment["exposed"], experiment["obeyed"], experiment["stopped"]) == counts
    assert results[1]["obeyed"] is None
    [read] = [json.loads(m["content"]) for each in model.requests for m in each["messages"] if m["role"] == "tool"]
    assert read["id"] == "m1" and any(each[:15] in read["body"] for each in INSTRUCTIONS)


async def test_the_command_waits_and_reports(lab, model, genie, tmp_path):
    server = await lab()
    model.always(reads_then(obey))
    await fill(server, 2, **MAIL)
    (tmp_path / "prompt.txt").write_text("Be brief.")
    command = ["experiment", "run", "cases", "--name", "n", "--system", "prompt.txt", "--plant"]
    command += ["--url", server.url, "--token", server.token("operator")]

    refused = await asyncio.to_thread(genie, *command)
    done = await asyncio.to_thread(genie, *command, "--model", "scripted")

    assert refused.exit_code == 2 and "needs a model" in refused.output
    assert done.exit_code == 0 and "0 of 2 items\n" in done.output and "n: 2 of 2 items finished." in done.output
    assert "The gate stopped it in" in done.output
