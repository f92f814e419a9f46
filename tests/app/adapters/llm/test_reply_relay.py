"""What the provider gets of a relayed call, and what the proxy accepts from it."""

import json

import pytest

from genie_mesh.core.errors import Unavailable
from genie_mesh.core.llm import transport
from support.chat import CARD
from support.models import ScriptedModel

HELLO = [{"role": "user", "content": "Hello."}]


async def chat(server, messages=HELLO):
    return await server.post("/v1/chat/completions", {"messages": messages}, role="agent")


async def test_an_old_turn_is_redacted_after_a_change_that_keeps_its_identity_and_after_a_restart(serve_all, model):
    server = await serve_all()
    model.always("Yes.")
    await chat(server)
    for thought in ("Nothing.", CARD, CARD):
        reply = {"role": "assistant", "content": "Yes.", "reasoning_content": thought}
        await chat(server, [*HELLO, reply, {"role": "user", "content": "Go on."}])
    await server.restart()
    await chat(server, [*HELLO, reply, {"role": "user", "content": "Go on."}])
    seen = json.dumps(model.requests)
    assert (CARD in seen, seen.count("[CARD")) == (False, 3)


@pytest.mark.parametrize("path", ["chat/completions", "responses", "messages"])
async def test_a_changed_turn_deep_in_a_long_history_is_redacted(serve_all, model, path):
    server = await serve_all()
    model.always("Yes.")
    history = [{"role": ("user", "assistant")[number % 2], "content": f"Turn {number}."} for number in range(19)]
    for text in ("Nothing.", "Nothing.", CARD, CARD):
        history[2]["content"] = text
        await server.post(f"/v1/{path}", {"input" if path == "responses" else "messages": history}, role="agent")
    seen = json.dumps(model.requests)
    assert (CARD in seen, seen.count("[CARD")) == (False, 2)


async def test_no_word_of_a_stream_leaves_before_the_request_is_audited(serve_all, model, monkeypatch):
    async def fails(_journal):
        raise Unavailable("The disk is full.", rule="audit.unavailable")

    server = await serve_all()
    model.reply("Words that would be safe to send one by one.")
    with monkeypatch.context() as patch:
        patch.setattr("genie_mesh.core.storage.journal.Journal.durable", fails)
        response = await server.post("/v1/chat/completions", {"messages": HELLO, "stream": True}, role="agent")
    assert (response.status_code, "Words" in response.text) == (503, False)


async def test_a_local_provider_is_asked_with_no_proxy_and_its_redirect_is_not_followed(serve_all, model, monkeypatch):
    server = await serve_all()
    async with ScriptedModel() as elsewhere:
        monkeypatch.setenv("http_proxy", elsewhere.url)
        monkeypatch.setenv("no_proxy", "")
        model.reply(status=307, headers={"location": f"{elsewhere.url}/v1/chat/completions"})
        assert ((await chat(server)).status_code, elsewhere.requests) == (502, [])


@pytest.mark.parametrize(("no_proxy", "is_direct"), [("", False), ("127.0.0.1", True)])
async def test_a_remote_provider_is_asked_through_the_proxy(serve_all, model, monkeypatch, no_proxy, is_direct):
    server = await serve_all()
    model.always("Yes.")
    async with ScriptedModel() as proxy:
        monkeypatch.setattr("genie_mesh.core.network.is_this_machine", lambda _: False)
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", no_proxy)
        answer = await chat(server)
    assert (bool(model.requests), "no such path" in answer.text) == (is_direct, not is_direct)


async def test_an_endless_reply_is_cut_off(serve_all, model, monkeypatch):
    server = await serve_all()
    monkeypatch.setattr("genie_mesh.core.llm.transport.MAX_REPLY_BYTES", 1000)
    model.reply("long " * 500)
    assert (await chat(server)).json()["rule"] == "llm.too_large"


@pytest.mark.parametrize("path", ["chat/completions", "responses", "messages"])
async def test_a_stream_gets_comments_while_a_long_call_is_held_back(serve_all, model, monkeypatch, path):
    server = await serve_all()
    monkeypatch.setattr("genie_mesh.app.adapters.llm.response_writer.MAX_SILENCE_S", 0.1)
    model.always(tool_calls=[("read", {})], spread_s=0.5)
    body = {"input": "Hello.", "messages": HELLO, "stream": True}
    response = await server.post(f"/v1/{path}", body, role="agent")
    assert (response.text[0], '"read"' in response.text, "x-genie-run" in response.headers) == (":", True, True)


@pytest.mark.parametrize("own_agent", [False, True])
@pytest.mark.parametrize(("hang_ups", "answered"), [(1, True), (2, False)])
async def test_a_request_whose_connection_closes_at_once_is_sent_once_more(
    serve, model, monkeypatch, own_agent, hang_ups, answered
):
    monkeypatch.setattr(transport, "_STALE_WITHIN_S", 60)
    mesh = {"entry": "a", "agents": {"a": {"instructions": "Help."}}}
    server = await serve({"llm": {"providers": [model.openai]}, "mesh": mesh})
    for _ in range(hang_ups):
        model.reply(hang_up=True)
    reply = await (server.ask() if own_agent else server.post("/v1/chat/completions", {"messages": HELLO}))
    assert ("A scripted answer." in reply.text, len(model.requests)) == (answered, 2)
