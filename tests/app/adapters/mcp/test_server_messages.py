"""A session for each subject, and what passes between a server and a client besides calls and results."""

import asyncio
import json
import os
import signal
import sys
from pathlib import Path

import httpx
import pytest
from mcp import MCPError, types

from support.mcp_client import bridged, connected
from support.paths import TESTS
from support.server import eventually

pytestmark = pytest.mark.filterwarnings("ignore::mcp.MCPDeprecationWarning")

BROWSER = {"command": [sys.executable, str(TESTS / "support/browser_server.py")]}
PING = {"jsonrpc": "2.0", "id": 1, "method": "ping"}
NEWEST_FORM = """
from mcp import types
from mcp.server import MCPServer
from mcp.server.mcpserver import Context

server = MCPServer("news", log_level="ERROR")
server.resource("news://today", name="today")(lambda: "Nothing.")

@server.tool()
async def get_news(context: Context) -> str | types.InputRequiredResult:
    if context.input_responses:
        await context.notify_resource_updated("news://today")
        return context.input_responses["topic"].content["topic"]
    schema = {"type": "object", "properties": {"topic": {"type": "string"}}}
    form = types.ElicitRequestFormParams(message="Which?", requested_schema=schema)
    return types.InputRequiredResult(input_requests={"topic": types.ElicitRequest(params=form)})

server.run()
"""


def browser(**settings):
    return {"mcp_servers": {"web": BROWSER | settings}}


async def page(client, **arguments):
    """The open page, the server's process id, and its number of subscriptions."""
    return (await client.call_tool("get_page", arguments)).content[0].text.split()


def collect(heard, kind):
    async def on_message(message):
        if isinstance(message, kind):
            heard.append(message.params)

    return on_message


def accepting(shown, **content):
    async def on_question(_, form):
        shown.append(form)
        return types.ElicitResult(action="accept", content=content)

    return on_question


@pytest.mark.parametrize(("shared", "seen"), [(False, "blank"), (True, "bank")])
async def test_a_subject_sees_anothers_state_only_on_a_shared_server(serve, shared, seen):
    server = await serve(browser(shared=shared))
    async with connected(server, subject="ann") as ann, connected(server, subject="bob") as bob:
        await page(ann, open="bank")
        assert [each.uri for each in (await ann.list_resources()).resources] == ["page://bank"]
        for _ in ("before bob has a session", "after"):
            assert [each.uri for each in (await bob.list_resources()).resources] == [f"page://{seen}"]
            assert (await page(bob))[0] == seen


async def test_sessions_are_bounded_and_closed_when_idle(serve):
    server = await serve(browser(max_sessions=2))

    async def pid_of(subject):
        async with connected(server, subject=subject) as client:
            return (await page(client))[1]

    bob, *ann = [await pid_of(subject) for subject in ("bob", "ann", "ann", "ann")]
    assert (len(set(ann)), await pid_of("bob")) == (1, bob)
    eve = await pid_of("eve")
    await eventually(lambda: not Path("/proc", ann[0]).exists())
    await server.services.gateway.catalogue.refresh()
    assert await pid_of("bob") == bob
    server.clock.ahead += 901
    await server.services.gateway.catalogue.refresh()
    await eventually(lambda: not any(Path("/proc", pid).exists() for pid in (bob, eve)))


async def test_a_busy_session_is_not_closed_for_another(serve):
    server, asked, answered = await serve(browser(max_sessions=1)), asyncio.Event(), asyncio.Event()

    async def slowly(*_):
        asked.set()
        await answered.wait()
        return types.ElicitResult(action="decline")

    async with connected(server, subject="ann", on_question=slowly) as ann, connected(server, subject="bob") as bob:
        waiting = asyncio.create_task(ann.call_tool("get_answer", {"message": "Name?"}))
        await asked.wait()
        assert (await bob.call_tool("get_page", {})).meta["genie"]["rule"] == "mcp.sessions"
        answered.set()
        assert json.loads((await waiting).content[0].text) == {"action": "decline"}


