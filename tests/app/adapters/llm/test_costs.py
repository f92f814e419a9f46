"""What a relayed call is charged, and what a provider's error does."""

import asyncio
import json
import subprocess
import sys

import msgspec
import pytest

from genie_mesh.core.llm.prices import Prices
from genie_mesh.core.llm.settings import LlmSettings
from genie_mesh.core.llm.usage import message_usage, response_usage
from support.server import eventually

PRICE = {"input": 10, "output": 100}
PATHS = ["chat/completions", "responses", "messages"]
LISTED = {"price_list": "genai-prices"}
HOUR = {"cache_creation_input_tokens": 1000, "cache_creation": {"ephemeral_1h_input_tokens": 600}}
SEARCHES = {"server_tool_use": {"web_search_requests": 2}}


@pytest.fixture
def start(serve, model):
    def start(**llm):
        llm = {"providers": [model.openai, model.anthropic], "breaker": {"failures": 1}} | llm
        return serve({"llm": llm, "budgets": {"subject_daily": {"tokens": 10**7, "cost": 1000}}})

    return start


def ask(server, path, **more):
    body = {"model": "scripted", "input": "Hi.", "messages": [{"role": "user", "content": "Hi."}]}
    limit = {"max_output_tokens" if path == "responses" else "max_tokens": 32000}
    return server.post(f"/v1/{path}", body | limit | more, role="agent", subject="payer")


async def spent(server):
    return (await server.read("/v1/governance/budgets/subject/payer"))["spent"]


def events(*values):
    return b"".join(f"data: {json.dumps(value)}\n\n".encode() for value in values)


def message(answered="scripted", read=100, **counts):
    usage = {"input_tokens": read, "output_tokens": 10} | counts
    return "messages", {"id": "m", "type": "message", "model": answered, "content": [], "usage": usage}


def response(answered="scripted", read=100, **fields):
    usage = {"input_tokens": read, "output_tokens": 10}
    return "responses", {"id": "r", "status": "completed", "model": answered, "output": [], "usage": usage} | fields


def search(action):
    return {"type": "web_search_call", "id": action, "status": "completed", "action": {"type": action}}


def turn(kind, name, written):
    return {"type": kind, "model": name, "input_tokens": 100, "output_tokens": written}


def own(**rates):
    return {"prices": {"scripted": PRICE | rates, "small": {"input": 1, "output": 1}}}


@pytest.mark.parametrize(
    ("llm", "requested", "reply", "cost"),
    [
        (own(cache_write=12), "scripted", message(**HOUR), 2000 + 12_000),
        (own(cache_write=12, cache_write_1h=20), "scripted", message(**HOUR), 2000 + 4800 + 12_000),
        (own(long_context={"above": 100, "input": 20, "output": 150}), "scripted", message(), 2000),
        (own(long_context={"above": 99, "input": 20, "output": 150}), "scripted", message(), 3500),
        (own(tiers={"priority": 2}), "scripted", response(service_tier="priority"), 4000),
        (own(web_search=10), "scripted", message(**SEARCHES), 22_000),
        (own(web_search=10), "scripted", response(output=[search("search"), search("open_page")]), 12_000),
        (own(), "scripted", message("small"), 110),
        (own(), "scripted", message("/models/unpriced.gguf"), 2000),
        (own(), "scripted", message(iterations=[turn("advisor_message", "small", 5)]), 2105),
        (
            own(),
            "scripted",
            message(iterations=[turn("message", "scripted", 0), turn("fallback_message", "small", 10)]),
            110,
        ),
        (
            own(),
            "scripted",
            message(iterations=[turn("message", "scripted", 1), turn("fallback_message", "small", 10)]),
            1210,
        ),
        (LISTED, "claude-sonnet-4-5", message(**HOUR, **SEARCHES), 450 + 1500 + 3600 + 20_000),
        (LISTED, "gpt-5.4", response("gpt-5.4-2026-03-05", 300_000), 1_500_225),
        (LISTED, "gpt-5", response("gpt-5", service_tier="priority"), 450),
        (LISTED | own(), "scripted", response("gpt-5"), 2000),
        (LISTED | {"prices": {"gpt-5": PRICE}}, "gpt-5", response("gpt-5-2025-08-07"), 2000),
        (LISTED | {"prices": {"gpt-5": PRICE}}, "gpt-5", response("gpt-5.4"), 400),
    ],
)
def test_a_reply_is_priced_as_it_is_billed(llm, requested, reply, cost):
    path, body = reply
    usage = message_usage(body) if path == "messages" else response_usage(body)
    prices = Prices(msgspec.convert(llm, LlmSettings), lambda: 1_797_000_000)
    assert prices.cost_micros(usage, requested, body["model"]) == cost


