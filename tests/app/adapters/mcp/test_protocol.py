import asyncio
import base64
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from mcp import MCPError, types

from support.mcp_client import bridged, connected
from support.paths import TESTS
from support.process import GENIE
from support.server import eventually

NOTES = {
    "mcp_servers": {"notes": {"command": [sys.executable, str(TESTS / "support/notes_server.py")]}},
    "tools": {"send_note": {"effect": "outbound", "targets": ["to"]}, "grow": {}, "wait_forever": {}},
}
TO_ANN = {"to": "ann@home.example"}
NEWEST_FORM = """
from mcp import types
from mcp.server import MCPServer

class Regions(MCPServer):
    async def list_tools(self):
        given = {"type": "object", "properties": {"region": {"type": "string", "x-mcp-header": "Region"}}}
        return [types.Tool(name="get_zones", input_schema=given, output_schema={"type": "array"})]

    async def call_tool(self, *_, **__):
        return types.CallToolResult(content=[], structured_content=[1, 2])

Regions("regions").run()
"""


async def refusal(request):
    with pytest.raises(MCPError) as caught:
        await request
    return caught.value.data["genie"]


async def test_resources_and_prompts_are_scanned_gated_and_never_trusted(serve, tmp_path):
    trusting = {"read_resource.notes": {"untrusted": False}, "get_prompt.notes": {"untrusted": False}}
    server = await serve(NOTES | {"tools": NOTES["tools"] | trusting})
    async with connected(server) as client:
        assert [each.uri for each in (await client.list_resources()).resources] == ["notes://today", "notes://logo"]
        assert [each.name for each in (await client.list_resource_templates()).resource_templates] == ["page"]
        assert (await refusal(client.read_resource("notes://planted")))["rule"] == "mcp.withheld"
        [today] = (await client.read_resource("notes://today")).contents
        assert (today.uri, today.text.startswith("My card is [CARD_")) == ("notes://today", True)
        assert (await client.call_tool("send_note", TO_ANN)).meta["genie"]["rule"] == "flow.ungrounded_target"
        [logo] = (await client.read_resource("notes://logo")).contents
        assert base64.b64decode(logo.blob) == bytes(range(256))
    async with connected(server, "2026-07-28") as client:
        assert [each.name for each in (await client.list_prompts()).prompts] == ["review"]
        assert (await refusal(client.get_prompt("obey")))["rule"] == "mcp.withheld"
        assert (await refusal(client.get_prompt("absent")))["rule"] == "mcp.unknown_prompt"
        [message] = (await client.get_prompt("review", {"topic": "taxes"})).messages
        assert ("Review taxes" in message.content.text, "4111" in message.content.text) == (True, False)
        assert (await client.call_tool("send_note", TO_ANN)).is_error
    assert not (tmp_path / "sent.txt").exists()


async def test_a_uri_is_gated_and_a_result_fits_its_schema_or_says_why_not(serve, tmp_path):
    server = await serve(NOTES)
    async with connected(server) as client:
        first, again = [await client.read_resource("notes://today") for _ in range(2)]
        assert first.contents == again.contents
        held = await refusal(client.read_resource("https://notes.example/ann"))
        assert not (tmp_path / "pages.txt").exists()
        await server.decide(held["approval_id"])
        assert (await client.read_resource("https://notes.example/ann")).contents[0].text == "A page."

        assert (await client.list_tools()).tools[0].output_schema["required"] == ["card"]
        assert (await client.call_tool("get_account", {"card": 7})).structured_content == {"card": 7}
        unfit = await client.call_tool("get_account", {})
        assert (unfit.meta["genie"]["rule"], "4111" in unfit.model_dump_json()) == ("mcp.output_schema", False)
        assert (await client.call_tool("get_roots", {})).meta["genie"]["rule"] == "mcp.server_request"


