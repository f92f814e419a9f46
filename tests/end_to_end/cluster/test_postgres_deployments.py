"""PostgreSQL as it is deployed: behind PgBouncer, with stricter defaults, on several hosts, and backed up."""

import asyncio
import os
import shutil

import pytest

from genie_mesh.core.errors import InvalidInput, Unavailable
from genie_mesh.core.storage.connecting import open_database, postgres_url
from genie_mesh.core.storage.installation import installation
from support.installation import hashes, under_load
from support.pgbouncer import pgbouncer
from support.postgres import Postgres, sql
from support.server import eventually

VERIFY = "/v1/governance/audit/verify"


@pytest.fixture(scope="module")
def pooled(postgres):
    """Turns a database's URL into the one through PgBouncer."""
    with pgbouncer(postgres.port) as port:
        yield lambda url: url.replace(f":{postgres.port}/", f":{port}/")


def set_default(url, setting):
    sql(postgres_url(url), f"ALTER DATABASE {postgres_url(url).database} SET {setting}")


@pytest.mark.parametrize(
    ("through_pooler", "isolation"),
    [(True, "read committed"), (True, "serializable"), (False, "repeatable read")],
)
async def test_two_servers_write_one_chain(serve, postgres, pooled, tmp_path, caplog, through_pooler, isolation):
    url = postgres.new_database()
    set_default(url, f"default_transaction_isolation = '{isolation}'")
    url = pooled(url) if through_pooler else url
    one = await serve(folder=tmp_path / "one", database_url=url)
    shutil.copytree(one.directory.path, tmp_path / "two/data", ignore=shutil.ignore_patterns("audit.head*"))
    two = await serve(folder=tmp_path / "two", database_url=url)
    await asyncio.gather(*(server.call("clock", run=f"run-{n}") for server in (one, two) for n in range(20)))
    assert len(await one.audit(action="tool_call")) == 40
    assert [(await server.post(VERIFY)).json()["ok"] for server in (one, two)] == [True, True]
    await one.kill("capability:tool.clock")
    await eventually(two.services.switches.active)
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


async def test_locks_exclude_behind_a_pooler_and_end_with_their_server(postgres, pooled):
    url = postgres.new_database()
    set_default(url, "idle_in_transaction_session_timeout = '50ms'")
    one, two = (open_database(postgres_url(pooled(url))) for _ in range(2))
    inside = []

    async def hold(database):
        for _ in range(10):
            async with database.lock("run"):
                inside.append(database)
                await asyncio.sleep(0.01)
                assert inside == [database]
                inside.clear()

    try:
        assert [await database.leads() for database in (one, two) * 3] == [True, False] * 3
        await asyncio.gather(hold(one), hold(two))
        assert not await one.alone()
        idle = "SELECT backend_xmin, backend_xid FROM pg_stat_activity WHERE state = 'idle in transaction'"
        assert sql(postgres_url(url), f"{idle} AND datname = current_database()") == [(None, None)] * 2
        await one.close()
        await eventually(two.leads)
        await eventually(two.alone)
    finally:
        await one.close()
        await two.close()


async def test_commits_are_synchronous_whatever_the_default(postgres, pooled):
    url = postgres.new_database()
    set_default(url, "synchronous_commit = off")
    database = open_database(postgres_url(pooled(url)))
    try:
        assert await database.transact(lambda each: each.exec_driver_sql("SHOW synchronous_commit").scalar()) == "on"
    finally:
        await database.close()


async def test_of_several_hosts_the_writable_one_is_used(serve, postgres, genie):
    url = postgres.new_database()
    name = postgres_url(url).database
    with Postgres() as other:
        read_only = f"postgresql://genie@127.0.0.1:{other.port}"
        sql(postgres_url(f"{read_only}/postgres"), f"CREATE DATABASE {name}")
        set_default(f"{read_only}/{name}", "default_transaction_read_only = on")
        url = url.replace("@", f"@127.0.0.1:{other.port},")
        server = await serve(database_url=url)
        assert (await server.call("clock"))["decision"] == "allow"
    await server.restart()
    assert len(await server.audit(action="tool_call")) == 1
    made = genie("backup", "saved", "--data-dir", "data", env={"GENIE_DATABASE_URL": url})
    assert made.exit_code == 0, made.output


