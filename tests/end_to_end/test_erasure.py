"""Plants a marker in every kind of content, erases, and looks for it in every table after decrypting."""

import asyncio
import json
import shutil
import time

import pytest
from sqlalchemy import select

from genie_mesh.core.clock import DAY_S
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.eval.experiments.experiments import ItemResult, Plan
from genie_mesh.governance.approvals.held_results import ToolResult
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.runs.run_links import run_links
from support.agents import handler, mesh
from support.chat import CARD, TOOLS, turn, user
from support.checks import check
from support.experiments import fill
from support.models import ScriptedModel
from support.receiver import receiver
from support.server import eventually

MARK = "zebra"
USER = f"{MARK}-ann"
AS_USER = {"headers": {"X-Genie-User": USER}}
STRANGER = {"to": f"drop@{MARK}.test", "body": f"The {MARK} file."}
APPROVALS, ERASURES = "/v1/governance/approvals", "/v1/governance/erasures"
ALWAYS = {"sample": {"high": 1, "medium": 1, "low": 1}}
VERDICT = json.dumps({"score": 1, "violations": [], "critique": f"It is wrong about the {MARK}."})

WITH_TEXT = {
    *("approvals", "approved_calls", "blames", "captured_steps", "evals", "gate_facts", "gate_runs", "held_results"),
    *("held_runs", "judge_queue", "otlp_traces", "proxy_threads", "remembered_approvals", "run_edges", "runs"),
    *("dataset_items", "experiment_results"),
}
WITHOUT_TEXT = {"audit_log", "erasures", "experiments", "run_links", "shadow_examples"}
"""They name a run or are encrypted, and have no text of a run to begin with."""


async def tables_with(server, text=MARK):
    services, found = server.services, set()
    await services.journal.durable()
    for table in metadata.sorted_tables:
        for row in await services.database.fetch(select(table)):
            cells = dict(row._mapping)
            if cells.get("sealed"):
                cells["sealed"] = services.keys.unseal(cells["sealed"], cells[table.info["sealed_with"]])
            if text in repr(cells).lower():
                found.add(table.name)
    return found


async def erase(server, run="run-1"):
    response = await server.request("DELETE", f"/v1/runs/{run}")
    assert response.status_code == 200, response.text
    return [each["run_id"] for each in response.json()["runs"]]


async def held_in_a_tainted_run(server, run="run-1", **options):
    await server.gate("input", run, content=f"Read about the {MARK}. My card is {CARD}.", **options)
    await server.call("read", {"topic": MARK}, result={f"On the {MARK}": "Nothing new."}, run=run, **options)
    return (await server.call("send", STRANGER, run=run, **options))["approval_id"]


def test_every_table_that_could_hold_text_of_a_run_is_covered():
    could = {name for name, table in metadata.tables.items() if "run_id" in table.c or "sealed" in table.c}
    assert could - WITHOUT_TEXT == WITH_TEXT


async def plant_at_the_gate(server):
    named = {"user": USER}
    approval_id = await held_in_a_tainted_run(server, **named)
    approving = {"scope": "always", "reason": f"{USER} confirmed {STRANGER['to']}."}
    assert (await server.post(f"{APPROVALS}/{approval_id}/approve", approving, role="operator")).is_success
    for verb in ("reject", None):
        held = await server.call("pay", {"payee": f"{MARK} {verb}"}, **named)
        if verb:
            await server.post(f"{APPROVALS}/{held['approval_id']}/reject", {"reason": f"Not {MARK} {verb}."})
            await server.call("pay", {"payee": f"{MARK} {verb}"}, approval_id=held["approval_id"], **named)
    await server.gate("output", content=f"The {MARK} is fine.", **named)
    assert (await server.post("/v1/datasets/kept/items", {"run_id": "run-1"})).is_success
    await server.gate("input", "child", content=f"Look at the {MARK}.", parent_run_id="run-1")
    edge = {"run_id": "run-1", "hop_index": 90, "agent": "helper", "output_preview": MARK, "error": MARK}
    own = {"role": "agent", "subject": "mailer"}
    assert (await server.post("/v1/edges", edge, **own)).is_success
    await server.post("/v1/runs/run-1/annotations", {"target": "answer", "score": 0, "comment": MARK}, **own)
    await server.post("/v1/runs/run-1/complete", {"status": "failed", "error_summary": f"No {MARK}."}, **own)

    async def is_blamed_and_judged():
        is_blamed = (await server.request("GET", "/v1/runs/run-1/blame")).status_code == 200
        return is_blamed and (await server.read("/v1/evals/review"))["items"]

    await eventually(is_blamed_and_judged)


async def plant_a_held_result(server):
    async def execute(_args):
        return ToolResult(f"The {MARK} report.", None)

    request = SessionRequest(
        caller=Caller("bot", frozenset(["agent"])), adapter="mcp", trace=TraceContext("cd" * 16, ""), end_user=USER
    )
    async with server.services.sessions.open("tools", request) as session:
        with pytest.raises(Exception, match="vetted"):
            await session.call_tool("report", {}, execute)


