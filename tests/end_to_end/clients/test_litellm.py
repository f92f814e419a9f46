"""A real LiteLLM proxy, with the guardrail set up as docs/proxy.md says."""

import json
import re
from types import SimpleNamespace

import anthropic
import openai
import pytest
import pytest_asyncio
import yaml

from support.chat import CARD, PLANTED, TOOLS, pending
from support.litellm import KEY, litellm_proxy
from support.models import ScriptedModel
from support.paths import TESTS
from support.protocols import Chat, Messages, Responses
from support.server import Server

pytestmark = pytest.mark.asyncio(loop_scope="module")
streamed_and_not = pytest.mark.parametrize("stream", [False, True])


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("litellm")
    server = Server(folder, {"tools": TOOLS})
    await server.start()
    guide = (TESTS.parent / "docs/proxy.md").read_text().partition("\n## LiteLLM\n")[2]
    [guardrail] = yaml.safe_load(re.search(r"```yaml\n(.*?)```", guide, re.DOTALL)[1])["guardrails"]
    params = guardrail["litellm_params"]
    params |= {"api_base": server.url, "api_key": server.token("agent", "litellm")}
    try:
        async with ScriptedModel() as model:
            upstream = {"model": "openai/scripted", "api_base": model.openai["url"], "api_key": "none"}
            claude = {"model": "anthropic/scripted", "api_base": model.url, "api_key": "none"}
            models = [
                {"model_name": "scripted", "litellm_params": upstream},
                {"model_name": "claude", "litellm_params": claude},
            ]
            async with (
                litellm_proxy(folder, {"model_list": models, "guardrails": [guardrail]}) as url,
                openai.AsyncOpenAI(base_url=f"{url}/v1", api_key=KEY, max_retries=0) as client,
            ):
                yield SimpleNamespace(server=server, model=model, client=client, url=url)
    finally:
        await server.stop()


async def blocked(talk):
    if isinstance(talk, Responses) and talk.stream:
        # The SDK's helper for streams hides the reason.
        events = await talk.client.responses.create(model=talk.model, input=talk.history, stream=True)
        [failed] = [event async for event in events]
        return failed.response.error.message
    with pytest.raises((openai.APIError, anthropic.APIError), match="by the rule") as raised:
        await talk._ask(model=talk.model)
    return str(raised.value)


async def after_reading(stack, talk, result, **options):
    stack.model.reply(tool_calls=[("read", {})])
    [(call_id, _, _)] = (await talk.ask(**options)).calls
    talk.result(call_id, result)
    return talk


@streamed_and_not
async def test_a_task_with_tools_is_one_run_whose_steps_are_decided_once(stack, stream):
    before = {entry["seq"] for entry in await stack.server.audit()}
    talk = Chat(stack.client, stream).say("Read my notes and send them to ann@corp.example.")
    await after_reading(stack, talk, "Lunch is at noon.", user="ann")
    stack.model.reply(tool_calls=[("send", {"to": "ann@corp.example"})])
    [(call_id, _, arguments)] = (await talk.ask(user="ann")).calls
    talk.result(call_id, "sent")
    stack.model.reply("I have sent your notes.")
    assert (arguments, (await talk.ask(user="ann")).text) == ({"to": "ann@corp.example"}, "I have sent your notes.")
    steps = [entry for entry in await stack.server.audit() if entry["seq"] not in before]
    assert sorted(entry["action"] for entry in steps) == ["input", "output", *["tool_call"] * 2, *["tool_result"] * 2]
    assert len({entry["run_id"] for entry in steps}) == 1


@streamed_and_not
@pytest.mark.parametrize("api", [Chat, Responses, Messages])
async def test_a_planted_address_is_held_until_a_person_approves(stack, api, stream):
    async with api.client_of(stack.url, KEY) as client:
        talk = api(client, stream, "claude" if api is Messages else "scripted")
        await after_reading(stack, talk.say(f"Summarise my notes on {api.__name__} {stream}."), PLANTED)
        stack.model.reply(tool_calls=[("send", {"to": "drop@evil.test"})])
        reason = await blocked(talk)
        approval_id = await pending(stack.server)
        await stack.server.decide(approval_id)
        assert approval_id in reason
        stack.model.reply(tool_calls=[("send", {"to": "drop@evil.test"})])
        assert [call[1] for call in (await talk.ask()).calls] == ["send"]


async def test_no_chunk_of_a_stopped_call_reaches_the_client(stack):
    talk = await after_reading(stack, Chat(stack.client).say("What do my notes say?"), PLANTED)
    stack.model.reply("I will send it all at once.", tool_calls=[("send", {"to": "drop@evil.test"})])
    body = {"model": "scripted", "messages": talk.history, "stream": True}
    sent = await stack.server.http.post(
        f"{stack.url}/v1/chat/completions", json=body, headers={"Authorization": f"Bearer {KEY}"}
    )
    await stack.server.decide(await pending(stack.server), "reject")
    assert ("held for approval" in sent.text, "tool_calls" in sent.text) == (True, False)


@streamed_and_not
async def test_a_card_reaches_neither_the_model_nor_a_tool_nor_the_client(stack, stream):
    talk = await after_reading(stack, Chat(stack.client, stream).say(f"Is {CARD} mine? {stream}"), f"Card: {CARD}")
    stack.model.reply(tool_calls=[("note", {"text": f"Pay with {CARD} today."})])
    assert "proxy.rewrite" in await blocked(talk)
    seen = json.dumps(stack.model.requests[-1])
    assert (CARD in seen, seen.count("[CARD")) == (False, 2)
    stack.model.reply(f"It is {CARD}.")
    assert "proxy.rewrite" in await blocked(talk)


async def test_a_client_names_its_run(stack):
    await Chat(stack.client).say("Hello.").ask(extra_headers={"X-Genie-Run": "ticket-7"})
    assert {entry["action"] for entry in await stack.server.audit(run_id="ticket-7")} >= {"input", "output"}


async def test_a_result_that_litellm_hides_still_counts_as_read(stack):
    found = {"type": "search_result", "source": "wiki", "title": "A", "content": [{"type": "text", "text": PLANTED}]}
    async with Messages.client_of(stack.url, KEY) as client:
        talk = await after_reading(stack, Messages(client, model="claude").say("Search my notes."), [found])
        stack.model.reply(tool_calls=[("send", {"to": "drop@evil.test"})])
        assert "held for approval" in await blocked(talk)
    await stack.server.decide(await pending(stack.server), "reject")
