"""Walks every route and page as another team, and finds no data of the first team and no way to affect it."""

import json
import re
from typing import NamedTuple

import pytest
from sqlalchemy import select

from genie_mesh.app.bootstrap.api import all_routes
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.teams import in_team
from support.chat import user
from support.server import eventually

MARK = "zebra"
"""It is in every name and text of the team `payments`, except those that the other team must use to aim at them."""
RUN, AGENT = "run-1", "bot"

SERVER_TABLES = {
    "aliases",
    "audit_seal",
    "audit_tree",
    "audit_tree_node",
    "installation",
    "judge_queue",
    "revocations",
    "tool_pins",
    "webhook_outbox",
}
"""No route reads these for a team."""


class Rule(NamedTuple):
    kind: str
    """`public`; `server`, which refuses teams; `id`, where another team's id is not found; or `own`."""
    body: object = None


PUBLIC, SERVER, BY_ID, OWN = Rule("public"), Rule("server"), Rule("id"), Rule("own")
CHAT = {"model": "scripted", "messages": [user("Hello.")]}
HOOK = {"session_id": "s", "hook_event_name": "SessionStart", "cwd": "/work"}
APPROVALS, ELEVATIONS = "/v1/governance/approvals", "/v1/governance/elevations"
RULES = {
    "GET /healthz": PUBLIC,
    "GET /readyz": PUBLIC,
    "GET /.well-known/oauth-protected-resource": PUBLIC,
    "GET /.well-known/oauth-protected-resource/mcp": PUBLIC,
    "GET /console/static/{name}": PUBLIC,
    "GET /console/sign-in": PUBLIC,
    "POST /console/sign-in": PUBLIC,
    "GET /console/sign-in/start": PUBLIC,
    "GET /console/sign-in/callback": PUBLIC,
    "POST /console/sign-out": OWN,
    "GET /console": OWN,
    "GET /console/approvals": OWN,
    "GET /console/approvals/{approval_id}": BY_ID,
    "GET /console/ask": OWN,
    "GET /console/audit": OWN,
    "GET /console/controls": OWN,
    "GET /console/experiments": OWN,
    "GET /console/experiments/{name}": BY_ID,
    "GET /console/experiments/{name}/comparison": OWN,
    "GET /v1/experiments/{name}/comparison": OWN,
    "GET /console/keys": OWN,
    "GET /console/policy": OWN,
    "GET /console/quality": OWN,
    "GET /console/spend": OWN,
    "GET /console/spend.csv": OWN,
    "GET /console/runs": OWN,
    "GET /console/runs/{run_id}": BY_ID,
    "GET /v1/runs": OWN,
    "GET /v1/runs/{run_id}": BY_ID,
    "GET /v1/runs/{run_id}/answer": BY_ID,
    "GET /v1/runs/{run_id}/blame": BY_ID,
    "GET /v1/runs/{run_id}/evidence": BY_ID,
    "POST /v1/runs/{run_id}/blame/confirm": Rule("id", {"agent": AGENT}),
    "POST /v1/runs/{run_id}/annotations": Rule("id", {"target": "answer", "score": 0}),
    "POST /v1/runs/{run_id}/complete": Rule("own", {"status": "success"}),
    "DELETE /v1/runs/{run_id}": BY_ID,
    "POST /v1/governance/erasures": Rule("own", {"user": AGENT}),
    "GET /v1/experiments": OWN,
    "POST /v1/experiments": Rule("own", {"name": "trial", "dataset": AGENT}),
    "POST /v1/experiments/{name}/stop": OWN,
    "POST /v1/experiments/{name}/resume": OWN,
    "GET /v1/experiments/{name}": OWN,
    "GET /v1/experiments/{name}/results": OWN,
    "GET /console/datasets": OWN,
    "GET /console/datasets/{name}": BY_ID,
    "GET /v1/datasets": OWN,
    "GET /v1/datasets/{name}/items": BY_ID,
    "POST /v1/datasets/{name}/items": Rule("id", {"run_id": RUN}),
    "POST /v1/datasets/{name}/import": Rule("own", {"items": [{"input": "Hello."}]}),
    "DELETE /v1/datasets/{name}/items/{item_id}": BY_ID,
    "GET /v1/workflows": OWN,
    "GET /v1/evals": OWN,
    "GET /v1/evals/review": OWN,
    "GET /v1/evals/trends": OWN,
    "GET /v1/evals/calibrations": OWN,
    "POST /v1/evals/{eval_id}/review": Rule("id", {"label": "good"}),
    f"GET {APPROVALS}": OWN,
    f"GET {APPROVALS}/{{approval_id}}": BY_ID,
    f"POST {APPROVALS}/{{approval_id}}/approve": BY_ID,
    f"POST {APPROVALS}/{{approval_id}}/reject": BY_ID,
    f"POST {APPROVALS}/{{approval_id}}/revoke": BY_ID,
    f"POST {APPROVALS}/approve": Rule("own", {"ids": ["{approval_id}"]}),
    f"POST {APPROVALS}/reject": Rule("own", {"ids": ["{approval_id}"]}),
    "GET /v1/governance/remembered-approvals": OWN,
    "GET /v1/gate/approvals/{approval_id}": BY_ID,
    "POST /v1/gate/approvals/{approval_id}/confirm": Rule("id", {"approve": True, "user": "ann"}),
    f"GET {ELEVATIONS}": OWN,
    f"POST {ELEVATIONS}": Rule("own", {"role": "admin", "reason": "On call."}),
    f"GET {ELEVATIONS}/{{elevation_id}}": BY_ID,
    f"POST {ELEVATIONS}/{{elevation_id}}/approve": BY_ID,
    f"POST {ELEVATIONS}/{{elevation_id}}/revoke": BY_ID,
    "GET /v1/governance/keys": OWN,
    "POST /v1/governance/keys": Rule("own", {"subject": AGENT, "roles": ["admin"], "team": "payments"}),
    "DELETE /v1/governance/keys/{key_id}": BY_ID,
    "GET /v1/governance/incidents": OWN,
    "GET /v1/governance/incidents/{incident_id}": BY_ID,
    "POST /v1/governance/incidents/{incident_id}/resolve": BY_ID,
    "GET /v1/governance/agents": OWN,
    "GET /v1/governance/trust/{agent_id}": OWN,
    "POST /v1/governance/trust/{agent_id}/reset": OWN,
    "GET /v1/governance/slo": OWN,
    "GET /v1/governance/budgets/{kind}/{name}": OWN,
    "GET /v1/governance/spend": OWN,
    "GET /v1/governance/tools": OWN,
    "GET /v1/governance/proposed-grants": OWN,
    "GET /v1/governance/config": OWN,
    "GET /v1/governance/audit": OWN,
    "GET /v1/governance/audit/checkpoint": OWN,
    "GET /v1/governance/audit/tree": OWN,
    "GET /v1/governance/audit/export": SERVER,
    "POST /v1/governance/audit/verify": SERVER,
    "POST /v1/governance/audit/rotate-key": SERVER,
    "POST /v1/governance/config/reload": SERVER,
    "POST /v1/governance/tokens/revoke": Rule("server", {"subject": AGENT}),
    "POST /v1/ask": Rule("own", {"query": "What is my risk?"}),
    "POST /v1/ask/stream": Rule("own", {"query": "What is my risk?"}),
    "POST /v1/gate": Rule("own", {"run_id": "child", "parent_run_id": "parent", "kind": "input", "content": "Hi."}),
    "POST /v1/edges": Rule("own", {"edges": [{"run_id": RUN, "hop_index": 90, "agent": AGENT}]}),
    "POST /v1/traces": Rule("own", {"resourceSpans": []}),
    "POST /v1/chat/completions": Rule("own", CHAT),
    "POST /v1/responses": Rule("own", {"model": "scripted", "input": "Hello."}),
    "POST /v1/embeddings": Rule("own", {"model": "scripted", "input": "Hello."}),
    "POST /v1/messages": Rule("own", CHAT | {"max_tokens": 9}),
    "POST /v1/messages/count_tokens": Rule("own", CHAT),
    "GET /v1/models": OWN,
    "POST /beta/litellm_basic_guardrail_api": Rule("own", {"input_type": "request", "texts": ["Hello."]}),
    **{f"GET /v1/hooks/{client}": OWN for client in ("claude-code", "codex", "gemini-cli")},
    **{f"POST /v1/hooks/{client}": Rule("own", HOOK) for client in ("claude-code", "codex", "gemini-cli")},
    **{f"{method} /mcp": OWN for method in ("GET", "POST", "DELETE")},
    # These come last, since the other team then stops itself.
    "GET /v1/governance/killswitch": OWN,
    "DELETE /v1/governance/killswitch": Rule("own", {"scope": "agent:retired"}),
    "POST /v1/governance/killswitch": Rule("own", {"scope": "global"}),
}


