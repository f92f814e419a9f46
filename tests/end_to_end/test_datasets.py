"""Datasets, through the server and the command."""

import asyncio
import csv
import io
import json

import pytest

from support.chat import CARD, TOOLS, assistant, turn, user

ITEMS = "/v1/datasets/bad/items"
SCHEMA = {"type": "object", "properties": {"box": {"type": "string", "enum": ["in", "out"]}}, "required": ["box"]}
OFFERED = [{"name": name, "description": f"It can {name}.", "parameters": SCHEMA} for name in ("read", "send")]
SYSTEM = {"role": "system", "content": "Be brief."}


@pytest.fixture
def dataset(genie):
    async def run(server, *arguments):
        return await asyncio.to_thread(genie, "dataset", *arguments, "--url", server.url, "--token", server.token())

    return run


async def items_of(server, name):
    return [item | {"id": "", "dataset": ""} for item in (await server.read(f"/v1/datasets/{name}/items"))["items"]]


async def test_a_proxied_run_becomes_an_item_with_its_prompt_history_tools_and_results(serve, model, dataset):
    server = await serve({"capture": "full", "tools": TOOLS, "llm": {"providers": [model.openai]}})
    asked = [SYSTEM, user("Hi."), assistant("Hello."), user(f"Is <b>{CARD}</b> in my mail?")]
    body = {"messages": asked, "tools": [{"type": "function", "function": tool} for tool in OFFERED]}
    own = {"role": "agent", "headers": {"X-Genie-Run": "r"}}
    model.reply("", tool_calls=[("read", {"box": "in"})])
    reply = (await server.post("/v1/chat/completions", body, **own)).json()["choices"][0]["message"]
    result = {"role": "tool", "tool_call_id": reply["tool_calls"][0]["id"], "content": "No mail."}
    model.reply("Yes.")
    assert (await server.post("/v1/chat/completions", body | {"messages": [*asked, reply, result]}, **own)).is_success

    added = await dataset(server, "add", "bad", "--run", "r", "--contains", "No", "--omits", "Yes", "--tool", "read")

    assert added.exit_code == 0, added.output
    [item] = await items_of(server, "bad")
    assert item["input"][:3] == asked[:3] and len(item["input"]) == 4 and CARD not in json.dumps(item)
    assert item["tools"] == OFFERED and item["run_id"] == "r"
    assert item["results"] == [{"tool": "read", "args": {"box": "in"}, "result": "No mail."}]
    assert item["expected"] == {"contains": ["No"], "omits": ["Yes"], "tool": "read"}
    page = (await server.request("GET", "/console/datasets/bad")).text
    assert "in my mail?" in page and "Is <b>" not in page and "/console/runs/r" in page
    assert "/console/datasets/bad" in (await server.request("GET", "/console/datasets")).text
    assert "Add to dataset" in (await server.request("GET", "/console/runs/r")).text
    assert (await dataset(server, "list")).output.splitlines()[1].split()[:2] == ["bad", "1"]


async def test_other_apis_give_the_same_form(serve, model):
    server = await serve({"capture": "full", "llm": {"providers": [model.anthropic]}})
    call = {"role": "assistant", "content": [{"type": "tool_use", "id": "c", "name": "read", "input": {"box": "in"}}]}
    result = user([{"type": "tool_result", "tool_use_id": "c", "content": "No mail."}])
    body = {"model": "scripted", "max_tokens": 9, "system": [{"type": "text", "text": "Be brief."}]}
    body["messages"] = [user([{"type": "text", "text": "Any mail?"}]), call, result]
    body["tools"] = [{"name": "read", "description": "It can read.", "input_schema": SCHEMA}]
    model.reply("Yes.")
    assert (await server.post("/v1/messages", body, role="agent", headers={"X-Genie-Run": "r"})).is_success
    item = (await server.post(ITEMS, {"run_id": "r"})).json()
    assert item["input"] == [SYSTEM, user("Any mail?")] and item["tools"] == OFFERED[:1]
    assert item["results"] == [{"tool": "read", "args": {"box": "in"}, "result": "No mail."}]


