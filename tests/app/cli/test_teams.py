"""Commands and clients that work in one team."""

import asyncio
import json

import pytest

from genie_mesh.agents.client import AsyncClient

NO_WIRES = {"name": "no_wires", "when": 'tool == "wire"', "action": "deny"}
CONFIG = {"capture": "full", "teams": {"payments": {"rules": [NO_WIRES]}, "hr": {}}}


@pytest.fixture
async def server(serve):
    return await serve(CONFIG)


@pytest.fixture
def run(server, genie):
    return lambda *arguments, **more: asyncio.to_thread(genie, *arguments, "--data-dir", server.directory.path, **more)


async def test_a_token_gets_its_teams_and_a_warning_for_an_unknown_one(server, run):
    made = await run("token", "--sub", "ann", "--role", "agent", "--team", "hr", "--team", "paymnets")
    assert (await server.services.authenticator.caller(made.stdout.strip())).teams == {"hr", "paymnets"}
    assert made.stderr == "The config has no team paymnets. Its teams are payments, hr.\n"
    assert (await run("token", "--sub", "ann", "--role", "agent", "--team", "a,b")).exit_code == 2


async def test_keys_are_made_listed_and_revoked_in_a_team(server, run):
    key = (await run("key", "create", "--sub", "bot", "--role", "agent", "--team", "hr", "--ttl", "9d")).stdout.strip()
    assert (await server.services.authenticator.caller(key)).teams == {"hr"}
    both = ("--token", server.token(teams=["hr", "payments"]))
    assert (await run("key", "list", *both, env={"GENIE_TEAM": "payments"})).stdout == "No keys match.\n"
    key_id, *cells = (await run("key", "list", *both)).stdout.splitlines()[1].split()
    assert cells[:4] == ["active", "bot", "agent", "hr"]
    assert (await run("key", "revoke", key)).exit_code == 2
    assert (await run("key", "revoke", key_id, "--team", "payments")).exit_code == 1
    assert (await run("key", "revoke", key_id)).stdout == "Revoked.\n"


async def test_the_database_commands_keep_two_runs_of_one_id_apart(server, run, tmp_path):
    for team in ("payments", "hr"):
        await server.of_team(team).gate("input", content="Wire it.", subject=f"{team}-bot")
        await server.of_team(team).call("wire", subject=f"{team}-bot")
    await server.services.journal.durable()
    assert [line.split()[-1] for line in (await run("history")).stdout.splitlines()] == ["team", "hr", "payments"]
    assert "payments" not in (await run("history", "--team", "hr")).stdout
    for command in (["blame", "run-1"], ["audit", "list", "--run", "run-1"]):
        mixed, one = await run(*command), await run(*command, "--team", "hr")
        assert (mixed.exit_code, "several teams: hr, payments" in mixed.stderr) == (2, True)
        assert ("hr-bot" in one.stdout, "payments" in one.stdout) == (True, False)

    assert "0 of 4 verdicts differ, in 2 runs" in (await run("policy", "backtest")).stdout
    server.write_config(CONFIG | {"teams": {"payments": {}, "hr": {"rules": [NO_WIRES]}}})
    changes = json.loads((await run("policy", "backtest", "--json")).stdout)["differences"]
    assert [(step["team"], step["decision"]) for step in changes] == [("hr", "deny"), ("payments", "allow")]
    assert "1 of 2 verdicts differ, in 1 runs" in (await run("policy", "backtest", "--team", "hr")).stdout

    (tmp_path / "flows.yaml").write_text("flows: [{prompt: Wire it., steps: [{tool: wire, expect: deny}]}]")
    codes = [(await run("policy", "test", "flows.yaml", "--team", team)).exit_code for team in ("hr", "payments")]
    assert codes == [0, 1]


async def test_the_client_and_the_hook_name_their_team(server, genie):
    token = server.token("agent", teams=["hr", "payments"])
    async with AsyncClient(server.url, token, team="payments") as client:
        with client.run():
            await client.input("Hello.")
    event = {"session_id": "s", "cwd": "/srv/app", "hook_event_name": "UserPromptSubmit", "prompt": "Hello."}
    env = {"GENIE_URL": server.url, "GENIE_TOKEN": token, "GENIE_TEAM": "hr"}
    done = await asyncio.to_thread(genie, "hook", "claude-code", input=json.dumps(event), env=env)
    assert done.exit_code == 0, done.output
    runs = (await server.read("/v1/runs"))["items"]
    assert {(each["door"], each["team"]) for each in runs} == {("gate", "payments"), ("hook", "hr")}