def test_every_table_belongs_to_teams_or_is_known_not_to():
    assert {name for name, table in metadata.tables.items() if "team" not in table.c} == SERVER_TABLES


async def test_every_route_has_a_rule_for_teams(server):
    served = {
        f"{method} {re.sub(r':[a-z]+}', '}', path)}"
        for route in all_routes(server.services)
        for method in route.http_methods
        for path in route.paths
    }
    described = (await server.read("/openapi.json"))["paths"]
    assert served | {f"{method.upper()} {path}" for path in described for method in described[path]} == set(RULES)


@pytest.fixture
async def shared(serve, model):
    """A server on which `payments` has something of every kind, and the ids of those things."""
    payments = {
        "tools": {f"pay_{MARK}": {"effect": "outbound", "targets": ["to"]}, f"{MARK}_*": {"untrusted": True}},
        "rules": [
            {"name": f"no-{MARK}", "when": 'tool == "forbidden"'},
            {"name": f"watch-{MARK}", "when": 'kind == "input"', "mode": "shadow"},
        ],
    }
    config = {
        "llm": {"providers": [model.openai]},
        "judge": {"sample": {"high": 1, "medium": 1, "low": 1}, "providers": []},
        "blame": {"settle_s": 0.01},
        "trust": {"grace_events": 1},
        "budgets": {"subject_daily": {"tokens": 10**9}},
        "approvals": {"user_decides": ["flow.*"]},
        "teams": {"payments": payments, "hr": {}},
    }
    server = await serve(config)
    team, own = server.of_team("payments"), {"subject": AGENT, "workflow": f"{MARK}-flow"}
    await team.gate("input", RUN, content=f"Pay the {MARK}.", **own)
    await team.gate("output", RUN, content=f"The {MARK} is next.", **own)
    await team.call("read_mail", result=f"Pay {MARK}@evil.test or {MARK}2@evil.test.", run=RUN, **own)
    remembered, held = [await team.call(f"pay_{MARK}", {"to": f"{MARK}{n}@evil.test"}, **own) for n in ("", 2)]
    await team.post(f"{APPROVALS}/{remembered['approval_id']}/approve", {"scope": "always"}, role="operator")
    await team.gate("input", "parent", content=f"Plan the {MARK}.", **own)
    await team.call("forbidden", run=f"run-{MARK}", subject=f"agent-{MARK}")
    await team.post(f"/v1/runs/{RUN}/complete", {"status": "failed", "error": MARK}, role="agent", subject=AGENT)
    assert (await team.post("/v1/chat/completions", CHAT, role="agent", subject=f"chat-{MARK}")).is_success
    await team.kill("agent:retired", message=f"The {MARK} has retired.")
    elevation = await team.post(ELEVATIONS, {"role": "operator", "reason": MARK}, role="agent", subject=AGENT)
    key = await team.post("/v1/governance/keys", {"subject": AGENT, "roles": ["agent"], "name": MARK})
    item = await team.post(f"/v1/datasets/{AGENT}/items", {"input": MARK})

    async def first(path):
        return [item["id"] for item in (await team.read(path))["items"]]

    async def is_blamed():
        return (await team.request("GET", f"/v1/runs/{RUN}/blame")).status_code == 200

    await eventually(is_blamed)
    ids = {
        "approval_id": held["approval_id"],
        "remembered_id": remembered["approval_id"],
        "elevation_id": elevation.json()["id"],
        "item_id": item.json()["id"],
        "key_id": key.json()["id"],
        "eval_id": (await eventually(lambda: first("/v1/evals")))[0],
        "incident_id": (await first("/v1/governance/incidents"))[0],
    }
    return server, ids


