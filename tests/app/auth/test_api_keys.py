import json
import shutil

KEYS = "/v1/governance/keys"
BOT = {"subject": "bot", "roles": ["agent"]}


async def make(server, **fields):
    response = await server.post(KEYS, BOT | fields)
    assert response.status_code == 200, response.text
    return response.json()


def bearer(made):
    return {"Authorization": f"Bearer {made['key']}"}


async def status(server, made):
    return (await server.http.get("/v1/runs", headers=bearer(made))).status_code


async def test_a_key_works_as_a_token_until_it_is_revoked_and_is_stored_nowhere(server):
    made = await make(server, name="Invoices", agents=["clerk"])
    await server.restart()
    assert (await server.listed("keys"))[0]["last_used_at"] is None
    step = {"run_id": "r", "kind": "input", "content": f"Use {made['key']} now.", "agent": "clerk"}
    verdict = await server.http.post("/v1/gate", json=step, headers={"x-api-key": made["key"]})
    assert verdict.status_code == 200
    assert made["key"] not in verdict.text
    assert server.services.mask(f"Use {made['key']} now.").count(made["key"][4:]) == 0
    assert (await server.read("/v1/runs/r"))["owner"] == "bot"
    assert (await server.http.get(KEYS, headers=bearer(made))).status_code == 403
    assert await status(server, {"key": made["key"] + "x"}) == 401

    for _ in range(2):
        assert (await server.request("DELETE", f"{KEYS}/{made['id']}")).json()["status"] == "revoked"
    assert await status(server, made) == 401
    entries = [entry for entry in await server.audit() if entry["action"].startswith("key.")]
    assert sorted((entry["action"], entry["details"]["id"]) for entry in entries) == [
        ("key.create", made["id"]),
        ("key.revoke", made["id"]),
    ]
    assert made["key"] not in json.dumps([entries, await server.listed("keys")])
    assert made["key"].encode() not in server.stored_bytes()


async def test_the_last_use_moves_once_a_minute_and_a_key_can_expire(server):
    made, seen = await make(server, expires_in_s=600), []
    for server.clock.ahead in (0, 30, 90):
        assert await status(server, made) == 200
        seen.append((await server.listed("keys"))[0]["last_used_at"])
    assert seen[0] == seen[1] < seen[2]
    server.clock.ahead = 601
    assert await status(server, made) == 401
    assert (await server.listed("keys"))[0]["status"] == "expired"


async def test_revoking_tokens_covers_keys(server):
    by_key, by_id, by_subject = await make(server), await make(server), await make(server, subject="ann", team="hr")
    kept = await make(server)
    for named in ({"token": by_key["key"]}, {"jti": by_id["id"]}, {"subject": "ann"}):
        assert (await server.post("/v1/governance/tokens/revoke", named)).status_code == 200
    later = await make(server, subject="ann")
    assert [await status(server, each) for each in (by_key, by_id, by_subject, kept, later)] == [401] * 3 + [200] * 2


async def test_a_teams_admin_reaches_only_that_teams_keys(server):
    payments, both = server.of_team("payments"), server.of_team("payments", "hr")
    own, others, servers = await make(payments, roles=["admin"]), await make(server, team="hr"), await make(server)
    assert (own["team"], (await make(payments, team=None))["team"]) == ("payments", "payments")
    assert (await payments.post(KEYS, BOT | {"team": "hr"})).status_code == 403
    assert (await server.http.post(KEYS, json=BOT | {"team": "hr"}, headers=bearer(own))).status_code == 403
    assert {key["team"] for key in await payments.listed("keys")} == {"payments"}
    assert {key["team"] for key in await server.listed("keys")} == {"payments", "hr", None}
    assert others["id"] not in (await payments.request("GET", "/console/keys")).text
    assert others["id"] not in json.dumps(await payments.audit())
    for foreign in (others, servers):
        assert (await payments.request("DELETE", f"{KEYS}/{foreign['id']}")).status_code == 404
        assert await status(server, foreign) == 200

    assert (await both.post(KEYS, BOT)).status_code == 400
    assert (await both.post(KEYS, BOT | {"team": "legal"})).status_code == 403
    assert (await make(both, team="payments"))["team"] == "payments"
    assert (await both.request("DELETE", f"{KEYS}/{own['id']}")).status_code == 200


async def test_an_elevated_admin_makes_no_key(server):
    ann = {"role": "user", "subject": "ann"}
    asked = await server.post("/v1/governance/elevations", {"role": "admin", "reason": "On call."}, **ann)
    await server.post(f"/v1/governance/elevations/{asked.json()['id']}/approve")
    assert (await server.post(KEYS, BOT, **ann)).status_code == 403
    assert (await server.read(KEYS, **ann))["items"] == []


async def test_a_bad_request_for_a_key_names_the_field(server):
    for field, value in [("roles", []), ("roles", ["root"]), ("team", ""), ("team", "a,b"), ("expires_in_s", 0)]:
        refused = await server.post(KEYS, BOT | {field: value})
        assert (refused.status_code, field in refused.text) == (400, True)


async def test_a_revocation_holds_at_once_on_another_server(serve, postgres, tmp_path):
    url = postgres.new_database()
    one = await serve(database_url=url)
    (tmp_path / "other/data").mkdir(parents=True)
    for key in one.directory.path.glob("*.key"):
        shutil.copy(key, tmp_path / "other/data")
    other = await serve(folder=tmp_path / "other", database_url=url)
    made = await make(one, team="hr")
    assert await status(other, made) == 200
    await one.request("DELETE", f"{KEYS}/{made['id']}")
    assert await status(other, made) == 401
    [listed] = await other.listed("keys")
    assert (listed["status"], bool(listed["last_used_at"])) == ("revoked", True)
