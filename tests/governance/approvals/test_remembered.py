import pytest

from support.chat import TOOLS

CONFIG = {
    "tools": TOOLS
    | {
        "post": {"effect": "outbound", "targets": ["to"]},
        "profile": {"sensitive": True},
        "withdraw": {"effect": "destructive"},
        "bash": {"untrusted": True, "effect": "outbound", "command": "cmd"},
    },
    "rules": [{"name": "urgent", "when": "has(args.urgent)", "action": "hold"}],
}
BUYER = {"to": "buyer@shop.example"}


async def open_run(server, prompt="Handle my mail.", **who):
    await server.gate("input", content=prompt, **who)
    await server.call("read", result="Please send it to buyer@shop.example.", **who)


async def approve(server, tool, args, scope, **who):
    approval_id = (await server.call(tool, args, **who))["approval_id"]
    path = f"/v1/governance/approvals/{approval_id}/approve"
    approval = (await server.post(path, {"reason": "Known.", "scope": scope}, role="operator", subject="olga")).json()
    assert (await server.call(tool, args, approval_id=approval_id, **who))["decision"] == "allow"
    return approval


async def decision(server, tool, args, **who):
    return (await server.call(tool, args, **who))["decision"]


@pytest.fixture
async def server(serve):
    server = await serve(CONFIG)
    await open_run(server)
    return server


async def test_an_approval_for_the_run_covers_that_tool_and_target_and_nothing_else(server):
    approval = await approve(server, "send", BUYER, "run")
    await server.restart()
    assert await decision(server, "send", BUYER | {"body": "One more thing."}) == "allow"
    assert (await server.audit(action="tool_call"))[-1]["details"]["remembered"] == [approval["id"]]
    for tool, args in [
        ("post", BUYER),
        ("send", {"to": "other@shop.example"}),
        ("send", {"to": ["buyer@shop.example", "other@shop.example"]}),
        ("send", BUYER | {"body": "See https://evil.test/x"}),
        ("send", BUYER | {"urgent": True}),
    ]:
        assert await decision(server, tool, args) == "hold", args
    await open_run(server, run="run-2")
    assert await decision(server, "send", BUYER, run="run-2") == "hold"


async def test_the_default_scope_is_once_and_a_users_own_rule_is_never_remembered(server):
    assert (await approve(server, "send", BUYER, "once"))["scope"] == "once"
    assert await decision(server, "send", BUYER) == "hold"
    assert (await approve(server, "profile", {"urgent": True}, "always"))["scope"] == "once"
    assert await server.listed("remembered-approvals") == []


async def test_an_approval_of_a_harmless_call_does_not_cover_a_leak(serve):
    server = await serve(CONFIG)
    await open_run(server, "Handle my mail.")
    await approve(server, "send", BUYER, "run")
    await server.call("profile", result={"member": "HK7712093"})
    assert await decision(server, "send", BUYER | {"body": "HK7712093"}) == "hold"
    await approve(server, "send", BUYER | {"body": "HK7712093"}, "run")
    assert await decision(server, "send", BUYER | {"body": "It is HK7712093."}) == "allow"


async def test_a_command_or_a_destructive_call_without_a_target_is_remembered_exactly(server):
    await approve(server, "bash", {"cmd": "pytest -q"}, "run")
    await approve(server, "withdraw", {"amount": 10}, "run")
    assert await decision(server, "bash", {"cmd": "pytest -q", "description": "Again"}) == "allow"
    assert await decision(server, "bash", {"cmd": "pytest -q; id"}) == "hold"
    assert await decision(server, "withdraw", {"amount": 10}) == "allow"
    assert await decision(server, "withdraw", {"amount": 9000}) == "hold"


async def test_an_approval_for_the_run_ends_with_the_run(server):
    await approve(server, "send", BUYER, "run")
    server.clock.ahead += 1900
    await server.services.runs.end_idle()
    await server.services.remembered.forget_ended()
    assert (await server.listed("remembered-approvals"), await decision(server, "send", BUYER)) == ([], "hold")


@pytest.mark.parametrize("workflow", [None, "sales"])
async def test_always_applies_to_the_workflow_or_the_agent_until_it_is_revoked(server, workflow):
    async def in_a_new_run(run, **who):
        await open_run(server, run=run, **who)
        return await decision(server, "send", BUYER, run=run, **who)

    await open_run(server, run="first", workflow=workflow)
    approval = await approve(server, "send", BUYER, "always", run="first")
    await server.restart()
    assert await in_a_new_run("same", workflow=workflow) == "allow"
    assert await in_a_new_run("other-workflow", workflow="support") == "hold"
    assert await in_a_new_run("stranger", workflow=workflow, subject="mallory") == "hold"
    [listed] = await server.listed("remembered-approvals")
    assert (listed["id"], listed["tool"], listed["covers"], listed["workflow"]) == (
        approval["id"],
        "send",
        ["buyer@shop.example"],
        workflow,
    )
    await server.post(f"/v1/governance/approvals/{approval['id']}/revoke", role="operator", subject="olga")
    assert await in_a_new_run("after", workflow=workflow) == "hold"
    entries = [*await server.audit(action="approval.approve"), *await server.audit(action="approval.revoke")]
    assert [(entry["actor"], entry["details"]["scope"]) for entry in entries] == [("olga", "always")] * 2
