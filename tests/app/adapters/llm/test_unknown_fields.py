"""What the proxy does not know in a reply is checked and passed on."""

import json
import random
import re

import pytest

from support import models
from support.chat import CARD, user

ROUTES = ("/v1/chat/completions", "/v1/responses", "/v1/messages")
NO_WIPE = {"rules": [{"name": "no-wipe", "when": 'tool == "wipe"'}]}
OPAQUE = "4111111111111111"


def scripted(route, stream, **fields):
    """Return a well-formed reply, as its events or as a list of its one body."""
    request = {"model": "scripted", "messages": [], "input": [], "stream": stream}
    _, raw = models._APIS[route](request, models.Scripted(**fields))
    return documents(raw.decode()) if stream else [json.loads(raw)]


def documents(text):
    return [json.loads(line[5:]) for line in text.splitlines() if line.startswith("data: {")]


async def relayed(server, model, route, stream, reply):
    events = "".join(f"data: {json.dumps(event)}\n\n" for event in reply)
    model.reply(raw=(events if stream else json.dumps(reply[0])).encode())
    history = {"input" if "responses" in route else "messages": [user(f"Go on, {len(model.requests)}.")]}
    return await server.post(route, history | {"stream": stream, "max_tokens": 99})


def objects_in(value):
    """Yield every object but a call's own arguments."""
    if isinstance(value, dict):
        yield value
        value = [item for name, item in value.items() if name != "input"]
    for item in value if isinstance(value, list) else ():
        yield from objects_in(item)


def add_item(route, stream, reply, item):
    if "chat" in route:
        reply[0]["choices"][0]["delta" if stream else "message"]["x_items"] = [item]
    elif not stream:
        reply[0]["output" if "responses" in route else "content"].append(item)
    elif "responses" in route:
        reply[-1]["response"]["output"].append(item)
        steps = ("added", "done")
        reply[-1:-1] = [{"type": f"response.output_item.{step}", "output_index": 9, "item": item} for step in steps]
    else:
        start = {"type": "content_block_start", "index": 9, "content_block": item}
        reply[-2:-2] = [start, {"type": "content_block_stop", "index": 9}]


def add_anywhere(chance, route, stream, reply, value):
    way = chance.choice(["field", "field", "item", "event" if stream else "field"])
    if way == "item":
        add_item(route, stream, reply, {"type": "x_item"} | value)
    elif way == "event":
        reply.insert(chance.randrange(1, len(reply)), {"type": "x_event", "x_value": value})
    else:
        chance.choice([*objects_in(reply)])["x_field"] = chance.choice([value, [value], {"x_inner": [[value]]}])


@pytest.mark.parametrize("route", ROUTES)
async def test_unknown_fields_and_items_arrive_and_neither_a_secret_nor_a_denied_call_does(serve_all, model, route):
    server = await serve_all(NO_WIPE)
    for seed in range(24):
        chance, stream = random.Random(seed), seed % 4 != 0
        reply = scripted(route, stream, text="Here it is, as you asked.", tool_calls=[("clock", {"zone": "CET"})])
        add_anywhere(chance, route, stream, reply, {"x_note": f"marker {CARD}", "x_id": OPAQUE, "x_count": 7})
        if denied := seed >= 18:
            add_anywhere(chance, route, stream, reply, {"name": "wipe", "input": {"disk": "everything"}})
        text = (await relayed(server, model, route, stream, reply)).text
        assert (CARD in text, "everything" in text, "no-wipe" in text) == (False, False, denied), (seed, text)
        for expected in () if denied else ("marker [CARD_", f'"x_id":"{OPAQUE}"', '"x_count":7', "clock"):
            assert expected in text, (seed, text)
    assert sum("card" in json.dumps(entry["details"]) for entry in await server.audit()) >= 18


@pytest.mark.parametrize("route", ROUTES)
async def test_a_secret_in_the_pieces_of_an_unknown_delta_is_redacted(serve_all, model, route):
    reply, pieces = scripted(route, True, text="Hello there."), [f"marker {CARD[:7]}", CARD[7:]]
    if "chat" in route:
        reply[1:1] = [{"choices": [{"index": 0, "delta": {"x_note": piece}}]} for piece in pieces]
    elif "responses" in route:
        reply[-1:-1] = [{"type": "response.x_note.delta", "delta": piece} for piece in pieces]
    else:
        deltas = [{"type": "x_delta", "x_note": piece, "estimated_tokens": 50} for piece in pieces]
        reply[3:3] = [{"type": "content_block_delta", "index": 0, "delta": delta} for delta in deltas]
    text = (await relayed(await serve_all(), model, route, True, reply)).text
    assert ("marker [CARD_" in text, CARD[7:] in text, "estimated_tokens" in text) == (True, False, "messages" in route)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("route", "item"),
    [
        (ROUTES[1], {"type": "code_interpreter_call", "id": "c", "outputs": [{"type": "logs", "logs": CARD}]}),
        (ROUTES[1], {"type": "mcp_call", "id": "c", "name": "find", "arguments": "{}", "output": CARD}),
        (ROUTES[1], {"type": "agent_message", "id": "c", "content": [{"type": "input_text", "text": CARD}]}),
        (ROUTES[2], {"type": "mcp_tool_result", "tool_use_id": "c", "content": [{"type": "text", "text": CARD}]}),
    ],
)
async def test_a_hosted_result_is_redacted_but_for_its_ciphertext(serve_all, model, route, item, stream):
    reply = scripted(route, stream, text="Done.")
    add_item(route, stream, reply, {"encrypted_content": OPAQUE} | item)
    text = (await relayed(await serve_all(), model, route, stream, reply)).text
    assert (CARD in text, "[CARD_" in text, OPAQUE in text) == (False, True, True)