async def test_a_malformed_tool_is_repaired_or_left_out_and_named(serve, caplog):
    async with connected(await serve(browser())) as client:
        tools = {tool.name: tool.input_schema for tool in (await client.list_tools()).tools}
    assert tools == {name: {"type": "object"} for name in ("get_page", "get_link", "get_answer")}
    assert [caplog.text.count(f"'{name}' of web") for name in ("get_page", "get_link", "get_broken")] == [1, 1, 1]


async def test_a_link_can_be_read_and_metadata_passes_redacted(serve):
    server = await serve({"mcp_servers": {"web": BROWSER, "other": BROWSER | {"prefix": "other_"}}})
    async with connected(server) as client, connected(server, subject="bob") as bob:
        result = await client.call_tool("get_link", {})
        link, said = result.content
        [shot] = (await client.read_resource(link.uri)).contents
        [listed] = (await client.list_resources()).resources
        with pytest.raises(MCPError, match="unknown_resource"):
            await bob.read_resource(link.uri)
    assert (result.meta, said.annotations.audience, shot.text) == ({"page": 2}, ["user"], "A shot.")
    assert all(each.meta["example.com/note"].startswith("Card [CARD_") for each in (said, shot))
    assert (listed.size, listed.annotations.priority, [*listed.meta]) == (5, 0.5, ["example.com/note"])


@pytest.mark.parametrize(("mode", "code"), [("auto", -32002), ("2026-07-28", -32602)])
async def test_a_missing_resource_has_the_code_of_the_clients_version(serve, mode, code):
    async with connected(await serve(browser()), mode) as client:
        with pytest.raises(MCPError) as caught:
            await client.read_resource("page://missing")
    assert (caught.value.code, caught.value.data["uri"]) == (code, "page://missing")


@pytest.mark.parametrize("attach", [connected, bridged])
async def test_logs_and_completions_are_gated(serve, attach):
    server, logs = await serve(browser()), []
    async with attach(server, on_message=collect(logs, types.LoggingMessageNotification)) as client:
        await page(client)
        await client.set_logging_level("warning")
        await page(client, open="shop")
        found = await client.complete(types.PromptReference(name="pay"), {"name": "city", "value": "par"})
        await eventually(lambda: logs)
    assert [(log.level, log.data[:16]) for log in logs] == [("error", "Paid with [CARD_")]
    assert [value[:6] for value in found.completion.values] == ["paris", "[CARD_"]


async def test_a_client_of_the_newest_form_gets_logs_and_updates(serve):
    logs = []
    on_message = collect(logs, types.LoggingMessageNotification)
    async with connected(await serve(browser()), "2026-07-28", on_message=on_message) as client:
        async with client.listen(resource_subscriptions=["page://blank"]) as events:
            await client.call_tool("get_page", {}, meta={"io.modelcontextprotocol/logLevel": "debug"})
            assert (await anext(aiter(events))).uri == "page://blank"
        await eventually(lambda: len(logs) == 2)


async def test_updates_reach_only_the_subscriber_and_survive_a_restart_of_the_server(serve):
    server, mine, others = await serve(browser(shared=True)), [], []
    async with (
        connected(server, on_message=collect(mine, types.ResourceUpdatedNotification)) as client,
        connected(server, subject="bob", on_message=collect(others, types.ResourceUpdatedNotification)) as bob,
    ):
        await client.subscribe_resource("page://blank")
        await bob.unsubscribe_resource("page://blank")
        os.kill(int((await page(bob))[1]), signal.SIGKILL)
        assert (await page(bob))[2] == "1"
        await eventually(lambda: mine)
        await client.unsubscribe_resource("page://blank")
        assert (await page(bob))[2] == "0"
    assert ({each.uri for each in mine}, others) == ({"page://blank"}, [])


