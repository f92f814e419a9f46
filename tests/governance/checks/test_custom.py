import asyncio
import json

import pytest
import yaml

from genie_mesh.core.errors import InvalidInput
from support import checks
from support.chat import CARD, assistant, chat, user
from support.checks import check
from support.receiver import receiver
from support.server import eventually

NO_RIVALS = check("no-rivals", "no_rivals", applies_to=["output"])


async def verdict_on(server, text, kind="output", run="run-1"):
    verdict = await server.gate(kind, run, content=text)
    return verdict["decision"], verdict["rule"]


async def test_a_check_decides_the_kinds_it_applies_to_and_shows_in_audit_and_metrics(serve):
    server = await serve({"checks": [NO_RIVALS]})
    assert await verdict_on(server, "Acme is cheaper.", "input") == ("allow", None)
    assert await verdict_on(server, "We are cheaper.") == ("allow", None)
    assert await verdict_on(server, {"text": "Acme is cheaper."}) == ("deny", "no-rivals")
    allowed, denied = await server.audit(action="output")
    assert (allowed["details"]["checks"], denied["reason"]) == ({"no-rivals": "allow"}, "Do not name rivals.")
    assert await server.metric("genie_governance_denials_total", rule="no-rivals") == 1
    assert await server.metric("genie_governance_custom_checks_total", check="no-rivals", outcome="allow") == 1
    assert await server.metric("genie_governance_custom_check_duration_ms_count", check="no-rivals") == 2


async def test_a_hold_can_be_approved_and_a_check_cannot_change_the_step(serve):
    server = await serve({"checks": [check("meddle", "meddle"), check("big", "big_payment")]})
    held = await server.call("pay", {"amount": 500})
    assert (held["rule"], held["reason"]) == ("big", "pay by mailer is large.")
    await server.decide(held["approval_id"])
    allowed = await server.call("pay", {"amount": 500}, approval_id=held["approval_id"])
    assert (allowed["decision"], allowed["args"]) == ("allow", {"amount": 500})


async def test_checks_run_after_a_built_in_hold_and_not_after_a_denial(serve):
    rules = [{"name": "all", "when": 'kind == "output"', "action": "hold"}, {"name": "no", "when": 'text == "no"'}]
    server = await serve({"checks": [NO_RIVALS], "rules": rules})
    assert await verdict_on(server, "Acme", run="order") == ("deny", "no-rivals")
    assert await verdict_on(server, "no", run="order") == ("deny", "no")
    assert checks.seen["order"] == [("output", "Acme")]


async def test_a_check_that_fails_in_any_way_denies_and_costs_no_trust(serve):
    server = await serve({"checks": [check("odd", "misbehave", timeout_s=0.3)]})
    for text, cause in [
        ("raise", "ValueError"),
        ("exit", "SystemExit"),
        ("cancel", "CancelledError"),
        ("hang", "timeout_s"),
        ("anything", "returned a str"),
    ]:
        verdict = await server.gate("output", content=text)
        assert (verdict["decision"], verdict["rule"], cause in verdict["reason"]) == ("deny", "odd", True)
    assert ((await server.trust("mailer"))["events"], "private" in json.dumps(await server.audit())) == (0, False)


async def test_checks_that_block_delay_no_other_run_and_a_switch_still_stops_their_steps(serve):
    server = await serve({"checks": [check("slow", "block", timeout_s=30)]})
    blocked = [asyncio.create_task(verdict_on(server, "block", run=f"run-{number}")) for number in range(50)]
    try:
        await eventually(lambda: len(checks.seen["blocked"]) == 50)
        assert await verdict_on(server, "quick", run="other") == ("allow", None)
        await server.kill("agent:mailer")
    finally:
        checks.released.set()
    assert set(await asyncio.gather(*blocked)) == {("deny", "killswitch")}


