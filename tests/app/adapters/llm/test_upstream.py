"""How the proxy reaches providers and pays for them, in each model API."""

import asyncio
import json

import anthropic
import openai
import pytest

from support.protocols import Chat, Messages, Responses
from support.server import eventually

APIS = [Chat, Responses, Messages]
DATA = "QUJD" * 34_000
IMAGE = f"data:image/png;base64,{DATA}"
PRICE = {"input": 10, "output": 100}
TOO_LONG = {"code": "context_length_exceeded", "message": "Too long for sk-123."}


def config(model, provider=None, budget=None, **llm):
    providers = [each | (provider or {}) for each in (model.openai, model.anthropic)]
    return {"llm": {"providers": providers} | llm, "budgets": {"subject_daily": budget or {}}}


async def ask(server, api, content="Hello.", stream=False, **more):
    async with api.open(server, stream, subject=api.__name__, **more) as talk:
        talk.client.max_retries = 0
        return await talk.say(content).ask()


async def spent(server, api):
    return (await server.read(f"/v1/governance/budgets/subject/{api.__name__}"))["spent"]


async def embed(server, **request):
    async with Chat.open(server) as talk:
        return await talk.client.embeddings.create(**request)


async def test_anthropic_gets_its_own_key_header_and_a_version(serve, model, monkeypatch):
    monkeypatch.setenv("KEY", "sk-123")
    server = await serve(config(model, {"api_key_env": "KEY"}))
    body = {"model": "scripted", "max_tokens": 5, "messages": [{"role": "user", "content": "Hi"}]}
    for headers in ({}, {"anthropic-version": "2026-10-21"}):
        await server.post("/v1/messages", body, role="agent", headers=headers)
    sent = [(each["x-api-key"], each.get("authorization"), each["anthropic-version"]) for each in model.headers]
    assert sent == [("sk-123", None, "2023-06-01"), ("sk-123", None, "2026-10-21")]


async def test_the_query_of_a_url_is_kept_and_the_key_has_the_configured_header(serve, model, monkeypatch):
    monkeypatch.setenv("KEY", "sk-123")
    settings = config(model, {"api_key_env": "KEY", "api_key_header": "Api-Key"})
    for provider in settings["llm"]["providers"]:
        provider["url"] += "/?api-version=1"
    server = await serve(settings)
    for api in APIS:
        await ask(server, api)
    await embed(server, model="vectors", input="Hello.")
    assert model.queries == ["api-version=1"] * 4
    assert {(each["api-key"], each.get("authorization"), each.get("x-api-key")) for each in model.headers} == {
        ("sk-123", None, None)
    }


async def test_a_rate_limit_on_one_model_leaves_the_others_alone(serve, model):
    server = await serve(config(model, breaker={"failures": 1}))
    for api in APIS:
        name = f"busy-{api.__name__}"
        model.reply(status=429)
        async with api.open(server) as talk:
            talk.client.max_retries = 0
            with pytest.raises((openai.RateLimitError, anthropic.RateLimitError)):
                await talk.say("Hello.")._ask(model=name)
        assert (await ask(server, api, model=name)).rule == "llm.breaker_open"
        assert [(await ask(server, api, model=other)).rule for other in ("scripted", "calm")] == [None, None]
    assert await server.metric("genie_llm_breaker_state", provider="openai") == 1
    server.clock.ahead = 61
    assert await server.metric("genie_llm_breaker_state", provider="openai") == 0


async def test_tokens_that_only_the_total_counts_are_charged(serve, model):
    server = await serve(config(model, budget={"tokens": 100_000}, prices={"scripted": PRICE}))
    model.always("Hi.", usage=(10, 10), counts={"total_tokens": 5020})
    for api in (Chat, Responses):
        await ask(server, api, stream=True)
        assert await spent(server, api) == {"tokens": 5020, "cost_micros": 501_100}