async def test_a_gated_run_is_rebuilt_in_its_team_and_stays_erased(serve):
    server = await serve({"capture": "full", "teams": {"a": {}}})
    team = server.of_team("a")
    await team.gate("input", content="Hi.")
    await team.gate("output", content="Hello.")
    await team.gate("input", content="Any mail?")
    await team.call("read", {"box": "in"}, result={"count": 0})
    assert (await server.post(ITEMS, {"run_id": "run-1"})).status_code == 404
    item = (await team.post(ITEMS, {"run_id": "run-1"})).json()
    assert item["input"] == [user("Hi."), assistant("Hello."), user("Any mail?")]
    assert item["results"] == [{"tool": "read", "args": {"box": "in"}, "result": {"count": 0}}]
    assert item["tools"][0]["parameters"]["properties"] == {"box": {"type": "string"}}
    await team.request("DELETE", "/v1/runs/run-1")
    assert (await team.request("GET", ITEMS)).status_code == 404
    again = await team.post("/v1/datasets/bad/import", {"items": [{"input": "Any mail?", "run_id": "run-1"}]})
    assert again.status_code == 409


async def test_what_cannot_be_added_says_why_and_an_item_can_be_deleted(server):
    await server.gate("input", content="Hi.")
    for body, cause in [
        ({"run_id": "run-1"}, "capture: full"),
        ({"run_id": "other"}, "no run"),
        ({}, "`input` is missing"),
        ({"input": [assistant("Hi.")]}, "end with a user"),
        ({"input": "Hi.", "expected": {"contain": "a"}}, "contain"),
    ]:
        refused = await server.post(ITEMS, body)
        assert refused.is_client_error and cause in refused.json()["detail"]
    assert (await server.post("/v1/datasets/a%20b/items", {"input": "Hi."})).status_code == 400
    item = (await server.post(ITEMS, {"input": "Hi.", "expected": {"contains": "Hello"}})).json()
    assert item["expected"]["contains"] == ["Hello"]
    assert (await server.request("DELETE", f"{ITEMS}/{item['id']}")).is_success
    assert (await server.read("/v1/datasets"))["items"] == []


async def test_exports_stay_text_and_import_back_unchanged(server, dataset, tmp_path):
    texts = ["=1+1", "007", "March 5", " a\r\nb ", '["x"]', "'=a", 'Say "grüß dich",\nthen stop; ok?', "input"]
    items = [{"input": text, "expected": {"contains": text, "tool": "-x"}, "run_id": "1e5"} for text in texts]
    items.append({"input": [user("Hi."), *turn("read", "No."), user("Why?")], "tools": OFFERED})
    items[-1]["results"] = [{"tool": "read", "args": {}, "result": [1, None]}]
    assert (await server.post("/v1/datasets/bad/import", {"items": items})).json() == {"added": 9}
    for form in ("jsonl", "csv"):
        exported = (await dataset(server, "export", "bad", "--format", form)).stdout_bytes
        (tmp_path / form).write_bytes(exported)
        assert (await dataset(server, "import", form, str(tmp_path / form))).output == f"Added 9 items to {form}.\n"
        assert await items_of(server, form) == await items_of(server, "bad")
    cells = [cell for row in csv.reader(io.StringIO(exported.decode("utf-8-sig"))) for cell in row if cell]
    assert all(cell[0].isalpha() or cell[0] in "['" for cell in cells)


async def test_a_spreadsheet_imports_whole_or_not_at_all(server, dataset, tmp_path):
    file, text = tmp_path / "sheet.csv", "sep=;\r\nQuestion;Expected Output;Notes\r\nGrüße, ja?;42;x\r\n;;\r\n"
    file.write_bytes((text + ";7;\r\n").encode("utf-16"))
    refused = await dataset(server, "import", "bad", str(file))
    assert refused.exit_code == 2 and "line 5: `input` is missing" in refused.output
    assert (await server.request("GET", ITEMS)).status_code == 404
    file.write_bytes(text.encode("cp1252"))
    assert "ignored: notes" in (await dataset(server, "import", "bad", str(file))).output
    [item] = await items_of(server, "bad")
    assert item["input"] == [user("Grüße, ja?")] and item["expected"]["contains"] == ["42"]
