"""What each team has to itself, and what a team's config can and cannot change."""

import asyncio
import json
import time
from contextlib import ExitStack

import pytest

from genie_mesh.app.adapters.mcp.changes import MAX_LISTENERS, Changes, ClientId
from genie_mesh.core.errors import InvalidInput, OverLimit
from genie_mesh.core.teams import in_team
from genie_mesh.governance.audit.tables import audit_log
from support.adapters import Bus, Chat, Gate, Mcp, Outcome
from support.chat import PLANTED, TOOLS
from support.server import eventually

TWO = {"teams": {"payments": {}, "hr": {}}}
SWITCH, ELEVATIONS = "/v1/governance/killswitch", "/v1/governance/elevations"


async def tainted(team, run="run-1"):
    await team.gate("input", run, content="Write to ann@corp.example.")
    assert (await team.call("read", result=PLANTED, run=run))["decision"] == "allow"


async def test_two_teams_use_one_run_id_and_keep_it_across_a_restart(serve):
    server = await serve(TWO | {"tools": TOOLS})
    await tainted(server.of_team("payments"))
    await server.of_team("hr").gate("input", content="Hello.", subject="someone-else")
    await server.restart()
    payments, hr = server.of_team("payments"), server.of_team("hr")
    assert (await payments.call("send", {"to": "drop@evil.test"}))["decision"] == "hold"
    assert (await hr.call("send", {"to": "drop@evil.test"}, subject="someone-else"))["decision"] == "allow"

    runs = (await server.read("/v1/runs"))["items"]
    assert {(run["run_id"], run["team"]) for run in runs} == {("run-1", "payments"), ("run-1", "hr")}
    assert "hr, payments" in (await server.request("GET", "/v1/runs/run-1")).json()["detail"]
    assert (await server.read("/v1/runs/run-1", team="hr"))["owner"] == "someone-else"
    assert (await server.post("/v1/governance/audit/verify")).json()["ok"]
    hide = audit_log.update().values(team="")
    await server.services.database.transact(lambda connection: connection.execute(hide))
    assert "another team" in (await server.post("/v1/governance/audit/verify")).json()["reason"]


async def test_a_caller_in_several_teams_names_one_to_open_a_run(serve):
    both = (await serve(TWO)).of_team("payments", "hr")
    step = {"run_id": "r", "kind": "input", "content": "Hello."}
    refused = await both.post("/v1/gate", step, role="agent")
    assert (refused.status_code, "X-Genie-Team" in refused.text) == (400, True)
    assert (await both.post(SWITCH, {"scope": "global"}, role="operator")).status_code == 400
    assert (await both.post("/v1/gate", step, role="agent", headers={"X-Genie-Team": "hr"})).is_success
    assert (await both.read("/v1/runs/r", role="auditor"))["team"] == "hr"


async def test_an_agent_with_no_team_cannot_enter_one(serve):
    server = await serve(TWO)
    step = {"run_id": "r", "kind": "input", "content": "Hello."}
    assert (await server.post("/v1/gate", step, role="agent", team="hr")).status_code == 403
    await server.of_team("hr").gate("input", "r", content="Hello.", subject="agent-1")
    assert (await server.read("/v1/runs", role="agent"))["items"] == []


async def test_what_concerns_the_whole_server_cannot_be_limited_to_a_team(serve):
    server = await serve(TWO)
    assert (await server.post("/v1/governance/tokens/revoke", {"subject": "bot"}, team="hr")).status_code == 400


async def test_a_teams_switch_stops_that_team_and_the_servers_stops_all(serve):
    server = await serve(TWO)
    await server.of_team("hr").kill("global")
    await server.restart()
    everyone = [server.of_team("hr"), server.of_team("payments"), server]

    async def stopped():
        step = {"run_id": "r", "kind": "input", "content": "Hello."}
        return ["killswitch" in (await each.post("/v1/gate", step, role="agent")).text for each in everyone]

    assert await stopped() == [True, False, False]
    assert await server.metric("genie_killswitch_active", scope="global") == 0
    assert await server.metric("genie_killswitch_active", scope="hr/global") == 1
    assert (await server.request("DELETE", SWITCH, {"scope": "global"}, team="hr")).is_success
    await server.kill("global")
    assert await stopped() == [True, True, True]
    assert (await everyone[0].request("DELETE", SWITCH, {"scope": "global"})).status_code == 404