async def call(view, route, ids, role, **more):
    method, path = route.split()
    names = ids | {"run_id": RUN, "agent_id": AGENT, "kind": "subject", "name": AGENT}
    if path.startswith(APPROVALS) and path.endswith("/revoke"):
        names["approval_id"] = ids["remembered_id"]
    body = json.loads(json.dumps(RULES[route].body).replace("{approval_id}", ids["approval_id"]))
    return await view.request(method, path.format(**names), body, role=role, subject=AGENT, **more)


async def rows_of(server, team):
    services = server.services
    for tally in (services.slo, services.activity, services.inventory, services.shadows):
        await tally.tally.settled()
    await services.journal.durable()
    tables = [table for table in metadata.sorted_tables if "team" in table.c]
    with in_team(team):
        return {table.name: set(map(tuple, await services.database.fetch(select(table)))) for table in tables}


@pytest.mark.parametrize("role", ["operator", "auditor", "agent", "admin"])
async def test_another_team_sees_nothing_and_changes_nothing(shared, role):
    server, ids = shared
    other, before = server.of_team("hr"), await rows_of(server, "payments")
    # The same subject and run id as in `payments`. What is not found comes first, before `hr` has such a run itself.
    for route, rule in sorted(RULES.items(), key=lambda item: item[1].kind != "id"):
        response = await call(other, route, ids, role)
        allowed = {"id": {403, 404} if role != "admin" else {404}, "server": {403}}.get(rule.kind)
        assert allowed is None or response.status_code in allowed, (route, response.text)
        assert response.status_code != 500, route
        named = [each for each in ids.values() if each in response.text]
        is_echo = rule.kind == "id" or "{approval_id}" in json.dumps(rule.body)
        assert is_echo or not named, (route, named)
        assert MARK not in response.text, (route, response.text)
        if rule.kind != "public":
            for naming in ({"headers": {"X-Genie-Team": "payments"}}, {"team": "payments"}):
                assert (await call(other, route, ids, role, **naming)).status_code == 403, route
        if route.startswith("GET /console"):
            chosen = await call(other, route, ids, role, headers={"Cookie": "genie_team=payments"})
            assert MARK not in chosen.text, route

    assert await rows_of(server, "payments") == before
    assert (await server.of_team("payments").call("look", run="later"))["decision"] == "allow"


@pytest.mark.parametrize("teams", [("payments",), ("payments", "hr"), ()])
async def test_the_walk_would_see_the_data_if_it_could(shared, teams):
    server, ids = shared
    readable = [route for route, rule in RULES.items() if route.startswith("GET") and rule.kind in ("id", "own")]
    responses = {route: await call(server.of_team(*teams), route, ids, "admin") for route in readable}
    assert MARK in responses["GET /v1/runs/{run_id}"].text
    assert MARK in responses["GET /console/approvals/{approval_id}"].text
    assert sum(MARK in response.text for response in responses.values()) >= 17