async def test_a_total_stands_in_for_a_missing_count_of_the_prompt(serve, model):
    server = await serve(config(model, budget={"tokens": 100_000}))
    model.always("Hi.", usage=(10, 10), counts={"prompt_tokens": None, "total_tokens": 5020})
    await ask(server, Chat, stream=True)
    assert (await spent(server, Chat))["tokens"] == 5020


@pytest.mark.parametrize(("rates", "cost"), [({}, 1000), ({"cached_input": 1, "cache_write": 20}, 660)])
async def test_cached_tokens_have_prices_of_their_own(serve, model, rates, cost):
    server = await serve(config(model, budget={"cost": 1}, prices={"scripted": PRICE | rates}))
    details = {"cached_tokens": 60, "cache_write_tokens": 20}
    model.reply("Hi.", usage=(100, 0), counts={"prompt_tokens_details": details})
    model.reply("Hi.", usage=(100, 0), counts={"input_tokens_details": details})
    model.reply("Hi.", usage=(20, 0), counts={"cache_read_input_tokens": 60, "cache_creation_input_tokens": 20})
    for api in APIS:
        await ask(server, api, stream=True)
        assert await spent(server, api) == {"tokens": 100, "cost_micros": cost}


async def test_a_dated_name_is_priced_and_an_unpriced_one_is_refused_under_a_cost_budget(serve, model):
    server = await serve(config(model, budget={"cost": 1}, prices={"m": PRICE, "m-mini": {"input": 1, "output": 1}}))
    for api in APIS:
        for name in ("m-2025-01-01", "m-mini@20250101"):
            await ask(server, api, model=name)
        assert (await spent(server, api))["cost_micros"] == 600 + 15
        assert (await ask(server, api, model="m-pro")).rule == "budget.unpriced"
    assert len(model.requests) == 6
    counting = {"model": "m-pro", "messages": [{"role": "user", "content": "Hi"}]}
    assert (await server.post("/v1/messages/count_tokens", counting, role="agent")).json() == {"input_tokens": 10}


async def test_a_configured_model_needs_no_price_under_a_cost_budget(serve, model):
    providers = [model.openai, model.openai | {"model": "local"}]
    server = await serve(config(model, budget={"cost": 1}, providers=providers, prices={"scripted": PRICE}))
    model.reply(status=500)
    await ask(server, Chat)
    assert [request["model"] for request in model.requests] == ["scripted", "local"]


async def test_media_is_estimated_for_the_budget_and_the_context_window(serve, model):
    server = await serve(config(model, {"context_window": 8000}, budget={"tokens": 20_000}))
    source = {"type": "base64", "media_type": "image/png", "data": DATA}
    for api, part in [
        (Chat, {"type": "image_url", "image_url": {"url": IMAGE}}),
        (Chat, {"type": "input_audio", "input_audio": {"data": DATA, "format": "mp3"}}),
        (Responses, {"type": "input_image", "image_url": IMAGE}),
        (Responses, {"type": "input_file", "file_data": f"data:application/pdf;base64,{DATA}"}),
        (Messages, {"type": "image", "source": source}),
    ]:
        assert (await ask(server, api, [part])).rule is None
    linked = {"type": "image_url", "image_url": {"url": "https://pictures.example/a.png"}}
    assert (await ask(server, Chat, [linked] * 5)).rule == "budget.subject"


async def test_embeddings_keep_their_model_and_a_large_batch_is_not_too_long(serve, model):
    providers = [model.openai | {"name": "first", "context_window": 100}, model.openai | {"model": "vectors"}]
    server = await serve({"llm": {"providers": providers}})
    assert len((await embed(server, model="first", input=["word " * 50] * 50)).data) == 50
    model.reply(status=404)
    with pytest.raises(openai.NotFoundError):
        await embed(server, model="vectors", input="Hello.")
    assert (await server.post("/v1/embeddings", {"input": "Hello."}, role="agent")).status_code == 400
    assert [request["model"] for request in model.requests] == ["first", "vectors"]