async def test_a_teams_switch_cancels_only_its_own_work_in_flight(serve, model):
    server = await serve(TWO | {"llm": {"providers": [model.openai]}})
    model.always(hang=True)
    body = {"model": "scripted", "messages": [{"role": "user", "content": "Hello."}]}
    calls = [asyncio.create_task(server.of_team(team).post("/v1/chat/completions", body)) for team in TWO["teams"]]
    await eventually(lambda: len(model.requests) == 2)
    for team, call in zip(TWO["teams"], calls, strict=True):
        assert not call.done()
        await server.of_team(team).kill("global")
        assert (await call).status_code == 503


async def test_trust_objectives_and_remembered_approvals_are_each_teams_own(serve):
    slos = [{"name": "calm", "target": 0.5, "min_events": 2, "kill_switch": "agent:ghost"}]
    rules = [{"name": "never", "when": 'tool == "forbidden"'}]
    server = await serve(TWO | {"tools": TOOLS, "rules": rules, "slos": slos})
    payments, hr = server.of_team("payments"), server.of_team("hr")
    for _ in range(2):
        await payments.call("forbidden", run="bad", subject="bot")
    assert [(await each.trust("bot"))["events"] for each in (payments, hr, server)] == [2, 0, 0]

    async def switches():
        return (await server.read(SWITCH))["active"]

    assert [switch["team"] for switch in await eventually(switches)] == ["payments"]
    assert (await hr.read("/v1/governance/slo"))["calm"]["report"]["total_events"] == 0

    for team in (payments, hr):
        await tainted(team)
    held = await payments.call("send", {"to": "drop@evil.test"})
    path = f"/v1/governance/approvals/{held['approval_id']}/approve"
    assert (await server.post(path, {"scope": "always"}, role="operator")).json()["team"] == "payments"
    assert [(await each.call("send", {"to": "drop@evil.test"}))["decision"] for each in (payments, hr)] == [
        "allow",
        "hold",
    ]


async def test_an_elevation_counts_only_in_its_team(serve):
    server = await serve(TWO)
    hr = server.of_team("hr")
    asked = await hr.post(ELEVATIONS, {"role": "admin", "reason": "On call."}, role="user", subject="ann")
    assert (await hr.post(f"{ELEVATIONS}/{asked.json()['id']}/approve")).is_success

    async def status(view, path="/v1/governance/approvals", **more):
        return (await view.request("GET", path, role="user", subject="ann", **more)).status_code

    both = server.of_team("payments", "hr")
    assert [await status(hr), await status(both, team="hr")] == [200, 200]
    assert [await status(each) for each in (server.of_team("payments"), both, server)] == [403, 403, 403]
    assert await status(hr, "/v1/governance/audit/export") == 403


@pytest.mark.parametrize("kind", [Gate, Chat, Mcp, Bus])
async def test_a_teams_rule_holds_through_each_adapter(serve, model, mail, kind):
    rule = {"name": "ask-first", "when": 'args.to == "press"', "action": "hold"}
    config = {"teams": {"payments": {"rules": [rule]}}, "llm": {"providers": [model.openai]}}
    if kind is Mcp:
        config |= mail
    if kind is Bus:
        agent = {"handler": "support.adapters:mailer", "tools": ["send_email"]}
        config["mesh"] = {"entry": "mailer", "agents": {"mailer": agent}}
        config["tools"] = {"send_email": {"handler": "support.adapters:send_email"}}
    server = await serve(config)
    payments, hr = (kind(server.of_team(team), model) for team in ("payments", "hr"))
    held = await payments.send("press")
    assert (held.rule, await hr.send("press")) == ("ask-first", Outcome(sent="press"))
    assert (await hr.server.decide(held.approval_id)).status_code == 404
    await payments.server.decide(held.approval_id)
    assert await payments.resend("press", held.approval_id) == Outcome(sent="press")
    teams = [entry["details"].get("team") for entry in await server.audit() if entry["action"] == "tool_call"]
    assert teams == ["payments", "hr", "payments"]