async def test_a_budget_is_charged_by_the_price_list_for_the_model_that_answered(start, model):
    server = await start(**LISTED)
    model.reply(raw=json.dumps(message("claude-sonnet-4-5", **HOUR, **SEARCHES)[1]).encode())
    assert (await ask(server, "messages", model="claude-opus-4-6")).status_code == 200
    assert (await spent(server))["cost_micros"] == 450 + 1500 + 3600 + 20_000
    assert (await ask(server, "messages", model="unheard-of")).json()["rule"] == "budget.unpriced"


@pytest.mark.parametrize(("listed", "output"), [(None, "0 False"), ("genai-prices", "1250 True")])
def test_the_price_list_is_imported_only_if_it_is_on_and_opens_no_connection(listed, output):
    script = f"""
import sys, time
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and sys.exit(event))
from genie_mesh.core.llm.prices import LlmSettings, Prices
prices = Prices(LlmSettings(price_list={listed!r}), time.time)
print(prices.most_micros("gpt-5", 1000, 0), "genai_prices" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == output


@pytest.mark.parametrize(("path", "arrived"), [*((path, 8) for path in PATHS), (PATHS[0], 0)])
async def test_a_cancelled_stream_is_charged_for_the_prompt_and_what_arrived(start, model, path, arrived):
    server = await start(**own())
    model.reply("Some words. " * 100, stall_after=arrived)
    asking = asyncio.create_task(ask(server, path, stream=True))
    await model.called.wait()
    asking.cancel()
    await model.cancelled.wait()

    async def is_refunded():
        return 0 < (await spent(server))["tokens"] < 300

    await eventually(is_refunded)


async def test_a_failed_stream_is_charged_the_reported_prompt_and_the_text_that_arrived(start, model):
    server = await start(**own(cached_input=1))
    opening = {"type": "message_start", "message": message(cache_read_input_tokens=5000)[1]}
    block = {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}
    delta = {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "the " * 50}}
    model.reply(raw=events(opening, block, delta, {"type": "error", "error": {"type": "overloaded_error"}}))
    assert "overloaded_error" in (await ask(server, "messages", stream=True)).text
    assert await spent(server) == {"tokens": 5150, "cost_micros": 1000 + 5000 + 5000}


@pytest.mark.parametrize(
    ("path", "error", "status", "opens"),
    [
        ("responses", {"code": "insufficient_quota", "type": "invalid_request_error"}, 429, True),
        ("messages", {"type": "overloaded_error"}, 529, True),
        ("chat/completions", {"code": 400, "type": "BadRequestError"}, 400, False),
        ("chat/completions", {"code": 403}, 403, False),
        ("responses", {"code": "image_content_policy_violation"}, 502, False),
    ],
)
async def test_an_error_in_a_stream_keeps_its_code(start, model, path, error, status, opens):
    server = await start()
    model.reply(raw=events({"type": "error", "error": error}), headers={"request-id": "r1"})
    failed = await ask(server, path, stream=True)
    assert (failed.status_code, failed.json()["error"], failed.headers["request-id"]) == (status, error, "r1")
    assert 0 < (await spent(server))["tokens"] < 300
    assert ((await ask(server, path)).status_code != 200) == opens


async def test_a_callers_errors_are_free_and_leave_the_breaker_closed(start, model):
    server = await start()
    for status in (400, 402, 403, 404, 409, 413, 415, 422, 424, 451, 501):
        model.reply(status=status)
        assert (await ask(server, PATHS[0], stream=True)).status_code == status
    model.reply(status=500, raw=b'{"error": {"type": "invalid_request_error"}}')
    await ask(server, PATHS[0])
    assert (await spent(server))["tokens"] == 0
    assert (await ask(server, PATHS[0])).status_code == 200


@pytest.mark.parametrize(("status", "stream"), [(200, False), (200, True), (429, True)])
async def test_the_providers_useful_headers_reach_the_client(start, model, status, stream):
    server = await start()
    useful = {"request-id": "r1", "x-ratelimit-remaining-tokens": "7", "anthropic-ratelimit-requests-limit": "5"}
    if status != 200:
        useful |= {"x-should-retry": "true", "retry-after-ms": "20", "retry-after": "1"}
    model.reply("Hi.", status=status, headers=useful | {"set-cookie": "a=b", "openai-organization": "acme"})
    headers = (await ask(server, "messages", stream=stream)).headers
    assert {name: headers.get(name) for name in useful} == useful
    assert not {"set-cookie", "openai-organization"} & set(headers)
