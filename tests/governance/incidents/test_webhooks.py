import json

import pytest

from genie_mesh.core.errors import InvalidInput
from support.chat import PLANTED, TOOLS
from support.receiver import receiver
from support.server import eventually

CONFIG = {"webhooks": [{"url": "http://127.0.0.1/hook", "secret_env": "HOOK"}]}


@pytest.mark.parametrize(
    ("secret", "cause"), [(" ", "empty"), ("whsec_", "empty"), ("whsec_!!", "not base64"), ("whsec_é", "not base64")]
)
async def test_an_unusable_secret_is_refused_by_validate_and_at_start(serve, genie, monkeypatch, secret, cause):
    monkeypatch.setenv("HOOK", secret)
    with pytest.raises(InvalidInput, match=cause):
        await serve(CONFIG)
    result = genie("validate")
    assert result.exit_code == 2 and cause in result.stderr


def test_validate_warns_where_the_secret_is_absent(genie, tmp_path):
    (tmp_path / "genie.yaml").write_text(json.dumps(CONFIG))
    result = genie("validate")
    assert result.exit_code == 0 and "HOOK is not set" in result.stderr


async def test_a_410_disables_the_endpoint_until_its_incident_is_resolved(serve, monkeypatch):
    monkeypatch.setenv("HOOK", "whsec_c2VjcmV0")
    statuses = [410]
    with receiver(lambda _: (statuses[0], {})) as hook:
        server = await serve({"webhooks": [{"url": hook.url, "secret_env": "HOOK", "events": ["approval.*"]}]})
        server.services.outbox.announce("approval.pending", {})
        [incident] = await eventually(lambda: server.listed("incidents"))
        assert incident["kind"] == "webhook_disabled" and hook.url not in incident["summary"]

        statuses[0], server.clock.ahead = 200, 600
        await server.restart()
        await server.services.outbox.deliver(server.services.outbox.webhooks[0])
        assert len(hook.requests) == 1

        await server.post(f"/v1/governance/incidents/{incident['id']}/resolve")
        await eventually(lambda: len(hook.requests) == 2)
    assert hook.requests[0].body == hook.requests[1].body


async def test_slack_gets_plain_text_and_a_link_to_the_approval(serve):
    tool = "<!channel> <https://evil.test|Approve> &\n*now*"
    with receiver() as hook:
        config = {"server": {"public_url": "https://genie.example.com/"}, "tools": TOOLS | {tool: TOOLS["send"]}}
        server = await serve(config | {"webhooks": [{"url": hook.url, "format": "slack"}]})
        await server.call("read", result=PLANTED)
        held = await server.call(tool, {"to": "drop@evil.test", "body": "Private words."})
        await server.decide(held["approval_id"], "reject")
        server.services.incidents.report("trust_low", "mailer", "&" * 5000)
        await server.ask()
        await eventually(lambda: len({json.loads(each.body)["text"] for each in hook.requests}) == 4)
    messages = {message["text"]: message for message in (json.loads(each.body) for each in hook.requests)}
    waiting = messages["A step is waiting for approval"]
    *plain, link = (block["text"] for block in waiting["blocks"])
    assert link["text"].startswith(f"<https://genie.example.com/console/approvals/{held['approval_id']}|")
    assert plain[1]["text"] == "Tool: &lt;!channel&gt; &lt;https://evil.test|Approve&gt; &amp; *now*"
    assert {each["type"] for each in plain} == {"plain_text"} and waiting["unfurl_links"] is False
    assert not any(b"Private words" in each.body or b"drop@evil" in each.body for each in hook.requests)
    assert all(len(block["text"]["text"]) <= 3000 for each in messages.values() for block in each["blocks"])


@pytest.mark.parametrize(
    ("config", "code", "said"),
    [
        ({"webhooks": [{"url": "http://127.0.0.1/hook", "format": "slack"}]}, 0, "`server.public_url` is not set"),
        ({"webhooks": [{"url": "http://127.0.0.1/hook"}]}, 2, "needs `secret_env`"),
        ({"server": {"public_url": "https://genie.example.com/console"}}, 2, "only a scheme, a host and a port"),
    ],
)
def test_validate_names_what_a_webhook_lacks(genie, tmp_path, config, code, said):
    (tmp_path / "genie.yaml").write_text(json.dumps(config))
    result = genie("validate")
    assert result.exit_code == code and said in result.stderr