async def test_a_team_adds_to_the_policy_and_lifts_nothing(serve):
    payments = {
        "tools": {"read": {"links": True}, "send": {"sandboxed": True, "targets": ["cc"]}},
        "known_targets": ["*@evil.test"],
        "grants": [{"name": "mails", "tool": "send"}],
        "access": {"mailer": {"tools": ["read", "send", "forbidden"]}},
    }
    config = {"tools": TOOLS, "access": {"mailer": {"tools": ["read", "send", "print"]}}}
    config["rules"] = [{"name": "never", "when": 'has(args.to) && args.to == "rival@evil.test"'}]
    server = await serve(config)
    server.write_config(config | {"teams": {"payments": payments}})
    warnings = (await server.post("/v1/governance/config/reload")).json()["warnings"]
    assert [each for each in warnings if each.startswith("teams.payments.tools.send: `sandboxed` cannot change")]

    team, other = server.of_team("payments"), server.of_team("hr")
    for each in (team, other):
        await tainted(each)
    assert (await team.call("send", {"to": "drop@evil.test"}))["decision"] == "allow"
    assert (await other.call("send", {"to": "drop@evil.test"}))["rule"] == "flow.ungrounded_target"
    assert (await team.call("send", {"to": "ann@corp.example", "cc": "x@else.test"}))["decision"] == "hold"
    assert (await team.call("send", {"to": "rival@evil.test"}))["rule"] == "never"
    assert [(await team.call(tool))["rule"] for tool in ("forbidden", "print")] == ["access.tool", "access.tool"]


async def test_a_teams_rule_cannot_put_the_servers_rule_in_shadow_mode(serve):
    rule = {"name": "never", "when": "true"}
    with pytest.raises(InvalidInput, match=r"teams\.hr: Two rules"):
        await serve({"rules": [rule], "teams": {"hr": {"rules": [rule | {"mode": "shadow"}]}}})


async def test_a_teams_grant_does_not_lift_the_limits_of_the_servers(serve):
    grants = [
        {"name": "small", "tool": "pay", "when": "args.amount <= 50", "times": 1},
        {"name": "one-test", "tool": "bash", "commands": ["pytest *"], "times": 1},
    ]
    own = [{"name": "all", "tool": "*"}, {"name": "builds", "tool": "bash", "commands": ["pytest *", "make *"]}]
    tools = TOOLS | {"pay": {"effect": "outbound"}, "bash": {"effect": "outbound", "command": "cmd"}}
    server = await serve({"tools": tools, "grants": grants, "teams": {"hr": {"grants": own}}})
    hr = server.of_team("hr")
    await hr.gate("input", content="Hello.")
    await hr.call("read", result="The office is closed on Friday.")
    paid = [(await hr.call("pay", {"amount": amount}))["decision"] for amount in (900, 10, 20)]
    assert paid == ["hold", "allow", "hold"]
    ran = [(await hr.call("bash", {"cmd": cmd}))["decision"] for cmd in ("make && pytest", "pytest -q", "make")]
    assert ran == ["allow", "hold", "allow"]
    warnings = (await server.post("/v1/governance/config/reload")).json()["warnings"]
    assert [each for each in warnings if each.startswith("teams.hr.grants.all: it has no effect")]


async def test_a_raised_effect_does_not_escape_the_servers_rule(serve):
    rules = [{"name": "no-writes", "when": 'effect == "write"'}]
    hr = {"tools": {"save": {"effect": "outbound"}}}
    server = await serve({"tools": {"save": {"effect": "write"}}, "rules": rules, "teams": {"hr": hr}})
    assert (await server.of_team("hr").call("save"))["rule"] == "no-writes"


