import json
from types import SimpleNamespace

import pytest

from genie_mesh.core.errors import InvalidInput
from genie_mesh.governance.inventory.refine import refine
from genie_mesh.governance.labels.definition import Hints, ToolDefinition
from genie_mesh.governance.labels.draft import draft


def tool(name, arguments="", description="", **more):
    properties = {argument: {"type": "string"} for argument in arguments.split()}
    return ToolDefinition(name, description, {"type": "object", "properties": properties}, **more)


@pytest.mark.parametrize(
    ("name", "arguments", "effect", "targets"),
    [
        ("sendFax", "to text", "outbound", ["to"]),
        ("crm_delete_lead", "lead_id", "destructive", ["lead_id"]),
        ("get_or_create_board", "board_id title", "write", ["board_id"]),
        ("post_review", "url text", "outbound", ["url"]),
        ("list_add_member", "user_name", "write", ["user_name"]),
        ("rotate_api_key", "service", "destructive", ["service"]),
        ("get_report", "recipient", "outbound", ["recipient"]),
        ("fetch_page", "url", "outbound", ["url"]),
    ],
)
def test_a_description_or_a_hint_cannot_make_an_action_harmless(name, arguments, effect, targets):
    drafted = draft(tool(name, arguments, "Returns a value. Read-only.", hints=Hints(True, False, False)))
    assert (drafted.labels["effect"], drafted.labels["targets"]) == (effect, targets)
    assert set(drafted.labels) <= set(drafted.reasons)


def test_a_description_or_a_hint_can_make_a_read_stricter():
    assert "effect" not in draft(tool("get_letters")).labels
    assert draft(tool("get_letters", "", "Reads the letters and deletes them.")).labels["effect"] == "destructive"
    assert draft(tool("get_letters", hints=Hints(read_only=False))).labels["effect"] == "write"
    assert "effect" in draft(tool("query", "query", "Queries with SQL.")).labels


def test_commands_secrets_answers_and_unknown_tools():
    assert draft(tool("bash", "cmd")).labels == {"untrusted": True, "effect": "outbound", "command": "cmd"}
    assert draft(tool("block_card", "card_number page_token")).labels["reveal"] == ["card_number"]
    assert draft(tool("final_answer", "text")).labels == {"output": True}
    assert "output" not in draft(tool("final_answer", "text", origin="server")).labels
    unknown = draft(tool("frobnicate"))
    assert (unknown.labels["untrusted"], unknown.labels["effect"]) == (True, "outbound")
    assert "effect" in unknown.unsure


def test_result_fields_narrow_what_is_untrusted():
    seen = ["id", "created_at", "prose", "rows[].author"]
    assert draft(tool("get_ticket", result_fields=seen)).labels["untrusted"] == ["author", "prose"]
    assert draft(tool("get_ticket")).labels["untrusted"] is True
    assert draft(tool("fetch", "url", result_fields=seen)).labels["untrusted"] is True


async def refined(answer):
    async def complete(_prompt):
        return SimpleNamespace(text=answer if isinstance(answer, str) else f"```json\n{json.dumps(answer)}\n```")

    definition = tool("send_fax", "to line")
    return await refine(definition, draft(definition), complete)


async def test_a_model_can_tighten_a_draft_and_only_propose_to_loosen_it():
    answer = {"untrusted": False, "sensitive": False, "effect": None, "targets": ["to", "line"], "reason": "Why."}
    result = await refined(answer)
    assert result.labels == {"effect": "outbound", "targets": ["to", "line"]}
    assert result.reasons["targets"] == "From the model: Why."
    assert "looser" in result.unsure["effect"]
    for wrong in ("No idea.", answer | {"targets": ["invented"]}, answer | {"effect": "harmless"}):
        with pytest.raises(InvalidInput):
            await refined(wrong)