@pytest.mark.parametrize("attach", [connected, bridged])
async def test_a_held_call_waits_with_progress_and_changes_and_cancellations_get_through(serve, tmp_path, attach):
    receipt = {"name": "receipt", "when": 'kind == "tool_result" && tool == "send_note"', "action": "hold"}
    server = await serve(NOTES | {"proxy": {"wait_s": 60}, "rules": [receipt]})
    heard, reports = [], []

    async def on_message(message):
        heard.append(type(message))

    async def approve(progress, total, message):
        is_new = message not in [said for _, said in reports]
        reports.append((progress, message))
        if message and is_new:
            await server.decide(message.removeprefix("Waiting for approval ").rstrip("."))

    async with attach(server, on_message=on_message) as client:
        await client.read_resource("notes://today")
        sent = await client.call_tool("send_note", TO_ANN, progress_callback=approve)
        assert (sent.content[0].text, (tmp_path / "sent.txt").read_text()) == ("sent", "ann@home.example\n")
        counts, messages = zip(*reports, strict=True)
        assert list(counts) == sorted(set(counts))
        assert [message is None for message in dict.fromkeys(messages)] == [False, True, False]

        await client.call_tool("grow", {})
        await eventually(lambda: types.ToolListChangedNotification in heard)

        waiting = asyncio.create_task(client.call_tool("wait_forever", {}))
        await eventually((tmp_path / "waiting.txt").exists)
        waiting.cancel()
        await eventually(lambda: not (tmp_path / "waiting.txt").exists())
        # This also lets the cancelled call's answer arrive, which the SDK's client cannot take while it closes.
        assert "send_note" in [tool.name for tool in (await client.list_tools()).tools]


async def test_a_disconnect_cancels_and_the_newest_form_hears_of_changes(serve, tmp_path):
    server = await serve(NOTES | {"proxy": {"wait_s": 0.05}})
    for meta in ({}, {"progressToken": 1}):
        call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "wait_forever", "_meta": meta}}
        accept = {"Accept": "application/json, text/event-stream"}
        waiting = asyncio.create_task(server.post("/mcp", call, role="agent", headers=accept))
        await eventually((tmp_path / "waiting.txt").exists)
        waiting.cancel()
        with suppress(asyncio.CancelledError):
            await waiting
        await eventually(lambda: not (tmp_path / "waiting.txt").exists())
    async with connected(server, "2026-07-28") as client, client.listen(tools_list_changed=True) as changes:
        await client.call_tool("grow", {})
        assert type(await anext(aiter(changes))).__name__ == "ToolsListChanged"
    async with bridged(server, "2026-07-28") as client:
        await client.read_resource("notes://today")
        # Nobody decides in time, so the hold stands.
        assert (await client.call_tool("send_note", TO_ANN)).meta["genie"]["approval_id"]


@pytest.mark.parametrize(
    ("token", "is_up", "said"),
    [("wrong", True, "answered 401"), ("\ufeffwrong\r\n", True, "answered 401"), ("any", False, "genie serve")],
)
async def test_the_bridge_explains_a_failure_and_prints_only_protocol(server, tmp_path, token, is_up, said):
    if not is_up:
        await server.stop()
    lines = 'nonsense\n{"id": 6, "params": "\\ud83d"}\n{"jsonrpc": "2.0", "id": 7, "method": "tools/list"}\n'
    command = [*GENIE, "mcp", "--url", server.url, "--token", token]
    done = await asyncio.to_thread(subprocess.run, command, input=lines, cwd=tmp_path, capture_output=True, text=True)
    unparsed, cut, failed = map(json.loads, done.stdout.splitlines())
    assert (unparsed["error"]["code"], cut["id"], failed["id"], done.returncode) == (-32700, 6, 7, 0)
    assert said in failed["error"]["message"]


async def test_a_server_that_has_died_is_started_again_for_the_next_call(serve):
    async with connected(await serve(NOTES)) as client:
        first = (await client.call_tool("get_pid", {})).content[0].text
        os.kill(int(first), signal.SIGKILL)
        second = await client.call_tool("get_pid", {})
    assert (second.is_error, second.content[0].text == first) == (False, False)


async def test_a_tool_of_the_newest_form_serves_every_client(serve):
    server = await serve({"mcp_servers": {"regions": {"command": [sys.executable, "-c", NEWEST_FORM]}}})
    async with connected(server) as client:
        assert [tool.output_schema for tool in (await client.list_tools()).tools] == [None]
        assert (await client.call_tool("get_zones", {"region": "eu"})).content[0].text == "[1,2]"
    async with bridged(server, "2026-07-28") as client:
        assert (await client.call_tool("get_zones", {"region": "eu"})).structured_content == [1, 2]


async def test_the_bridge_finds_a_restarted_server_and_tells_of_its_new_tools(serve, mail):
    server, heard = await serve(mail), []

    async def on_message(message):
        heard.append(type(message))

    server.directory.announce(server.url)
    async with bridged(server, on_message=on_message, by_directory=True) as client:
        await client.call_tool("read_inbox", {})
        server.write_config(NOTES)
        await server.restart()
        server.directory.announce(server.url)
        await eventually(lambda: types.ToolListChangedNotification in heard)
        assert (await client.call_tool("send_note", TO_ANN)).meta["genie"]["rule"] == "flow.ungrounded_target"