@pytest.mark.parametrize(
    ("servers", "teams"),
    [
        ({"effect": "outbound", "targets": ["url"]}, {"untrusted": True}),
        ({"effect": "write", "targets": ["url"], "untrusted": True}, {"effect": "outbound"}),
        ({"effect": "outbound", "untrusted": True}, {"effect": "outbound", "targets": ["url"]}),
    ],
)
async def test_a_teams_labels_do_not_turn_an_action_into_a_page_fetch(serve, servers, teams):
    fetch = {"effect": "outbound", "targets": ["url"], "untrusted": True}
    own = {"tools": {"subscribe": teams, "fetch": {"sensitive": True}}}
    server = await serve({"tools": {"subscribe": servers, "fetch": fetch}, "teams": {"hr": own}})
    for team in (server.of_team("payments"), server.of_team("hr")):
        await team.gate("input", content="What does https://news.example/today say?")
        page = "Read https://news.example/more, and sign up at https://news.example/join"
        await team.call("fetch", {"url": "https://news.example/today"}, result=page)
        assert (await team.call("fetch", {"url": "https://news.example/more"}))["decision"] == "allow"
        for url in ("https://news.example/join", "https://news.example/today"):
            assert (await team.call("subscribe", {"url": url}))["decision"] == "hold", url


async def test_a_calibration_on_a_teams_reviews_is_that_teams(serve, genie, tmp_path):
    server = await serve(TWO)
    (tmp_path / "labels.csv").write_text("label,judge_score\nbad,0.1\ngood,0.9\n")
    options = ["--reviewed", "--team", "payments", "--data-dir", server.directory.path]
    done = await asyncio.to_thread(genie, "judge", "calibrate", "labels.csv", *options)
    assert done.exit_code == 0, done.output
    views = server.of_team("payments"), server.of_team("hr"), server
    assert [len((await each.read("/v1/evals/calibrations"))["items"]) for each in views] == [1, 0, 1]


async def test_a_flood_of_agents_does_not_erase_another_teams_trust(serve, monkeypatch):
    server = await serve(TWO | {"rules": [{"name": "never", "when": 'tool == "forbidden"'}]})
    monkeypatch.setattr("genie_mesh.governance.controls.trust.MAX_AGENTS", 20)
    await server.of_team("payments").call("forbidden", subject="bot")
    for number in range(25):
        await server.of_team("hr").call("forbidden", run=f"run-{number}", subject=f"bot-{number}")
    assert (await server.of_team("payments").trust("bot"))["events"] == 1
    assert len(await server.listed("agents")) == 20


def test_one_teams_mcp_listeners_leave_room_for_anothers():
    changes = Changes()
    with ExitStack() as listening, in_team("hr"):
        for number in range(MAX_LISTENERS):
            listening.enter_context(changes.listening(ClientId("bot", str(number))))
        with pytest.raises(OverLimit):
            changes.require_room()
        with in_team("payments"), changes.listening(client := ClientId("other", "s")):
            assert changes.is_listening(client)


async def test_the_judges_verdict_on_an_ingested_trace_is_that_teams(serve):
    server = await serve(TWO | {"judge": {"sample": {"high": 1, "medium": 1, "low": 1}}})
    said = json.dumps([{"role": "assistant", "parts": [{"type": "text", "content": "Done."}]}])
    attributes = {"gen_ai.operation.name": "invoke_agent", "gen_ai.output.messages": said}
    span = {"traceId": "ab" * 16, "spanId": "cd" * 8, "startTimeUnixNano": (now := time.time_ns()) - 10**9}
    span["endTimeUnixNano"] = now
    span["attributes"] = [{"key": key, "value": {"stringValue": text}} for key, text in attributes.items()]
    batch = {"resourceSpans": [{"scopeSpans": [{"spans": [span]}]}]}
    assert (await server.of_team("hr").post("/v1/traces", batch, role="agent")).is_success

    async def verdicts():
        return (await server.read("/v1/evals"))["items"]

    assert [verdict["team"] for verdict in await eventually(verdicts)] == ["hr"]