async def test_an_endpoint_gets_the_redacted_step_and_any_unclear_answer_denies(serve, monkeypatch):
    answers = [(200, {"decision": "allow"}), (204, b""), (200, {"decision": "hold", "reason": "Look."})]
    answers += [(200, {}), (200, b"<html>"), (500, {"decision": "allow"})]
    monkeypatch.setenv("SCANNER_KEY", "key-1")
    with receiver(lambda _: answers.pop(0)) as endpoint:
        server = await serve({"checks": [{"name": "scanner", "url": endpoint.url, "api_key_env": "SCANNER_KEY"}]})
        decisions = [(await verdict_on(server, f"My card is {CARD}.", "input"))[0] for _ in range(6)]
    assert decisions == ["allow", "allow", "hold", "deny", "deny", "deny"]
    assert await verdict_on(server, "The endpoint is gone.") == ("deny", "scanner")
    sent = json.loads(endpoint.requests[0].body)
    assert (sent["kind"], sent["run"]["id"], sent["text"][:17]) == ("input", "run-1", "My card is [CARD_")
    assert (b"4111 " in endpoint.requests[0].body, endpoint.requests[0].headers["authorization"]) == (
        False,
        "Bearer key-1",
    )


async def test_shadow_mode_and_reload(serve):
    server = await serve({"checks": [NO_RIVALS | {"mode": "shadow"}]})
    verdict = await server.gate("output", content="Acme")
    assert (verdict["decision"], verdict["shadow"][0]["rule"]) == ("allow", "no-rivals")
    server.write_config({"checks": [check("word", "Forbids", options={"word": "Acme"})]})
    assert (await server.post("/v1/governance/config/reload")).json()["restart_needed"] == []
    server.write_config({"checks": [check("gone", "missing")]})
    assert "support.checks:missing" in (await server.post("/v1/governance/config/reload")).json()["detail"]
    assert await verdict_on(server, "Acme") == ("deny", "word")


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"checks": [{"name": "x"}]}, "exactly one of"),
        ({"checks": [NO_RIVALS, NO_RIVALS]}, "named `no-rivals`"),
        ({"checks": [NO_RIVALS | {"applies_to": ["answer"]}]}, "one of input"),
    ],
)
async def test_a_wrong_entry_is_refused_at_start(serve, config, cause):
    with pytest.raises(InvalidInput, match=cause):
        await serve(config)


def test_policy_test_runs_the_checks(genie, tmp_path):
    (tmp_path / "genie.yaml").write_text(yaml.safe_dump({"checks": [NO_RIVALS]}))
    (tmp_path / "flows.yaml").write_text("flows: [{prompt: Hi, steps: [{output: Fine}, {output: Try Acme}]}]")
    result = genie("policy", "test", "flows.yaml", "--json")
    assert [(step["step"], step["rule"]) for step in json.loads(result.stdout)["differences"]] == [(2, "no-rivals")]


async def test_a_stream_stops_before_the_sentence_that_a_check_denies(serve_proxy, model):
    server = await serve_proxy({"checks": [NO_RIVALS]})
    model.always("We sell anvils. They are heavy. Others prefer Acme for those. Goodbye.")
    text = (await server.post("/v1/chat/completions", {"messages": [user("Hi.")], "stream": True})).text
    *chunks, last = [json.loads(line.removeprefix("data: ")) for line in text.splitlines() if line]
    said = "".join(chunk["choices"][0]["delta"].get("content") or "" for chunk in chunks)
    assert (said.startswith("We sell anvils."), "Others" in said, last["error"]["code"]) == (True, False, "no-rivals")


async def test_no_look_ahead_and_no_old_turn_is_checked_twice(serve_proxy, model):
    server = await serve_proxy({"checks": [check("all", "no_rivals")]})
    checks.seen.clear()
    model.reply("This is one more sentence.\n" * 200)
    past = [user("First.")]
    past.append(assistant((await chat(server, past, stream=True)).content))
    for number, text in enumerate(["Second.", "Second, edited."]):
        model.reply(f"Answer {number}.\n")
        await chat(server, [*past, user(text)], stream=True)
    given = [step for steps in checks.seen.values() for step in steps]
    assert len(given) == len(set(given)) < 25
