"""A start that would do damage is refused, and no file changes."""

import shutil

import pytest

from genie_mesh.core.errors import InvalidInput
from genie_mesh.governance.audit.key_files import AuditFiles
from support.installation import hashes
from support.postgres import sql
from support.server import Server

pytestmark = pytest.mark.sqlite_only


def another_audit_key(data):
    AuditFiles(data).prepare_key()
    AuditFiles(data).promote_key()


def remove(*patterns):
    return lambda data: [path.unlink() for pattern in patterns for path in data.glob(pattern)]


def older_schema_without_a_key(data):
    sql(data / "genie.db", "UPDATE alembic_version SET version_num = '0001'")
    (data / "audit.key").unlink()


DAMAGE = [
    (remove("audit.key"), "audit.key is missing"),
    (remove("audit.*"), "audit.key is missing"),
    (another_audit_key, "not the one that signs"),
    (lambda data: shutil.copy(data.parent / "retired.key", data / "audit.key"), "not the one that signs"),
    (lambda data: (data / "audit.key").write_text(""), "audit.key is damaged"),
    (remove("secret.key"), "secret.key is missing"),
    (remove("secret.key", "audit.head"), "secret.key is missing"),
    (lambda data: (data / "secret.key").write_text("x" * 64), "secret key is not the one"),
    (remove("genie.db*"), "missing or empty"),
    (lambda data: (remove("genie.db*")(data), (data / "genie.db").touch()), "missing or empty"),
    (lambda data: sql(data / "genie.db", "UPDATE alembic_version SET version_num = '9999'"), "newer than this release"),
    (older_schema_without_a_key, "audit.key is missing"),
    (lambda data: (data / "restore-unfinished").touch(), "has not finished"),
]


@pytest.mark.parametrize("ending", ["stopped", "crashed"])
async def test_a_damaged_directory_stops_the_start_and_stays_as_it_is(server, tmp_path, ending):
    retired = (tmp_path / "data/audit.key").read_bytes()
    await server.post("/v1/governance/audit/rotate-key")
    if ending == "stopped":
        await server.stop()
    # A copy of an idle server's files is what a crash leaves: commits that are only in the write-ahead log.
    shutil.copytree(tmp_path / "data", tmp_path / "left", ignore=shutil.ignore_patterns("audit.head.*", "*.lock"))
    assert (tmp_path / "left/genie.db-wal").exists() == (ending == "crashed")
    for number, (damage, message) in enumerate(DAMAGE):
        data = shutil.copytree(tmp_path / "left", tmp_path / f"{number}/data")
        (data.parent / "retired.key").write_bytes(retired)
        damage(data)
        before, damaged = hashes(data), Server(data.parent)
        with pytest.raises(InvalidInput, match=message):
            await damaged.start()
        await damaged.stop()
        assert hashes(data) == before, message


async def test_the_log_verifies_once_the_key_is_back_and_no_command_makes_another(server, genie, tmp_path):
    await server.call("clock")
    await server.stop()
    for name in ("audit.key", "secret.key"):
        (tmp_path / "data" / name).rename(tmp_path / name)
    before = hashes(tmp_path / "data")
    for command in (["token", "--sub", "a", "--role", "admin"], ["backup", "saved"], ["compact"]):
        result = genie(*command, "--data-dir", "data")
        assert (result.exit_code, "secret.key is missing" in result.stderr) == (2, True)
    assert hashes(tmp_path / "data") == before
    for name in ("audit.key", "secret.key"):
        (tmp_path / name).rename(tmp_path / "data" / name)
    await server.start()
    assert (await server.post("/v1/governance/audit/verify")).json()["ok"]