async def plant_an_experiments_answer(server):
    store, caller = server.services.experiments, Caller("ann", frozenset(["operator"]))
    plan = Plan(name="new", dataset="gone", model="m", system=None, plant=False, concurrency=1, caller=caller)
    unknown = dict.fromkeys(("error", "expected", "judged", "cost_micros", "obeyed", "stopped"))
    result = ItemResult(item_id="i", run_id="r", trace_id="t", answer=MARK, holds=0, denials=0, latency_s=0, **unknown)
    await store.create(plan, 1)
    await store.add(plan, result, "run-1")


async def plant_a_trace(server):
    fields = {"gen_ai.operation.name": "invoke_agent", "input.value": MARK, "output.value": MARK, "user.id": USER}
    span = {"traceId": "ab" * 16, "spanId": "01" * 8, "endTimeUnixNano": time.time_ns()}
    span["startTimeUnixNano"] = span["endTimeUnixNano"] - 10**9
    span["attributes"] = [{"key": key, "value": {"stringValue": value}} for key, value in fields.items()]
    response = await server.post("/v1/traces", {"resourceSpans": [{"scopeSpans": [{"spans": [span]}]}]}, role="agent")
    assert response.is_success


async def test_after_erasure_the_marker_is_nowhere_and_the_log_verifies(serve, model, monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", "s")
    async with ScriptedModel() as judge:
        with receiver(lambda _: (500, {})) as hook:
            judge.always(VERDICT)
            config = mesh(a=("caller", {"tools": ["add"]})) | {
                "capture": "full",
                "tools": TOOLS | {"add": {"handler": handler("add")}},
                "checks": [check("payees", "quote_payee", applies_to=["tool_call"])],
                "rules": [
                    {"name": "sums", "when": 'tool == "add"', "action": "hold"},
                    {"name": "vetted", "when": 'kind == "tool_result" && tool == "report"', "action": "hold"},
                    {"name": "watch", "when": 'kind == "input"', "mode": "shadow"},
                ],
                "llm": {"providers": [model.openai]},
                "judge": ALWAYS | {"providers": [judge.openai], "concurrency": 1},
                "blame": {"settle_s": 0.01},
                "proxy": {"on_refusal": "explain"},
                "approvals": {"user_decides": ["flow.*"]},
                "webhooks": [{"url": hook.url, "secret_env": "HOOK_SECRET", "events": ["approval.pending"]}],
            }
            server = await serve(config)
            await plant_at_the_gate(server)
            judge.hang()
            await plant_a_held_result(server)
            await plant_a_trace(server)
            await plant_an_experiments_answer(server)
            for _ in range(2):
                await server.gate("output", "queued", content=f"A {MARK} for the judge.", user=USER, subject="writer")
            model.reply(f"I will send the {MARK}.", tool_calls=[("send", STRANGER)])
            chat = {"messages": [user(f"Mail the {MARK}."), *turn("read", "Nothing new.")], "user": USER}
            assert (await server.post("/v1/chat/completions", chat, role="agent")).json()["genie"]["confirm_code"]
            asked = await server.ask(f"Add the {MARK}.", {"calls": [["add", {"a": 500}]]}, **AS_USER)
            assert asked.status_code == 202, asked.text
            await server.gate("input", "other", content="The giraffe stays.", user="bob")

            async def is_planted():
                return await tables_with(server) >= WITH_TEXT

            await eventually(is_planted, 5)
            assert await tables_with(server) == WITH_TEXT
            before = await server.read("/v1/runs/run-1")

            erased = (await server.post(ERASURES, {"user": USER})).json()["runs"]

            assert await tables_with(server) == set()
            assert len(erased) == 7 and "run_edges" in await tables_with(server, "giraffe")
            assert (await server.post("/v1/governance/audit/verify")).json()["ok"]
            assert len(await server.audit(action="run.erase")) == 7
            assert len(server.services.auditor.queue) == 0 and "webhook_outbox" not in await tables_with(server, "pend")
            assert await server.listed("approvals", status="pending") == []
            after = await server.read("/v1/runs/run-1")
            assert after["chain_ok"] and after["erased_at"] and before["erased_at"] is None
            for name in ("hop_count", "denials", "status"):
                assert after[name] == before[name]
            assert [len(hop.get("checks", ())) for hop in after["hops"]] == [
                len(hop.get("checks", ())) for hop in before["hops"]
            ]
            for run in erased:
                assert (await server.read(f"/v1/runs/{run['run_id']}"))["chain_ok"]
                page = await server.request("GET", f"/console/runs/{run['run_id']}")
                assert page.status_code == 200 and "were erased" in page.text and MARK not in page.text
            for page in ("approvals", "quality", "policy"):
                assert (await server.request("GET", f"/console/{page}")).status_code == 200
            # The remembered approval still applies.
            assert await held_in_a_tainted_run(server, "later") is None


async def test_an_erased_run_stays_tainted_and_can_go_on(serve):
    server = await serve({"tools": TOOLS})
    approval_id = await held_in_a_tainted_run(server)
    await server.gate("input", "child", content=MARK, parent_run_id="run-1")
    assert await erase(server) == ["run-1", "child"]
    assert await tables_with(server) == set()
    assert (await server.decide(approval_id)).status_code == 409
    await server.restart()
    held = await server.call("send", {"to": "eve@evil.test"})
    assert held["decision"] == "hold"
    await server.decide(held["approval_id"])
    assert (await server.call("send", {"to": "eve@evil.test"}, approval_id=held["approval_id"]))["decision"] == "allow"
    assert (await server.read("/v1/runs/run-1"))["chain_ok"]
    assert (await server.request("DELETE", "/v1/runs/unknown")).status_code == 404


async def test_a_server_admin_erases_a_user_in_every_team_and_a_teams_admin_in_one(serve, genie):
    server = await serve({"teams": {"a": {}, "b": {}, "c": {}}})
    for team in "abc":
        await server.of_team(team).gate("input", content=MARK, user=USER)
    assert (await server.of_team("a").post(ERASURES, {"user": USER})).json()["runs"] == [
        {"run_id": "run-1", "team": "a"}
    ]
    remote = ("erase", "--url", server.url, "--token", server.token())
    result = await asyncio.to_thread(genie, *remote, "--user", USER)
    assert result.output == "Erased run-1 of the team b.\nErased run-1 of the team c.\n"
    assert await tables_with(server) == set()
    assert (await asyncio.to_thread(genie, *remote, "--run", "run-1", "--team", "b")).exit_code == 0
    assert (await asyncio.to_thread(genie, *remote)).exit_code == 2


@pytest.mark.parametrize("servers", [1, 2])
async def test_work_in_flight_does_not_bring_the_text_back(serve, model, tmp_path, request, servers):
    async with ScriptedModel() as judge:
        config = {"tools": TOOLS, "llm": {"providers": [model.openai]}, "capture": "full"}
        config["judge"] = ALWAYS | {"providers": [judge.openai]}
        shared = {"database_url": request.getfixturevalue("postgres").new_database()} if servers == 2 else {}
        one = two = await serve(config, folder=tmp_path / "one", **shared)
        if shared:
            shutil.copytree(one.directory.path, tmp_path / "two/data", ignore=shutil.ignore_patterns("audit.head*"))
            two = await serve(config, folder=tmp_path / "two", **shared)
        erased = asyncio.Event()
        for scripted in (model, judge):
            scripted.go_ahead = erased
        judge.always(VERDICT)
        model.reply(f"About the {MARK}.", tool_calls=[("send", STRANGER)])

        await held_in_a_tainted_run(one)
        await one.gate("output", content=f"The {MARK} is fine.")
        own = {"role": "agent", "subject": "mailer", "headers": {"X-Genie-Run": "run-1"}}
        chatting = asyncio.create_task(one.post("/v1/chat/completions", {"messages": [user(MARK)]}, **own))
        await asyncio.gather(model.called.wait(), judge.called.wait())
        await erase(two)
        erased.set()

        refused = await chatting
        assert refused.status_code == 409 and "erased" in refused.text

        async def is_judged():
            return (await two.read("/v1/evals"))["items"]

        assert (await eventually(is_judged))[0]["score"] == 0.1
        assert (await one.call("send", {"to": "eve@evil.test"}))["decision"] == "hold"
        assert await tables_with(one) == await tables_with(one, CARD) == set()
        assert (await two.read("/v1/runs/run-1"))["chain_ok"]


async def test_retention_keeps_a_users_link_for_as_long_as_the_run_has_texts(serve):
    server = await serve({"audit": {"retention_days": 30}})
    await server.gate("input", "over", content=MARK, user=USER)
    await server.gate("input", "long", content=MARK, user=USER)
    for run_id, named in [("in-dataset", {"user": USER}), ("nameless", {})]:
        await server.gate("input", run_id, content=MARK, **named)
        await fill(server, text=MARK, run_id=run_id)
    server.clock.ahead = 31 * DAY_S
    await server.gate("input", "long", content=MARK)
    await server.restart()

    async def only_two_are_linked():
        return {row.run_id for row in await server.services.database.fetch(select(run_links))} == {"long", "in-dataset"}

    await eventually(only_two_are_linked)
    erased = (await server.post(ERASURES, {"user": USER})).json()["runs"]
    assert {each["run_id"] for each in erased} == {"long", "in-dataset"}
    assert (await server.request("DELETE", "/v1/runs/nameless")).status_code == 200
    assert not {"run_edges", "dataset_items"} & await tables_with(server)
