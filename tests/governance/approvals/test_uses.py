"""An approval whose step never went ahead can still be used, once."""

import asyncio

import pytest

from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.approvals.queue import ApprovalQueue
from support.chat import chat, refusal, user
from support.server import eventually

BIG = {"name": "big", "when": 'tool == "add" && args.a > 100', "action": "hold"}
ASKED = [user("Add it.")]


async def leave_during_a_commit(monkeypatch, server, request, later):
    """Disconnect during the commit that marks the approval as used, or during a later one."""
    reached, go_on, commits = asyncio.Event(), asyncio.Event(), []
    use, durable = ApprovalQueue._use, Journal.durable

    async def using(*arguments):
        commits.extend([*[False] * later, True])
        await use(*arguments)

    async def slow(journal):
        if commits and commits.pop(0):
            reached.set()
            await go_on.wait()
        await durable(journal)

    with monkeypatch.context() as patch:
        patch.setattr(ApprovalQueue, "_use", using)
        patch.setattr(Journal, "durable", slow)
        sending = asyncio.create_task(request)
        await reached.wait()
        sending.cancel()
        await asyncio.wait([sending])
        # A round trip lets the server see the closed connection.
        await server.read("/v1/governance/approvals")
        go_on.set()
    await eventually(lambda: server.audit(action="approval.restore"))


@pytest.mark.parametrize("later", [0, 1])
async def test_a_client_of_the_proxy_that_leaves_gets_the_approved_reply_once(serve_proxy, model, monkeypatch, later):
    server = await serve_proxy({"rules": [BIG]})
    model.always(tool_calls=[("add", {"a": 500})])
    await server.decide((await refusal(server, ASKED))["approval_id"])
    await leave_during_a_commit(monkeypatch, server, chat(server, ASKED), later)
    assert (len((await chat(server, ASKED)).tool_calls), len(model.requests)) == (1, 1)
    assert (await refusal(server, ASKED))["code"] == "big"


@pytest.mark.parametrize("later", [0, 1])
async def test_a_client_of_the_gate_that_leaves_can_use_its_approval_once(serve, monkeypatch, later):
    server = await serve({"rules": [BIG]})
    approval_id = (await server.call("add", {"a": 500}))["approval_id"]
    await server.decide(approval_id)
    await leave_during_a_commit(monkeypatch, server, server.call("add", {"a": 500}, approval_id=approval_id), later)
    verdicts = await asyncio.gather(*(server.call("add", {"a": 500}, approval_id=approval_id) for _ in range(3)))
    assert sorted(verdict["decision"] for verdict in verdicts) == ["allow", "deny", "deny"]


async def test_a_reply_that_is_refused_for_another_call_does_not_spend_the_approval(serve_proxy, model):
    server = await serve_proxy({"rules": [BIG, {"name": "never", "when": 'tool == "drop"'}], "proxy": {"wait_s": 10}})
    model.reply(tool_calls=[("add", {"a": 500}), ("drop", {})])
    asking = asyncio.create_task(refusal(server, ASKED))
    [approval] = await eventually(lambda: server.listed("approvals", status="pending"))
    await server.decide(approval["id"])
    assert (await asking)["code"] == "never"
    assert [each["id"] for each in await server.listed("approvals", status="approved")] == [approval["id"]]
