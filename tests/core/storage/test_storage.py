import asyncio
import json
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from sqlalchemy import select

from genie_mesh.core.errors import InvalidInput, Unavailable
from genie_mesh.core.storage import vacuum
from genie_mesh.core.storage.connecting import postgres_url
from genie_mesh.core.storage.installation import installation
from support.postgres import sql
from support.server import eventually

OLD_ROWS = """
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 600)
INSERT INTO switch_history SELECT i, 'global', 'throw', 'a', 'b', hex(randomblob(5000)), 1, NULL, 0, '' FROM n
"""


async def test_only_the_author_of_a_refused_row_gets_an_error(server):
    journal = server.services.journal

    async def store(name, value, wait=journal.durable):
        journal.put(installation, {"name": name, "value": value})
        await wait()

    async def late():
        await journal.caught_up()
        await asyncio.create_task(journal.durable())

    results = await asyncio.gather(
        store("a", "1"), store("b", None), store("c", None, late), journal.durable(), return_exceptions=True
    )
    assert [type(result) for result in results] == [type(None), Unavailable, Unavailable, type(None)]
    with pytest.raises(Unavailable, match="refused a row of installation"):
        await store("d", None)
    await store("e", "1")
    names = {name for (name,) in await server.services.database.fetch(select(installation.c.name))}
    assert names & set("abcde") == {"a", "e"}


@pytest.mark.sqlite_only
async def test_writes_recover_while_slow_tools_have_every_shared_thread(server):
    journal, loop, done = server.services.journal, asyncio.get_running_loop(), threading.Event()
    loop.set_default_executor(ThreadPoolExecutor(1))
    tool = loop.run_in_executor(None, done.wait)
    try:
        async with asyncio.timeout(10):
            journal.put(installation, {"name": "a", "value": None})
            with pytest.raises(Unavailable, match="refused a row"):
                await journal.durable()
            assert (await server.call("clock"))["decision"] == "allow"
    finally:
        done.set()
        await tool


async def fill_with_old_rows(server, mode):
    await server.stop()
    path = server.directory.database_path
    assert sql(path, "PRAGMA auto_vacuum") == [(2,)]
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(f"PRAGMA auto_vacuum={mode}; VACUUM; {OLD_ROWS}")
    assert path.stat().st_size > 6_000_000
    return path


@pytest.mark.sqlite_only
@pytest.mark.parametrize("mode", ["INCREMENTAL", "NONE"], ids=["new", "as released"])
async def test_retention_returns_the_space(server, mode):
    path = await fill_with_old_rows(server, mode)
    await server.start()
    await eventually(lambda: path.stat().st_size + path.with_name("genie.db-wal").stat().st_size < 1_000_000)
    assert (await server.call("clock"))["decision"] == "allow"
    assert sql(path, "PRAGMA auto_vacuum") == [(2,)]


@pytest.mark.sqlite_only
async def test_a_large_released_file_is_left_to_the_compact_command(server, genie, monkeypatch, caplog):
    path = await fill_with_old_rows(server, "NONE")
    monkeypatch.setattr(vacuum, "_REWRITE_BYTES", 1000)
    await server.start()
    await eventually(lambda: "genie compact" in caplog.text)
    assert "Another server" in genie("compact", "--data-dir", "data").stderr
    await server.stop()
    sizes = json.loads(genie("compact", "--data-dir", "data", "--json").stdout)
    assert sizes["bytes_before"] > 6 * sizes["bytes_after"]
    assert sql(path, "PRAGMA auto_vacuum") == [(2,)]


@pytest.mark.parametrize(
    ("text", "password", "query"),
    [
        ("postgresql://u@h1:5432,h2:5433/db", None, {"host": "h1,h2", "port": "5432,5433"}),
        ("postgres://u:p,%40@h1,[::1]:6/db", "p,@", {"host": "h1,::1", "port": "5432,6"}),
        ("postgresql://u@h1,h2/db?target_session_attrs=any", None, {"target_session_attrs": "any"}),
    ],
)
def test_a_url_may_list_hosts(text, password, query):
    url = postgres_url(text)
    assert (url.username, url.password, url.database) == ("u", password, "db")
    assert ({"target_session_attrs": "read-write"} | query).items() <= url.query.items()


def test_a_comma_in_a_password_is_no_list_and_a_bad_list_is_refused():
    assert postgres_url("postgresql://u:a,b/c@h/db").password == "a,b/c"
    for hosts in ("h1,", "h1:x,h2"):
        with pytest.raises(InvalidInput):
            postgres_url(f"postgresql://u@{hosts}/db")


@pytest.mark.sqlite_only
async def test_a_step_waits_for_another_writer_and_the_server_stays_responsive(server):
    await server.services.journal.durable()
    with closing(
        sqlite3.connect(server.directory.database_path, isolation_level=None, check_same_thread=False)
    ) as other:
        await asyncio.to_thread(other.execute, "BEGIN IMMEDIATE")
        step = asyncio.create_task(server.call("clock"))
        await asyncio.wait([step], timeout=0.2)
        assert (await server.http.get("/healthz")).status_code == 200
        assert not step.done()
        other.execute("ROLLBACK")
    assert (await step)["decision"] == "allow"