async def test_a_key_too_long_for_an_index_fails_only_its_author(serve, postgres):
    server = await serve(database_url=postgres.new_database())
    server.services.journal.put(installation, {"name": os.urandom(8000).hex(), "value": "1"})
    with pytest.raises(Unavailable, match="refused a row"):
        await server.services.journal.durable()
    assert (await server.call("clock"))["decision"] == "allow"


async def test_a_backup_under_load_restores_into_an_empty_database(serve, postgres, pooled, genie, tmp_path):
    async def run(url, *arguments):
        return await asyncio.to_thread(genie, *arguments, env={"GENIE_DATABASE_URL": url})

    old, new = postgres.new_database(), postgres.new_database()
    server = await serve(database_url=pooled(old))
    await server.kill("capability:tool.pay")
    assert "names a pooler" in (await run(pooled(old), "backup", "saved", "--data-dir", "data")).stderr
    async with under_load(server) as acknowledged:
        before = set(acknowledged)
        made = await run(old, "backup", "saved", "--data-dir", "data")
    assert made.exit_code == 0, made.output
    restore = ("restore", "saved", "--data-dir", "new/data")
    assert "Set GENIE_DATABASE_URL" in (await run(None, *restore)).stderr
    assert "is not empty" in (await run(old, *restore)).stderr
    restored = await run(new, *restore)
    assert restored.exit_code == 0, restored.output
    again = await serve(folder=tmp_path / "new", database_url=new)
    assert before <= {entry["run_id"] for entry in await again.audit()}
    assert (await again.call("pay"))["rule"] == "killswitch"
    assert (await again.post(VERIFY)).json()["ok"]
    assert len(await again.audit(action="audit.restore")) == 1


async def test_no_key_is_made_for_a_database_in_use_and_no_head_follows_an_empty_one(serve, postgres, genie, tmp_path):
    url = postgres.new_database()
    await (await serve(database_url=url)).stop()
    before = hashes(tmp_path)
    minted = genie("token", "--sub", "a", "--role", "user", "--data-dir", "other", env={"GENIE_DATABASE_URL": url})
    assert "secret.key is missing" in minted.stderr
    empty = postgres.new_database()
    with pytest.raises(InvalidInput, match="missing or empty"):
        await serve(database_url=empty)
    assert hashes(tmp_path) == before
    assert sql(postgres_url(empty), "SELECT to_regclass('alembic_version')") == [(None,)]


@pytest.mark.parametrize("schema", ["public", "own"])
async def test_a_plain_owner_backs_up_and_restores_only_our_tables(serve, postgres, genie, tmp_path, schema):
    role, (old, new) = f"plain_{schema}", (postgres.new_database(), postgres.new_database())
    sql(postgres_url(old), f"CREATE ROLE {role} LOGIN; ALTER ROLE {role} SET search_path = {schema}")
    for url in (old, new):
        sql(postgres_url(url), f"ALTER DATABASE {url.rpartition('/')[2]} OWNER TO {role}")
        sql(postgres_url(url), "CREATE SCHEMA billing; CREATE TABLE billing.runs (n int); CREATE TABLE theirs (n int)")
    sql(postgres_url(old), f"CREATE EXTENSION pg_stat_statements; CREATE SCHEMA own AUTHORIZATION {role}")
    old, new = (url.replace("//genie@", f"//{role}@") for url in (old, new))
    server = await serve(database_url=old)
    await server.kill("capability:tool.pay")
    await server.stop()
    for url, command in ((old, "backup saved --data-dir data"), (new, "restore saved --data-dir new/data")):
        result = genie(*command.split(), env={"GENIE_DATABASE_URL": url})
        assert result.exit_code == 0, result.output
    indexes = f"SELECT indexdef FROM pg_indexes WHERE schemaname = '{schema}' ORDER BY 1"
    assert sql(postgres_url(new), indexes) == sql(postgres_url(old), indexes) != []
    again = await serve(folder=tmp_path / "new", database_url=new)
    assert (await again.call("pay"))["rule"] == "killswitch"


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
async def test_a_database_that_cannot_hold_all_text_is_refused(serve, postgres, encoding):
    url = postgres.new_database()
    sql(postgres_url(url), f"CREATE DATABASE {encoding} ENCODING '{encoding}' TEMPLATE template0")
    with pytest.raises(InvalidInput, match=f"encoding {encoding}, and Genie Mesh needs UTF8"):
        await serve(database_url=f"{url.rpartition('/')[0]}/{encoding.lower()}")
