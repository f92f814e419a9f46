"""The mesh's own agents and its judge, with each kind of provider."""

import json

import pytest

from support.agents import handler
from support.server import eventually

ADD = ("add", {"a": 1, "b": 2})
VERDICT = '{"score": 9, "violations": [], "rationale": "Fine."}'


def config(*providers):
    agent = {"instructions": "Help.", "tools": ["add"], "fallback_text": "Sorry."}
    mesh = {"entry": "a", "agents": {"a": agent}}
    return {"llm": {"providers": list(providers)}, "mesh": mesh, "tools": {"add": {"handler": handler("add")}}}


async def answer(server):
    body = (await server.ask("Add.")).json()
    return body["answer"], body["degraded"]


async def scores(server, count):
    async def found():
        items = (await server.read("/v1/evals"))["items"]
        return len(items) == count and [item["score"] for item in items]

    return await eventually(found)


async def test_anthropic_runs_a_tool_loop_and_gets_its_thinking_back(serve, model):
    server = await serve(config(model.anthropic))
    thinking = [
        {"type": "thinking", "thinking": "Sum.", "signature": "c2ln"},
        {"type": "redacted_thinking", "data": "x"},
    ]
    model.reply(status=529)
    model.reply(tool_calls=[ADD, ADD], before=thinking)
    model.reply("Once more.", tool_calls=[ADD])
    model.reply("Three.")
    assert await answer(server) == ("Three.", False)
    request = model.requests[-1]
    assert (request["system"], request["tools"][0]["input_schema"]["required"]) == ("Help.", ["a"])
    assert [turn["role"] for turn in request["messages"]] == ["user", "assistant", "user", "assistant", "user"]
    _, first, results, second, _ = (turn["content"] for turn in request["messages"])
    assert first[:2] == thinking
    assert results == [{"type": "tool_result", "tool_use_id": call["id"], "content": "3"} for call in first[2:]]
    assert (second[0]["text"], second[1]["name"], second[1]["input"]) == ("Once more.", *ADD)


async def test_reasoning_goes_back_to_the_provider_that_wrote_it_and_to_no_other(serve, model):
    server = await serve(config(model.openai, model.openai))
    signature = {"google": {"thought_signature": "c2ln"}}
    call = {"id": "c1", "function": {"name": "add", "arguments": '{"a": 1}'}, "extra_content": signature}
    deltas = [{"reasoning_content": "Sum "}, {"reasoning_content": "them."}, {"tool_calls": [call]}]
    events = [json.dumps({"choices": [{"delta": delta}]}) for delta in deltas]
    model.reply(raw="".join(f"data: {event}\n\n" for event in [*events, "[DONE]"]).encode())
    model.reply(status=500)
    model.reply("Two.")
    assert await answer(server) == ("Two.", False)
    own, other = (request["messages"][2] for request in model.requests[1:])
    assert (own["reasoning_content"], own["tool_calls"][0]["extra_content"]) == ("Sum them.", signature)
    assert {*other, *other["tool_calls"][0]} == {"role", "content", "tool_calls", "id", "type", "function"}


async def test_a_blank_or_cut_reply_gives_the_fallback_and_costs_no_trust(serve, model, tmp_path):
    for provider, cut in [
        (model.openai, "length"),
        (model.openai, "model_length"),
        (model.ollama, "length"),
        (model.anthropic, "max_tokens"),
    ]:
        server = await serve(config(provider), folder=tmp_path / f"{provider['kind']}-{cut}")
        before = (await server.trust("a"))["score"]
        model.reply(" \n")
        model.reply("The answer is", finish=cut)
        assert [await answer(server) for _ in range(2)] == [("Sorry.", True)] * 2
        assert (await server.trust("a"))["score"] >= before


@pytest.mark.parametrize(
    "refusal", [{"status": 400}, {"raw": b'data: {"error": {"type": "invalid_request_error"}}\n\n'}]
)
async def test_the_judge_works_with_a_model_that_refuses_a_temperature(serve, model, refusal):
    model.always(lambda request: refusal if "temperature" in request else VERDICT)
    server = await serve(config() | {"judge": {"providers": [model.openai], "sample": {"medium": 1}, "concurrency": 1}})
    for _ in range(2):
        await answer(server)
    assert await scores(server, 2) == [0.9, 0.9]
    assert ["temperature" in request for request in model.requests] == [True, False, False]


async def test_the_judge_asks_anthropic_for_its_schema(serve, model):
    model.always(VERDICT)
    server = await serve(config() | {"judge": {"providers": [model.anthropic], "sample": {"medium": 1}}})
    await answer(server)
    assert await scores(server, 1) == [0.9]
    assert "score" in model.requests[0]["output_config"]["format"]["schema"]["required"]
