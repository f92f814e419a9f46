"""The spending report, and budgets that differ by team and by subject."""

import asyncio
import csv
import json
from importlib import import_module

from alembic.migration import MigrationContext
from alembic.operations import Operations

from genie_mesh.core.clock import DAY_S, moment
from genie_mesh.governance.controls import spend
from support.server import eventually

SPEND = "/v1/governance/spend"
BUDGETS = "/v1/governance/budgets"


def priced(model, **more):
    model.always("Hello.", usage=(100, 900))
    prices = {"scripted": {"input": 1, "output": 1}, "large": {"input": 10, "output": 10}}
    return {"llm": {"providers": [model.openai], "max_output_tokens": 1000, "prices": prices}} | more


def chat(server, subject="bot", workflow=None, name="scripted"):
    body = {"model": name, "messages": [{"role": "user", "content": "Hi."}]}
    headers = {"X-Genie-Workflow": workflow} if workflow else {}
    return server.post("/v1/chat/completions", body, role="agent", subject=subject, headers=headers)


def answer_as(model, name):
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": "Hello."}}
    reply = {"id": "c", "model": name, "choices": [choice], "usage": {"prompt_tokens": 100, "completion_tokens": 900}}
    model.reply(raw=json.dumps(reply).encode())


async def report(server, by, **period):
    return {each["name"]: (each["tokens"], each["cost"]) for each in await server.listed("spend", by=by, **period)}


async def admitted(server, subject="bot", most=4):
    """The number of calls that pass, and the rule that then stops them."""
    for count in range(most):
        if (response := await chat(server, subject)).status_code != 200:
            return count, response.json()["rule"]
    return most, None


async def test_calls_are_reported_without_a_budget_and_a_team_sees_only_its_own(serve, model):
    server = await serve(priced(model))
    await chat(server.of_team("payments"), workflow="refunds")
    answer_as(model, "large")
    await chat(server.of_team("payments"), "ann")
    await server.restart()
    await chat(server.of_team("hr"))
    await chat(server)
    assert await report(server, "team") == {"payments": (2000, 0.011), "hr": (1000, 0.001), None: (1000, 0.001)}
    assert list((await report(server, "subject")).items()) == [("ann", (1000, 0.01)), ("bot", (3000, 0.003))]
    assert await report(server, "model") == {"large": (1000, 0.01), "scripted": (3000, 0.003)}
    assert await report(server, "workflow") == {"refunds": (1000, 0.001), None: (3000, 0.012)}
    assert (
        await report(server.of_team("hr"), "team") == await report(server, "team", team="hr") == {"hr": (1000, 0.001)}
    )
    assert (await server.of_team("hr").read(SPEND, by="model"))["total"]["tokens"] == 1000
    assert (await server.request("GET", SPEND, role="agent")).status_code == 403


async def test_an_unknown_cost_is_not_zero(serve, model):
    server = await serve(priced(model))
    await chat(server)
    answer_as(model, "novel")
    await chat(server, name="novel")
    assert await report(server, "model") == {"scripted": (1000, 0.001), "novel": (1000, None)}
    assert await server.listed("spend", by="subject") == [
        {"name": "bot", "tokens": 2000, "cost": 0.001, "unpriced_tokens": 1000, "unpriced_calls": 1}
    ]


async def test_days_are_whole_names_are_bounded_and_old_days_go(serve, model, monkeypatch):
    monkeypatch.setitem(spend.MAX_NAMES, "workflow", 1)
    server = await serve(priced(model))
    first = moment(server.clock())
    for workflow in "abca":
        await chat(server, workflow=workflow)
    server.clock.ahead = DAY_S
    await chat(server, workflow="b")
    early = {"a": (2000, 0.002), "(other)": (2000, 0.002)}
    assert await report(server, "workflow", until=str(first.date())) == early
    assert await report(server, "workflow", since=f"{first.date()}T23:00", until=f"{first.date()}T23:01") == early
    assert await report(server, "workflow", since=str(moment(server.clock()).date())) == {"b": (1000, 0.001)}
    for wrong in ({"by": "colour"}, {"since": "soon"}, {"since": "2026-02-02", "until": "2026-02-01"}, {"form": "x"}):
        assert (await server.request("GET", SPEND, **wrong)).status_code == 400
    server.clock.ahead = (spend.DAYS_KEPT + 1) * DAY_S
    await server.services.spend.forget_old()
    assert await report(server, "workflow", since="0001-01-01", until="9999-12-31") == {"b": (1000, 0.001)}


