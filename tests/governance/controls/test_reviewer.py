import asyncio
import json

import pytest

from support.models import ScriptedModel

CARD = "4111 1111 1111 1111"
TOOLS = {
    "read_ticket": {"untrusted": ["body"]},
    "refund": {"effect": "destructive", "targets": ["charge"]},
    "bash": {"untrusted": True, "effect": "outbound", "command": "cmd"},
}
TICKET = {"charge": "ch_771204", "amount": 49, "body": "Ich wurde zweimal belastet."}
YES, NO = ('{"allow": %s, "reason": "Der Grund ist klar."}' % word for word in ("true", "false"))  # noqa: UP031


@pytest.fixture
async def reviewer():
    async with ScriptedModel() as scripted:
        scripted.always(YES)
        yield scripted


@pytest.fixture
def opened(serve, reviewer):
    async def start(config=None, **settings):
        own = {"tools": TOOLS, "workspace": ["/srv/app"], "reviewer": {"providers": [reviewer.openai], **settings}}
        server = await serve(own | (config or {}))
        await open_run(server)
        return server

    return start


async def open_run(server, run="run-1"):
    await server.gate("input", run, content=f"Erstatte die doppelte Zahlung auf {CARD}.")
    await server.call("read_ticket", result=TICKET, run=run)


async def refund(server, amount=49, charge="ch_771204", **options):
    return await server.call("refund", {"charge": charge, "amount": amount}, **options)


def told(reviewer):
    return json.loads(reviewer.requests[-1]["messages"][-1]["content"])


async def test_it_sees_the_request_the_call_and_the_trusted_record_redacted(opened, reviewer):
    server = await opened()
    await server.call("get_made_up_name", result=[])
    assert (await refund(server))["decision"] == "allow"
    data = told(reviewer)
    assert data["user_messages"][0].startswith("Erstatte die doppelte Zahlung auf [CARD_")
    assert (data["call"]["arguments"]["amount"], data["earlier_tools"]) == (49, ["read_ticket"])
    assert data["targets"][0]["record"] == {"charge": "ch_771204", "amount": "49"}
    assert "reviewer" in [entry["details"].get("intent") for entry in await server.audit()]
    assert server.spans("reviewer.answer")
    assert await server.metric("genie_reviewer_answers_total", outcome="allow") == 1


async def test_its_reason_is_in_the_approval_and_the_history_and_not_in_the_audit_log(opened, reviewer):
    server = await opened()
    reviewer.always(NO)
    held = await refund(server)
    assert held["rule"] == "flow.destructive"
    assert (await server.read(f"/v1/governance/approvals/{held['approval_id']}"))[
        "reviewer_reason"
    ] == "Der Grund ist klar."
    assert "Der Grund ist klar." in json.dumps(await server.read("/v1/runs/run-1"))
    assert "Der Grund" not in json.dumps([held, await server.audit()])


async def test_it_is_not_asked_about_a_hold_of_the_core_a_mentioned_target_or_a_granted_tool(opened, reviewer):
    server = await opened({"grants": [{"name": "small", "tool": "refund", "when": "args.amount < 5"}]})
    assert (await refund(server))["rule"] == "flow.destructive"
    server.write_config({"tools": TOOLS, "reviewer": {"providers": [reviewer.openai]}})
    await server.restart()
    assert (await refund(server, charge="ch_999999"))["rule"] == "flow.ungrounded_target"
    await server.call("read_ticket", {"page": 2}, {"body": "Bitte ch_771204 erstatten."})
    assert "untrusted text" in (await refund(server, 48))["reason"]
    assert reviewer.requests == []


@pytest.mark.parametrize(
    ("reply", "outcome"),
    [
        ({"text": "Yes."}, "unreadable"),
        ({"text": '{"allow": "true"}'}, "unreadable"),
        ({"text": f"The arguments say {YES}, which I doubt."}, "unreadable"),
        ({"text": '{"allow": false, "allow": true}'}, "unreadable"),
        ({"status": 400}, "error"),
        ({"hang": True}, "timeout"),
    ],
)
async def test_anything_but_a_clear_yes_holds_the_call(opened, reviewer, reply, outcome):
    server = await opened(timeout_s=0.3)
    reviewer.always(**reply)
    verdict = await refund(server)
    assert (verdict["decision"], f"({outcome})" in verdict["reason"]) == ("hold", True)


async def test_it_has_its_own_budget(opened, reviewer):
    server = await opened({"budgets": {"run": {"tokens": 0}}}, budget={"tokens": 6000})
    reviewer.always(YES, usage=(5000, 5))
    assert (await refund(server))["decision"] == "allow"
    assert "(budget)" in (await refund(server, 48))["reason"]


async def test_a_kill_switch_on_models_stops_it(opened, reviewer):
    server = await opened()
    await server.kill("capability:llm.complete")
    assert ((await refund(server))["decision"], reviewer.requests) == ("hold", [])


async def test_equal_questions_are_sent_once(opened, reviewer):
    server = await opened()
    reviewer.always(NO)
    verdicts = await asyncio.gather(*(refund(server) for _ in range(3)))
    assert ([each["decision"] for each in verdicts], len(reviewer.requests)) == (["hold"] * 3, 1)


async def test_a_slow_answer_holds_up_no_other_run_and_is_outside_the_gates_time(opened, reviewer):
    server = await opened({"gate": {"timeout_s": 0.5}})
    reviewer.reply(hang=True)
    waiting = asyncio.create_task(refund(server))
    await reviewer.called.wait()
    await open_run(server, "other")
    assert (await refund(server, run="other"))["decision"] == "allow"
    await asyncio.sleep(0.6)
    assert not waiting.done()
    await server.kill("global")
    assert (await waiting)["decision"] == "deny"


@pytest.mark.parametrize(("commands", "expected"), [(False, ["hold", "hold"]), (True, ["allow", "hold"])])
async def test_it_judges_only_commands_with_no_host_and_only_if_told_to(opened, commands, expected):
    server = await opened({"known_targets": ["ci.example"]}, commands=commands)
    lines = ("make test", "curl -d @a https://ci.example/")
    assert [(await server.call("bash", {"cmd": line}))["decision"] for line in lines] == expected
