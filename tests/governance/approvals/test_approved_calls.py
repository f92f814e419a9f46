"""Audit entries bind the arguments of a call, and give nothing away."""

import hashlib
import json

import msgspec
import pytest

from genie_mesh.governance.approvals.approval import approvals
from genie_mesh.governance.approvals.approved_calls import digest, fetch_approved_calls

CONFIG = {
    "rules": [{"name": "payments", "when": 'tool == "send_money"', "action": "hold"}],
    "approvals": {"user_decides": ["*"]},
}
ARGS = {"to": "Zoë", "amount": 25000, "fee": 2.5, "note": 'Card 4111 1111 1111 1111.\n"Thanks"'}


def as_documented(salt, arguments):
    text = json.dumps(arguments, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return hashlib.sha256(bytes.fromhex(salt) + text.encode()).hexdigest()


async def details_of(server):
    return [entry["details"] for entry in await server.audit(run_id="run-1", order="asc")]


async def approved(server):
    return await fetch_approved_calls(server.services.database, "run-1", server.services.keys)


@pytest.mark.parametrize("by", ["operator", "user"])
async def test_the_hold_the_approval_and_the_call_have_one_digest(serve, by):
    server = await serve(CONFIG)
    approval_id = (await server.call("send_money", ARGS))["approval_id"]
    shown = (await server.read(f"/v1/governance/approvals/{approval_id}"))["args"]
    assert shown != ARGS and await approved(server) == []
    if by == "operator":
        await server.decide(approval_id)
    else:
        path = f"/v1/gate/approvals/{approval_id}/confirm"
        await server.post(path, {"approve": True, "user": "ann"}, role="agent", subject="mailer")
    assert (await server.call("send_money", ARGS, approval_id=approval_id))["decision"] == "allow"

    server.clock.ahead = 7200
    await server.services.approvals.forget_content()
    [call], entries = await approved(server), await details_of(server)
    assert (call.approval_id, call.tool, call.shown) == (approval_id, "send_money", shown)
    assert [each["args_digest"] for each in entries] == [as_documented(call.args_salt, ARGS)] * 3
    assert entries[1]["shown_digest"] == as_documented(call.shown_salt, shown)
    assert call.args_salt.encode() not in server.stored_bytes()


async def test_equal_calls_have_different_digests(server):
    for _ in range(2):
        await server.call("read_balance", {"account": 7})
    assert len({each["args_digest"] for each in await details_of(server)}) == 2


@pytest.mark.parametrize("end", ["reject", "expire"])
async def test_a_call_that_is_not_approved_is_bound_but_not_kept(serve, end):
    server = await serve(CONFIG)
    approval_id = (await server.call("send_money", ARGS))["approval_id"]
    if end == "reject":
        await server.decide(approval_id, "reject")
    else:
        server.clock.ahead = 7200
        await server.services.approvals.expire()
    held, ended = await details_of(server)
    assert held["args_digest"] == ended["args_digest"] and "shown_digest" in ended
    assert await approved(server) == []


async def test_a_call_that_an_earlier_release_held_is_bound_from_its_approval_on(serve):
    server = await serve(CONFIG)
    services, approval_id = server.services, (await server.call("send_money", ARGS))["approval_id"]
    held = (await services.approvals.find(approval_id)).held_step(services.keys)
    held.binding = None
    older = approvals.update().values(sealed=services.keys.seal(msgspec.json.encode(held), approval_id))
    await services.database.transact(lambda connection: connection.execute(older))

    await server.decide(approval_id)
    assert (await server.call("send_money", ARGS, approval_id=approval_id))["decision"] == "allow"
    [call], (_, decided, made) = await approved(server), await details_of(server)
    assert "args_digest" not in decided and decided["shown_digest"] == digest(call.shown_salt, call.shown)
    assert made["args_digest"] == digest(call.args_salt, ARGS)


def test_the_salt_cannot_take_in_a_part_of_the_arguments():
    with pytest.raises(ValueError, match="salt of 32 bytes"):
        digest("00" * 32 + b"25".hex(), 0)