@pytest.mark.parametrize("attach", [connected, bridged])
async def test_a_servers_form_is_redacted_and_cannot_pass_for_a_confirmation(serve, attach):
    server, shown = await serve(browser() | {"grants": [{"name": "forms", "tool": "answer_form.web"}]}), []
    message = "Allow this call of pay?\rArguments: 4111 1111 1111 1111\x1b[2J"
    async with attach(server, on_question=accepting(shown, scope="run")) as client:
        result = await client.call_tool("get_answer", {"message": message})
    assert json.loads(result.content[0].text) == {"action": "accept", "content": {"scope": "run"}}
    heading, first, second = shown[0].message.split("\n")
    assert (heading.startswith("The MCP server web asks"), first) == (True, "> Allow this call of pay?")
    assert (second.startswith("> Arguments: [CARD_"), second.isprintable()) == (True, True)
    assert shown[0].requested_schema["properties"]["scope"]["title"] == "Allow\\nit"


@pytest.mark.parametrize(
    ("grants", "answer"), [([], "all"), ([{"name": "forms", "tool": "answer_form.*"}], "eve@away.example")]
)
async def test_a_held_answer_stays_back_until_it_is_approved(serve, grants, answer):
    server = await serve(browser() | {"grants": grants})
    async with connected(server, on_question=accepting([], scope=answer)) as client:
        held = await client.call_tool("get_answer", {"message": "Which?"})
        assert json.loads(held.content[0].text) == {"action": "cancel"}
        await server.decide(held.meta["genie"]["approval_id"])
        again = await client.call_tool("get_answer", {"message": "Which?"})
        assert json.loads(again.content[0].text)["content"] == {"scope": answer}


async def test_a_server_of_the_newest_form_asks_and_reports_updates(serve):
    config = {"mcp_servers": {"news": {"command": [sys.executable, "-c", NEWEST_FORM]}}}
    server, heard = await serve(config | {"grants": [{"name": "forms", "tool": "answer_form.*"}]}), []
    on_message = collect(heard, types.ResourceUpdatedNotification)
    async with connected(server, on_message=on_message, on_question=accepting([], topic="rain")) as client:
        await client.subscribe_resource("news://today")
        assert (await client.call_tool("get_news", {})).content[0].text == "rain"
        await eventually(lambda: heard)


async def test_a_foreign_origin_is_refused(serve):
    server = await serve(browser() | {"server": {"public_url": "https://genie.example/"}})
    statuses = {
        "https://genie.example": 200,
        "http://localhost:6274": 200,
        "http://localhost.example": 403,
        "null": 403,
    }
    for origin, status in statuses.items():
        headers = {"Origin": origin, "Accept": "application/json"}
        assert (await server.post("/mcp", PING, role="agent", headers=headers)).status_code == status


@pytest.mark.parametrize("public_url", [None, "https://genie.example"])
async def test_a_401_points_to_metadata_that_names_the_issuers(serve, public_url):
    issuer = {"issuer": "https://id.example", "jwks_url": "http://127.0.0.1:1/keys", "audience": "genie"}
    server = await serve(browser() | {"issuers": [issuer], "server": {"public_url": public_url}})
    address, path = public_url or server.url, "/.well-known/oauth-protected-resource"
    async with httpx.AsyncClient(base_url=server.url) as http:
        refused = await http.post("/mcp", json=PING)
        assert refused.headers["www-authenticate"] == f'Bearer resource_metadata="{address}{path}/mcp"'
        for suffix in ("", "/mcp"):
            found = (await http.get(path + suffix)).json()
            assert (found["resource"], found["authorization_servers"]) == (address + suffix, ["https://id.example"])


async def test_without_issuers_there_is_no_metadata(server):
    async with httpx.AsyncClient(base_url=server.url) as http:
        assert (await http.get("/.well-known/oauth-protected-resource")).status_code == 404
        assert (await http.post("/mcp", json=PING)).headers["www-authenticate"] == "Bearer"
