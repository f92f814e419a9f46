"""The same scenarios through every adapter that can express them."""

import asyncio

import pytest

from support.adapters import SUBJECT, Bus, Chat, Gate, Mcp, Outcome, StreamedChat
from support.chat import CARD
from support.server import eventually

EVERY_ADAPTER = [Gate, Chat, StreamedChat, Mcp, Bus]
CALLS_A_MODEL = [Chat, StreamedChat, Bus]
RULES = [
    {"name": "never", "when": 'args.to == "rival"'},
    {"name": "ask-first", "when": 'args.to == "press"', "action": "hold"},
]


@pytest.fixture
async def start(serve, model, mail):
    async def start(kind, labels=None, **config):
        config |= {"rules": RULES, "llm": {"providers": [model.openai]}}
        if kind is Mcp:
            config |= mail
        if kind is Bus:
            agent = {"handler": "support.adapters:mailer", "tools": ["send_email"]}
            config["mesh"] = {"entry": "mailer", "agents": {"mailer": agent}}
            config["tools"] = {"send_email": {"handler": "support.adapters:send_email"}}
        if labels:
            config["tools"] = {"send_email": config.get("tools", {}).get("send_email", {}) | labels}
        return kind(await serve(config), model)

    return start


@pytest.mark.parametrize("kind", EVERY_ADAPTER)
async def test_a_denial_and_a_redaction(start, kind):
    adapter = await start(kind)
    assert await adapter.send("rival") == Outcome("never")
    assert (await adapter.send(f"card {CARD}")).sent.startswith("card [CARD_")
    calls = await adapter.server.audit(action="tool_call")
    assert [(entry["decision"], entry["rule"]) for entry in calls] == [("deny", "never"), ("allow", None)]


@pytest.mark.parametrize("kind", EVERY_ADAPTER)
async def test_an_argument_under_reveal_gets_the_real_value(start, kind):
    adapter = await start(kind, {"reveal": ["to"]})
    assert await adapter.send(CARD) == Outcome(sent=CARD)
    [call] = await adapter.server.audit(action="tool_call")
    [revealed] = call["details"]["revealed"]
    # The other adapters begin a new run with each request here.
    if kind in (Gate, Mcp):
        assert await adapter.send(f"to {revealed['placeholder']}") == Outcome(sent=f"to {CARD}")


@pytest.mark.parametrize("kind", EVERY_ADAPTER)
async def test_an_argument_that_would_be_a_placeholder_waits_for_a_person(start, kind):
    adapter = await start(kind)
    held = await adapter.send(CARD)
    assert held.rule == "content.reveal"
    await adapter.server.decide(held.approval_id)
    assert await adapter.resend(CARD, held.approval_id) == Outcome(sent=CARD)


@pytest.mark.parametrize("kind", EVERY_ADAPTER)
async def test_a_hold_that_is_approved_once_and_then_rejected(start, kind):
    adapter = await start(kind)
    held = await adapter.send("press")
    assert held.rule == "ask-first"
    await adapter.server.decide(held.approval_id)
    assert await adapter.resend("press", held.approval_id) == Outcome(sent="press")
    again = await adapter.send("press")
    assert (again.rule, again.approval_id != held.approval_id) == ("ask-first", True)
    await adapter.server.decide(again.approval_id, "reject")
    assert (await adapter.resend("press", again.approval_id)).rule == "approval.rejected"


@pytest.mark.parametrize("kind", EVERY_ADAPTER)
async def test_a_kill_switch_matches_the_subject_the_claimed_agent_and_the_tool(start, kind):
    adapter = await start(kind)
    for scope in ("global", f"agent:{SUBJECT}", "agent:mailer", "capability:tool.send_email"):
        await adapter.server.kill(scope)
        assert (await adapter.send("ann", agent="mailer")).rule == "killswitch", scope
        await adapter.server.request("DELETE", "/v1/governance/killswitch", scope=scope)
    assert await adapter.send("ann", agent="mailer") == Outcome(sent="ann")


@pytest.mark.parametrize(("path", "body"), [("/v1/traces", {"resourceSpans": []}), ("/v1/edges", [])])
async def test_a_kill_switch_stops_an_adapter_that_only_reports(server, path, body):
    async def status(subject, claimed=""):
        return (
            await server.post(path, body, role="agent", subject=subject, headers={"X-Genie-Agent": claimed})
        ).status_code

    await server.kill("agent:mailer")
    assert (await status("mailer"), await status("host", "mailer"), await status("host") < 300) == (503, 503, True)


@pytest.mark.parametrize("kind", CALLS_A_MODEL)
async def test_a_spent_budget_calls_no_model(start, model, kind):
    adapter = await start(kind, budgets={"subject_daily": {"tokens": 10}})
    assert (await adapter.send("ann"), model.requests) == (Outcome("budget.subject"), [])


@pytest.mark.parametrize("kind", CALLS_A_MODEL)
async def test_a_client_that_disconnects_cancels_the_model_and_pays_for_it(start, model, kind):
    adapter = await start(kind, budgets={"subject_daily": {"tokens": 100_000}})
    model.reply(hang=True)
    sending = asyncio.create_task(adapter.send("ann"))
    await model.called.wait()
    sending.cancel()
    await asyncio.wait_for(model.cancelled.wait(), 5)
    await eventually(lambda: adapter.server.audit(action="input"))
    spent = (await adapter.server.read(f"/v1/governance/budgets/subject/{SUBJECT}"))["spent"]["tokens"]
    # A stream costs its prompt and what arrived. Of any other call nothing is known, so it costs its reservation.
    assert spent > 1024 if kind is Chat else 0 < spent < 1024
    assert await adapter.server.audit(action="tool_call") == []


async def test_the_gate_matches_a_switch_against_the_header_as_well_as_the_field(server):
    await server.kill("agent:mailer")
    step = {"run_id": "run-1", "kind": "output", "content": "Hi.", "agent": "other"}
    response = await server.post("/v1/gate", step, role="agent", subject="host", headers={"X-Genie-Agent": "mailer"})
    assert response.json()["rule"] == "killswitch"