@pytest.mark.parametrize(
    ("route", "stream"),
    [(route, stream) for route in ROUTES for stream in (False, True) if stream or route != ROUTES[2]],
)
async def test_a_call_that_the_token_limit_cut_is_left_out(serve_all, model, route, stream):
    reason = dict(zip(ROUTES, ("length", "max_output_tokens", "max_tokens"), strict=True))[route]
    reply = scripted(route, stream, text="Sending.", tool_calls=[("clock", {}), ("send", {"to": 1})], finish=reason)
    reply = json.loads(json.dumps(reply).replace('1}"', '1"').replace('"}"', '" "'))
    if "responses" in route:
        reply[-1].get("response", reply[-1]).update(status="incomplete", incomplete_details={"reason": reason})
    response = await relayed(await serve_all(), model, route, stream, reply)
    assert (response.status_code, *(word in response.text for word in (reason, "clock", "send"))) == (
        200,
        True,
        True,
        False,
    )


async def test_the_deltas_of_a_call_cannot_say_more_than_the_call_that_was_checked(serve_all, model):
    reply = scripted(ROUTES[1], True, tool_calls=[("clock", {"zone": "CET"})])
    reply.insert(2, {"type": "response.function_call_arguments.delta", "output_index": 0, "delta": '{"all": 1}'})
    events = documents((await relayed(await serve_all(), model, ROUTES[1], True, reply)).text)
    assert json.loads("".join(event.get("delta", "") for event in events)) == {"zone": "CET"}


@pytest.mark.parametrize("so_far", [False, True])
async def test_a_field_that_repeats_the_pieces_does_not_spell_out_a_secret(serve_all, model, so_far):
    server = await serve_all()
    for last, is_secret in ((CARD, True), ("the one in your wallet", False)):
        reply, text = scripted(ROUTES[0], True, text=""), f"Well then, here it is, {last} and that is all."
        pieces = {at + 5: text[at : at + 5] for at in range(0, len(text), 5)}
        copies = [text[:end] if so_far else piece for end, piece in pieces.items()]
        reply[:0] = [
            {"choices": [{"index": 0, "delta": {"content": piece}, "message": {"content": copy}}]}
            for piece, copy in zip(pieces.values(), copies, strict=True)
        ]
        events = documents((await relayed(server, model, ROUTES[0], True, reply)).text)
        choices = [choice for event in events for choice in event["choices"]]
        said = "".join(choice["delta"].get("content") or "" for choice in choices)
        repeated = [choice["message"]["content"] for choice in choices if "message" in choice]
        if is_secret:
            assert ("[CARD_" in said, CARD[:4] in re.sub(r"\[CARD_\w+]", "", "".join(repeated))) == (True, False)
        else:
            assert (said, repeated) == (text, copies)


@pytest.mark.parametrize("route", ROUTES)
async def test_an_unknown_item_is_gated_wherever_it_has_its_arguments(serve_all, model, route):
    server, arguments = await serve_all(NO_WIPE), {"disk": "everything"}
    for call in ({"name": "wipe", "args": arguments}, {"function": {"name": "wipe", "arguments": arguments}}):
        for stream in (False, True):
            reply = scripted(route, stream, text="Done.")
            add_item(route, stream, reply, {"type": "x_item"} | call)
            text = (await relayed(server, model, route, stream, reply)).text
            assert ("everything" in text, "no-wipe" in text) == (False, True), text


@pytest.mark.parametrize("route", ROUTES)
async def test_what_is_unknown_in_a_request_is_redacted_but_for_its_ciphertext(serve_all, model, route):
    kept = {
        "x_id": OPAQUE,
        "encrypted_content": OPAQUE,
        "x_thought": {"type": "thinking", "signature": "s", "n": OPAQUE},
    }
    item = {"type": "x_item", "x_notes": [f"marker {CARD}"]} | kept
    field, *unknown = {
        ROUTES[0]: ("messages", {"role": "assistant", "content": "Hm.", "x_items": [item]}),
        ROUTES[1]: ("input", item, item | {"type": "x_output", "output": "Fine."}, user("Hm.") | {"x_item": item}),
        ROUTES[2]: ("messages", {"role": "assistant", "content": [item]}),
    }[route]
    response = await (await serve_all()).post(route, {field: [user("Hi."), *unknown, user("Go on.")], "max_tokens": 9})
    assert response.status_code == 200, response.text
    arrived = [each for each in objects_in(model.requests[-1][field]) if "x_notes" in each]
    assert [(each["x_notes"][0][:13], each | kept == each) for each in arrived] == [("marker [CARD_", True)] * len(
        unknown
    )