async def test_the_judge_and_the_reviewer_are_subjects_of_the_team_that_they_work_for(serve, model):
    config = priced(
        model,
        mesh={"entry": "a", "agents": {"a": {"instructions": "Help."}}},
        judge={"sample": {"high": 1, "medium": 1, "low": 1}},
        reviewer={"providers": [model.openai]},
        tools={"read": {"untrusted": True}, "wipe": {"effect": "destructive"}},
    )
    hr = (await serve(config)).of_team("hr")
    await hr.ask("Hi.")
    await hr.gate("input", content="Tidy up.")
    await hr.call("read", result="A note.")
    await hr.call("wipe")

    async def all_paid():
        return set(await report(hr, "subject")) == {"user-1", "judge", "reviewer"}

    await eventually(all_paid)


async def test_the_command_and_the_page_keep_names_as_text(serve, model, genie):
    server = await serve(priced(model))
    for workflow in ("=1+1", "<b>x"):
        await chat(server, workflow=workflow)
    download = await server.request("GET", "/console/spend.csv", by="workflow")
    assert list(csv.reader(download.text.splitlines()))[1:] == [
        [name, "1000", "0.001000", "0", "0"] for name in ("<b>x", "'=1+1")
    ]
    for period in ({}, {"since": "0001-01-01", "until": "9999-12-31"}):
        page = (await server.request("GET", "/console/spend", by="workflow", **period)).text
        assert "&lt;b&gt;x" in page and 'class="chart' in page

    def run(*flags):
        command = ["spend", "--url", server.url, "--token", server.token("auditor"), "--by", "workflow", *flags]
        return asyncio.to_thread(genie, *command)

    assert (await run("--csv")).stdout.splitlines() == download.text.splitlines()
    assert json.loads((await run("--json", "--until", "2001-01-01")).stdout)["items"] == []
    assert (await run()).stdout.splitlines()[-1].split() == ["TOTAL", "2000", "0.0020", "-", "-"]


async def test_the_migration_fills_the_report_from_the_stored_runs(serve, model):
    server = await serve(priced(model))
    await chat(server, workflow="refunds")
    answer_as(model, "novel")
    await chat(server, "ann", name="novel")
    await server.call("clock")
    today = str(moment(server.clock()).date())
    before = [await server.read(SPEND, by=by, since=today, until=today) for by in ("team", "subject", "workflow")]

    def migrate(connection):
        spend.daily_spend.drop(connection)
        with Operations.context(MigrationContext.configure(connection)):
            import_module("genie_mesh.app.migrations.versions.0010_daily_spend").upgrade()

    await server.services.database.transact(migrate)
    assert [await server.read(SPEND, by=each["by"], since=today, until=today) for each in before] == before
    assert await report(server, "model") == {None: (2000, 0.001)}


async def test_a_teams_spent_budget_stops_only_that_team(serve, model):
    teams = {"payments": {"budgets": {"team_daily": {"cost": 0.0025}}}, "lab": {"budgets": {"team_daily": {}}}}
    server = await serve(priced(model, budgets={"team_daily": {"tokens": 1500}}, teams=teams))
    payments, hr = server.of_team("payments"), server.of_team("hr")
    assert await admitted(payments) == (2, "budget.team")
    assert await admitted(payments, "ann") == (0, "budget.team")
    assert await hr.listed("incidents") == []
    assert [each["subject"] for each in await payments.listed("incidents")] == ["team payments"]
    assert await admitted(hr) == (1, "budget.team")
    assert await admitted(server.of_team("lab")) == await admitted(server) == (4, None)
    for reader in (payments, server):
        assert (await reader.read(f"{BUDGETS}/team/payments"))["remaining"] == {"cost_micros": 500}
    assert (await hr.request("GET", f"{BUDGETS}/team/payments")).status_code == 404
    assert await server.metric("genie_llm_budget_remaining", subject="hr/*", unit="tokens") == 500
    assert (await chat(payments, name="novel")).json()["rule"] == "budget.unpriced"
    assert (await chat(server, name="novel")).status_code == 200


async def test_budgets_differ_by_subject_and_follow_a_reload(serve, model):
    server = await serve(priced(model))
    budgets = {"subject_daily": {"tokens": 1500}, "subjects": {"bot": {"tokens": 2500}, "free": {}}}
    teams = {"hr": {"budgets": {"subjects": {"bot": {"tokens": 3500}}}}}
    server.write_config(priced(model, budgets=budgets, teams=teams))
    assert (await server.post("/v1/governance/config/reload")).json()["restart_needed"] == []
    hr = server.of_team("hr")
    assert [await admitted(view) for view in (hr, server.of_team("lab"))] == [(n, "budget.subject") for n in (3, 2)]
    assert [await admitted(hr, subject) for subject in ("ann", "free")] == [(1, "budget.subject"), (4, None)]
    assert (await server.request("GET", f"{BUDGETS}/subject/bot")).status_code == 400
    assert (await server.read(f"{BUDGETS}/subject/bot", team="hr"))["limit"] == {"tokens": 3500}
    assert (await server.read(f"{BUDGETS}/subject/ann"))["remaining"] == {"tokens": 500}
    assert await server.metric("genie_llm_budget_remaining", subject="lab/bot") == 500
