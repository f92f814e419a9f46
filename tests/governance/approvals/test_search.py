import pytest

from genie_mesh.core.json_value import as_prose
from genie_mesh.governance.approvals import search
from genie_mesh.governance.approvals.request_text import request_text
from support.chat import PLANTED, TOOLS

PATH = "/v1/governance/approvals"


async def hold(server, run, subject="mailer", tool="send", **about):
    await server.gate("input", content="Read my mail.", run=run, subject=subject, **about)
    await server.call("read", result=PLANTED, run=run, subject=subject)
    return (await server.call(tool, {"to": "drop@evil.test"}, run=run, subject=subject))["approval_id"]


async def test_each_filter_narrows_the_list_and_a_search_for_a_user_goes_on_past_its_bound(serve, monkeypatch):
    server = await serve({"tools": TOOLS | {"post": TOOLS["send"]}})
    first = await hold(server, "a", workflow="support", user="uma")
    second = await hold(server, "b", "poster", "post", user="vik")
    for filters, found in [
        ({"workflow": "support"}, [first]),
        ({"end_user": "uma"}, [first]),
        ({"tool": "post"}, [second]),
        ({"agent_id": "poster"}, [second]),
        ({"rule": "flow.ungrounded_target"}, [second, first]),
        ({"rule": "flow.leak"}, []),
        ({"end_user": "uma", "run_id": "b"}, []),
    ]:
        assert [each["id"] for each in await server.listed("approvals", **filters)] == found, filters
    monkeypatch.setattr(search, "_MAX_UNSEALED", 1)
    assert await server.read(PATH, end_user="uma") == {"items": [], "next": second}
    assert [each["id"] for each in await server.listed("approvals", end_user="uma", after=second)] == [first]


async def test_deciding_several_accounts_for_each_and_is_bounded(serve):
    server = await serve({"tools": TOOLS})
    other, own = await hold(server, "a"), await hold(server, "b", "olga")
    body = {"ids": [own, other, other, "missing"], "reason": "Strangers."}
    assert (await server.post(f"{PATH}/reject", body, role="auditor")).status_code == 403
    answer = (await server.post(f"{PATH}/reject", body, role="operator", subject="olga")).json()
    assert answer["decided"] == [other] and len(await server.audit(action="approval.reject")) == 1
    assert [(each["id"], each["status"]) for each in answer["undecided"]] == [(own, 403), ("missing", 404)]
    for wrong in ({"ids": []}, {"ids": [own] * 101}, {"ids": [own], "scope": "always"}):
        assert (await server.post(f"{PATH}/approve", wrong)).status_code == 400


@pytest.mark.parametrize(
    ("content", "text"),
    [
        ('{"a": 1} is wrong', '{"a": 1} is wrong'),
        ([{"type": "text", "text": 'Say "hi"}\nto Bo.', "cache_control": {"type": "ephemeral"}}], 'Say "hi"}\nto Bo.'),
        ([{"text": "Look.", "type": "input_text"}, {"type": "image_url", "image_url": {}}], "Look.\n\n[image_url]"),
        ([{"type": "text", "text": "x" * 300}], "x" * 176),
    ],
)
def test_a_request_in_parts_reads_as_text(content, text):
    assert request_text(as_prose(content)[:200]) == text
