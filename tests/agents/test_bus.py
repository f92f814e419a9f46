import asyncio
import json

import pytest

from genie_mesh.core.errors import InvalidInput
from support.agents import events, handler, mesh, seen

TOOLS = {"tools": {name: {"handler": handler(name)} for name in ("add", "card_on_file", "broken")}}


def refusal(response):
    return response.status_code, response.json().get("rule")


async def test_a_topic_fans_out_and_the_branches_fan_in_per_run(serve):
    server = await serve(
        mesh(
            a=("echo", {"publishes": "work"}),
            b=("spoil", {"subscribes": ["work"], "to": "d"}),
            c=("query_only", {"subscribes": ["work"], "to": "d"}),
            d=("echo", {"waits_for": ["b", "c"]}),
        )
    )
    replies = await asyncio.gather(*(server.ask(f"q{n}") for n in range(10)))
    assert [json.loads(reply.json()["answer"]) for reply in replies] == [
        {"b": f"q{n}", "c": f"q{n}"} for n in range(10)
    ]


async def test_a_message_is_immutable_and_carries_the_trace(serve):
    server = await serve(mesh(a="echo"))
    headers = {"traceparent": f"00-{'a' * 32}-{'b' * 16}-01", "tracestate": "vendor=1"}
    [(_, message)] = seen[(await server.ask("hi", headers=headers)).json()["run_id"]]
    assert message.metadata["traceparent"].startswith(f"00-{'a' * 32}-")
    assert message.metadata["tracestate"] == "vendor=1"
    with pytest.raises(AttributeError):
        message.sender = "someone"
    with pytest.raises(TypeError):
        message.metadata["traceparent"] = ""


async def test_a_role_that_may_not_reach_an_agent_is_denied_and_observers_see_nothing_of_it(serve):
    server = await serve(mesh(a=("echo", {"to": "vault"}), vault=("name", {"roles": ["operator"]})))
    observed = []
    server.services.mesh.bus.published.connect(observed.append)
    assert refusal(await server.ask("hi")) == (403, "access.role")
    assert [message.sender for message in observed] == ["user"]
    assert (await server.ask("hi", role="admin")).json()["answer"] == "vault"


async def test_a_denial_ends_the_run_even_if_the_agent_catches_it(serve):
    server = await serve(mesh(a="swallower"))
    assert refusal(await server.ask("hi")) == (403, "access.tool")


async def test_a_loop_ends_at_the_hop_cap(serve):
    server = await serve(mesh(a=("name", {"to": "b"}), b=("name", {"to": "a"})))
    assert refusal(await server.ask("hi")) == (429, "limits.hops")


async def test_a_slow_run_holds_up_no_other(serve):
    server = await serve(mesh(a="slow"))
    waiting = asyncio.create_task(server.ask("wait beside"))
    await events["wait beside started"].wait()
    assert (await server.ask("quick")).status_code == 200
    events["wait beside go"].set()
    assert (await waiting).status_code == 200


async def test_a_full_queue_refuses_at_once(serve):
    server = await serve(mesh(a=("slow", {"concurrency": 1, "queue_size": 0})))
    waiting = asyncio.create_task(server.ask("wait in front"))
    await events["wait in front started"].wait()
    response = await server.ask("quick")
    assert refusal(response) == (503, "limits.queue")
    assert response.headers["retry-after"]
    events["wait in front go"].set()
    await waiting


@pytest.mark.parametrize("path", ["/v1/ask", "/v1/ask/stream"])
async def test_a_client_that_disconnects_cancels_its_run(serve, path):
    server = await serve(mesh(a="slow"))
    asking = asyncio.create_task(server.post(path, {"query": f"wait {path}"}))
    await events[f"wait {path} started"].wait()
    asking.cancel()
    await asyncio.wait_for(events[f"wait {path} cancelled"].wait(), 5)


async def test_a_shutdown_finishes_the_requests_in_flight(serve):
    server = await serve(mesh(a="slow"))
    client, server.http = server.http, type(server.http)(base_url=server.url)
    asking = asyncio.create_task(server.ask("wait drain"))
    await events["wait drain started"].wait()
    stopping = asyncio.create_task(server.stop())
    await asyncio.sleep(0.2)
    events["wait drain go"].set()
    assert (await asking).json()["answer"] == "done"
    await stopping
    await server.http.aclose()
    assert client.is_closed


async def test_an_agent_past_its_time_gives_504_or_its_fallback(serve, tmp_path):
    bare = await serve(mesh(a=("slow", {"timeout_s": 0.5})))
    covered = await serve(mesh(a=("slow", {"timeout_s": 0.5, "fallback_text": "later"})), folder=tmp_path / "2")
    assert refusal(await bare.ask("wait for ever")) == (504, "limits.agent_time")
    reply = (await covered.ask("wait for ever")).json()
    assert (reply["answer"], reply["degraded"]) == ("later", True)


async def test_a_crash_names_the_agent_and_keeps_its_text_from_the_caller(serve):
    response = await (await serve(mesh(a="crash"))).ask("private words")
    assert refusal(response) == (502, "agent.error")
    assert "private words" not in response.text


async def test_a_run_that_nobody_answers_ends_at_once(serve):
    assert refusal(await (await serve(mesh(a="silent"))).ask("hi")) == (502, "mesh.no_answer")


@pytest.mark.parametrize(
    ("agent", "answer"), [("blocking", "from a thread"), (("Greeter", {"options": {"greeting": "hi"}}), "hi")]
)
async def test_plain_functions_and_classes_are_agents(serve, agent, answer):
    assert (await (await serve(mesh(a=agent))).ask("hello")).json()["answer"] == answer


async def test_an_agent_that_cannot_be_imported_stops_the_start(serve):
    with pytest.raises(InvalidInput, match=r"mesh\.agents\.a\.handler.*nonesuch"):
        await serve(mesh(a="nonesuch"))


def instructed(model, **more):
    agent = {"instructions": "Help.", "tools": ["add", "card_on_file", "broken"], **more}
    return TOOLS | {"llm": {"providers": [model.openai]}, "mesh": {"entry": "a", "agents": {"a": agent}}}


async def test_an_agent_in_yaml_calls_tools_through_the_gate(serve, model):
    model.reply(tool_calls=[("add", {"a": 2, "b": 3}), ("card_on_file", {}), ("broken", {})])
    model.reply(text="Five.")
    server = await serve(instructed(model))
    assert (await server.ask("Add two and three.")).json()["answer"] == "Five."
    assert model.requests[0]["tools"][0]["function"]["parameters"]["required"] == ["a"]
    added, card, failure = [turn["content"] for turn in model.requests[1]["messages"] if turn["role"] == "tool"]
    assert added == "5"
    assert "[CARD_" in card
    assert "OSError" in failure
    assert len(server.spans("execute_tool add")) == 1
    assert len(await server.audit(action="tool_call")) == 3


async def test_the_tool_loop_is_bounded(serve, model):
    for number in range(3):
        model.reply(tool_calls=[("add", {"a": number})])
    server = await serve(instructed(model, max_tool_rounds=2))
    assert refusal(await server.ask("Count.")) == (429, "limits.tool_rounds")
    assert len(server.spans("execute_tool add")) == 2


async def test_an_oversized_step_between_agents_is_refused(serve, model):
    model.reply(text="word " * 400)
    server = await serve(instructed(model) | {"limits": {"max_body_bytes": 1000}})
    assert refusal(await server.ask("Talk.")) == (413, "limits.size")