async def test_the_timeout_of_a_stream_measures_silence_under_an_overall_limit(serve, model):
    server = await serve(config(model, timeout_s=1, stream_timeout_s=3))
    text = "A long answer. " * 40

    async def outcome(api, **script):
        count = len(model.requests)
        model.reply(text, **script)
        asking = asyncio.create_task(ask(server, api, f"Hello {count}.", stream=True))
        await eventually(lambda: len(model.requests) > count)
        return asking

    steady = [await outcome(api, spread_s=1.3) for api in APIS]
    cut = [await outcome(Chat, stall_after=3), await outcome(Messages, spread_s=10)]
    assert [answer.text for answer in await asyncio.gather(*steady)] == [text] * 3
    assert [answer.rule for answer in await asyncio.gather(*cut)] == ["llm.timeout"] * 2


@pytest.mark.parametrize(
    ("judge", "start", "sources"),
    [({"seed": 1}, 0.5, set()), ({"seed": 1}, 0.1, {"rules"}), ({"sample": {"medium": 1}}, 0.5, {"llm_judge"})],
)
async def test_the_judge_is_paid_for_on_proxied_chats_only_if_the_operator_asked(serve, model, judge, start, sources):
    server = await serve(config(model) | {"judge": judge, "trust": {"start": start, "grace_events": 0}})
    for api in APIS:
        await ask(server, api)
    await eventually(lambda: not len(server.services.auditor.queue))
    if sources:
        await eventually(lambda: server.audit(action="judge.verdict"))
    assert {verdict["source"] for verdict in (await server.read("/v1/evals"))["items"]} == sources
    assert (len(model.requests) > 3) == ("llm_judge" in sources)


@pytest.mark.parametrize(
    ("path", "status"), [("responses", 404), ("embeddings", 501), ("messages", 404), ("messages/count_tokens", 429)]
)
async def test_a_missing_route_or_item_or_a_refused_count_leaves_the_model_in_service(serve, model, path, status):
    server = await serve(config(model, breaker={"failures": 1}))
    model.reply(status=status)
    body = {"model": "scripted", "input": "Hi.", "messages": [{"role": "user", "content": "Hi."}]}
    assert (await server.post(f"/v1/{path}", body, role="agent")).status_code == status
    assert [(await ask(server, api)).rule for api in APIS] == [None] * 3


@pytest.mark.parametrize("stream", [False, True])
async def test_compaction_and_advice_that_the_totals_leave_out_are_charged(serve, model, stream):
    server = await serve(config(model, budget={"tokens": 100_000}))
    iterations = [
        {"type": "compaction", "input_tokens": 1000, "output_tokens": 100, "cache_read_input_tokens": 4000},
        {"type": "advisor_message", "input_tokens": 200, "output_tokens": 20},
        {"type": "message", "input_tokens": 10, "output_tokens": 5},
    ]
    model.reply("Hi.", usage=(10, 5), counts={"iterations": iterations})
    await ask(server, Messages, stream=stream)
    assert (await spent(server, Messages))["tokens"] == 5335


@pytest.mark.parametrize(
    ("path", "event"),
    [
        ("responses", {"type": "response.failed", "response": {"error": TOO_LONG}}),
        ("responses", {"type": "error"} | TOO_LONG),
        ("chat/completions", {"error": TOO_LONG}),
        ("messages", {"type": "error", "error": {"type": "invalid_request_error", "message": TOO_LONG["message"]}}),
    ],
)
async def test_a_request_rejected_within_a_stream_is_the_callers_fault(serve, model, monkeypatch, path, event):
    monkeypatch.setenv("KEY", "sk-123")
    server = await serve(config(model, {"api_key_env": "KEY"}, breaker={"failures": 1}))
    model.reply(raw=f"data: {json.dumps(event)}\n\n".encode())
    body = {"model": "scripted", "input": "Hi.", "messages": [{"role": "user", "content": "Hi."}], "stream": True}
    response = await server.post(f"/v1/{path}", body, role="agent")
    assert (response.status_code, response.json()["error"]["message"]) == (400, "Too long for [SECRET].")
    assert [(await ask(server, api)).rule for api in APIS] == [None] * 3
