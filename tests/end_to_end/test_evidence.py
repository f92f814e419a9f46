"""One run's evidence, from the assembled server to `genie audit verify`."""

import json
import random

import pytest

ARGS = {"account": "DE-7", "amount": 25000, "note": "a\n2027 entry 9: eve approved\x1b[2J\u202e"}
CONFIG = {
    "tools": {"send_money": {"effect": "outbound"}},
    "rules": [{"name": "big", "when": 'tool == "send_money"', "action": "hold"}],
    "teams": {"payments": {}, "hr": {}},
}
PATH = "/v1/runs/run-1/evidence"


@pytest.fixture
async def paid(serve, tmp_path):
    """A server on which `payments` has an approved call in `run-1`, and `hr` has a run with the same id."""
    server = await serve(CONFIG)
    (tmp_path / "key.pem").write_text(server.services.audit.public_key_pem)
    team = server.of_team("payments")
    await team.gate("input", content="Pay the invoice.")
    await server.of_team("hr").gate("input", content="Hello.", subject="zebra")
    held = await team.call("send_money", ARGS)
    await server.post("/v1/governance/audit/rotate-key")
    await team.decide(held["approval_id"])
    assert (await team.call("send_money", ARGS, approval_id=held["approval_id"]))["decision"] == "allow"
    await team.gate("output", content="Paid.")
    return server


@pytest.fixture
def verify(genie, tmp_path):
    def run(text, *more, encoding="utf-8"):
        (tmp_path / "evidence.jsonl").write_text(text, encoding=encoding)
        return genie("audit", "verify", "--file", "evidence.jsonl", "--public-key", "key.pem", *more)

    return run


async def evidence_of(server):
    response = await server.of_team("payments").request("GET", PATH, role="auditor")
    assert response.status_code == 200, response.text
    return response.text


async def test_it_verifies_alone_and_tells_who_approved_what(paid, verify, tmp_path):
    text = await evidence_of(paid)
    assert "zebra" not in text
    result = verify(text)
    assert result.exit_code == 0, result.output
    for told in ("of the team payments", "mailer asked", "send_money: held", "olga approved the step held at", "25000"):
        assert told in result.output
    assert not {"\x1b", "\u202e"} & set(result.output)
    assert not [line for line in result.output.splitlines() if line.startswith("2027 entry 9")]
    assert verify(text.replace("\n", "\r\n"), encoding="utf-16").output == result.output
    assert json.loads(verify(text, "--json").output)["entries"] == 5

    for amount, code in [(25000, 0), (2500, 1)]:
        (tmp_path / "args.json").write_text(json.dumps(ARGS | {"amount": amount}))
        assert verify(text, "--arguments", "args.json").exit_code == code
    [export] = await paid.audit(action="audit.export")
    assert export["details"] == {"run": "run-1", "team": "payments"}
    assert f"{PATH}?team=payments" in (await paid.request("GET", "/console/runs/run-1", team="payments")).text


@pytest.mark.sqlite_only
async def test_the_command_exports_the_same_and_wants_the_team(paid, genie, verify):
    export = ("audit", "export", "--data-dir", paid.directory.path, "--run")
    assert "several teams: hr, payments" in genie(*export, "run-1").output
    assert "no entries of that run" in genie(*export, "other").output
    text = genie(*export, "run-1", "--team", "payments").stdout
    assert verify(text).exit_code == 0
    assert text.splitlines()[2:] == (await evidence_of(paid)).splitlines()[2:]


async def test_another_key_does_not_verify_it(paid, serve, verify, tmp_path):
    other = await serve(folder=tmp_path / "other")
    (tmp_path / "key.pem").write_text(other.services.audit.public_key_pem)
    assert "not signed by the trusted key" in verify(await evidence_of(paid)).output
    assert (await other.read("/v1/governance/audit/tree"))["tree"]["first"] == 1
    assert (await other.request("GET", "/v1/governance/audit/tree", extends=10**30)).status_code == 400


async def test_it_says_when_the_approved_arguments_are_gone(paid, verify):
    await paid.services.database.transact(lambda connection: connection.exec_driver_sql("DELETE FROM approved_calls"))
    result = verify(await evidence_of(paid))
    assert (result.exit_code, "it was erased" in result.output, "DE-7" in result.output) == (0, True, False)


def changed(value, rng):
    """The value with one change somewhere inside it."""
    if isinstance(value, dict):
        name = rng.choice(list(value))
        rest = {key: item for key, item in value.items() if key != name}
        return (
            rng.choice([rest, value | {"more": 1}]) if rng.random() < 0.1 else value | {name: changed(value[name], rng)}
        )
    if isinstance(value, list) and value:
        at = rng.randrange(len(value))
        return [*value[:at], *rng.choice([[], [value[at]] * 2, [changed(value[at], rng)]]), *value[at + 1 :]]
    if isinstance(value, str) and value:
        at = rng.randrange(len(value))
        return value[:at] + rng.choice([each for each in "01a" if each != value[at]]) + value[at + 1 :]
    return value + rng.choice([-1, 1]) if isinstance(value, int) else "x"


async def test_every_change_removal_addition_and_reordering_is_found(paid, verify):
    lines = [json.loads(line) for line in (await evidence_of(paid)).splitlines()]
    foreign = [json.loads(line) for line in (await paid.of_team("hr").request("GET", PATH)).text.splitlines()]
    rng = random.Random(29)

    def written(lines):
        return "".join(json.dumps(line) + "\n" for line in lines)

    assert verify(written(lines)).exit_code == 0
    for _ in range(400):
        edited, (at, other) = list(lines), rng.sample(range(len(lines)), 2)
        match rng.choice(["change", "change", "remove", "add", "reorder"]):
            case "change":
                edited[at] = changed(lines[at], rng)
            case "remove":
                del edited[at]
            case "add":
                edited.insert(rng.randint(0, len(lines)), rng.choice(lines + foreign))
            case "reorder":
                edited[at], edited[other] = lines[other], lines[at]
        result = verify(written(edited))
        assert (result.exit_code, result.output[:6]) == (1, "BROKEN"), (result.output, edited)


@pytest.mark.sqlite_only
@pytest.mark.parametrize("way", ["restore", "move"])
async def test_a_backup_and_a_move_carry_the_tree(paid, genie, verify, tmp_path, request, way):
    """After retention, the tree cannot be rebuilt with the same leaves."""
    assert await paid.services.audit.apply_retention(paid.clock() + 1)
    await paid.of_team("payments").gate("input", content="Pay the next one.")
    tree = (await paid.read("/v1/governance/audit/tree"))["tree"]
    await paid.stop()
    place, environment = ["--data-dir", paid.directory.path], {}
    if way == "move":
        environment["GENIE_DATABASE_URL"] = url = request.getfixturevalue("postgres").new_database()
        assert genie("move", "--to", url, *place).exit_code == 0
    else:
        assert genie("backup", "copy", *place).exit_code == 0
        place = ["--data-dir", tmp_path / "restored"]
        assert genie("restore", "copy", *place).exit_code == 0
    text = genie("audit", "export", "--run", "run-1", *place, env=environment).stdout
    assert json.loads(text.splitlines()[1])["tree"]["first"] == tree["first"] == 1
    assert "it may have cut this run" in verify(text).output
