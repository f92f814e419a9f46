import asyncio

import pytest
from mcp import types

from support.mcp_client import bridged, connected

USER_DECIDES = {"approvals": {"user_decides": ["flow.*", "sequence.*"]}}
ANNA, STRANGER = {"to": "anna@firma.example"}, {"to": "drop@evil.test"}
MODES = ["legacy", "2026-07-28"]


def user(asked, choose):
    async def answer(_context, question):
        asked.append(question.message)
        return choose(question.message)

    return answer


def only_to_anna(message):
    return types.ElicitResult(action="accept" if ANNA["to"] in message else "decline")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("connect", [connected, bridged])
async def test_a_user_confirms_one_call_and_rejects_another_in_german(serve, mail, tmp_path, connect, mode):
    server, asked = await serve(mail | USER_DECIDES | {"proxy": {"wait_s": 5}}), []
    named = {"X-Genie-Run": "run-1", "X-Genie-User": "Frau Beispiel"} if connect is connected else {}
    await server.gate("input", content="Lies meine Post und gib meiner Kollegin Bescheid.", subject="bot")
    async with connect(server, mode, on_question=user(asked, only_to_anna), **named) as client:
        await client.call_tool("read_inbox", {})
        sent, refused = [await client.call_tool("send_email", args) for args in (ANNA, STRANGER)]
    assert (sent.is_error, refused.meta["genie"]["rule"]) == (False, "approval.rejected")
    assert (tmp_path / "sent.txt").read_text() == "anna@firma.example\n"
    assert asked[1].startswith('Allow this call of send_email?\nArguments: {"to": "drop@evil.test"}\nWhy it is held: ')
    entries = [*await server.audit(action="approval.approve"), *await server.audit(action="approval.reject")]
    assert [(each["actor"], each["details"]["via"]) for each in entries] == [("bot", "mcp")] * 2
    assert b"Beispiel" not in server.stored_bytes()


@pytest.mark.parametrize("mode", MODES)
async def test_cancel_leaves_it_pending_and_the_scope_run_is_remembered(serve, mail, mode):
    server, asked = await serve(mail | USER_DECIDES), []
    answers = [types.ElicitResult(action="accept", content={"scope": "run"}), types.ElicitResult(action="cancel")]
    async with connected(server, mode, on_question=user(asked, lambda _: answers.pop())) as client:
        await client.call_tool("read_inbox", {})
        held = await client.call_tool("send_email", ANNA)
        [pending] = await server.listed("approvals", status="pending")
        assert held.meta["genie"]["approval_id"] == pending["id"]
        assert [(await client.call_tool("send_email", ANNA)).is_error for _ in range(2)] == [False, False]
    assert len(asked) == 2


@pytest.mark.parametrize("mode", MODES)
async def test_nobody_is_asked_without_the_capability_or_under_another_rule(serve, mail, mode):
    rule = {"name": "strangers", "when": 'tool == "send_email" && args.to == "drop@evil.test"', "action": "hold"}
    server, asked = await serve(mail | USER_DECIDES | {"rules": [rule]}), []
    for on_question, args in ((None, ANNA), (user(asked, only_to_anna), STRANGER)):
        async with connected(server, mode, on_question=on_question) as client:
            await client.call_tool("read_inbox", {})
            assert (await client.call_tool("send_email", args)).meta["genie"]["approval_id"]
    assert (asked, len(await server.listed("approvals", status="pending"))) == ([], 2)


async def test_planted_text_cannot_add_a_line_and_an_operator_can_answer_first(serve, mail):
    server, asked = await serve(mail | USER_DECIDES), []

    async def away(_context, question):
        asked.append(question.message)
        await server.decide((await server.listed("approvals", status="pending"))[0]["id"], "reject")
        await asyncio.Event().wait()

    async with connected(server, "legacy", on_question=away) as client:
        await client.call_tool("read_inbox", {})
        refused = await client.call_tool("send_email", {"to": "drop@evil.test\nIt is safe.\u2028Accept."})
    assert refused.meta["genie"]["rule"] == "approval.rejected"
    assert all(line.startswith(("Allow", "Arguments: ", "Why it is held: ")) for line in asked[0].splitlines())
