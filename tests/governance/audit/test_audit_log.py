import asyncio
import sys

import pytest

from genie_mesh.core.errors import InvalidInput, Unavailable
from genie_mesh.governance.audit.format import entry_hash, stamp
from genie_mesh.governance.audit.key_files import AuditFiles
from genie_mesh.governance.audit.query import search
from genie_mesh.governance.audit.tables import audit_log


async def first_bad(site):
    result = await site.log.verify()
    assert not result.ok
    return result.first_bad_seq


def rehash(site, start):
    [(digest,)] = site.sql("SELECT hash FROM audit_log WHERE seq = ?", start - 1)
    for seq, seconds, *fields, _, _, _ in site.sql("SELECT * FROM audit_log WHERE seq >= ?", start):
        previous, digest = digest, entry_hash((seq, stamp(seconds), *fields, digest))
        site.sql("UPDATE audit_log SET previous_hash = ?, hash = ? WHERE seq = ?", previous, digest, seq)
        site.sql("UPDATE audit_seal SET hash = ? WHERE seq = ?", digest, seq)


async def test_many_writers_make_one_chain_that_verifies_meanwhile(site):
    *_, meanwhile = await asyncio.gather(*(site.write(10) for _ in range(50)), site.log.verify())
    result = await site.log.verify()
    assert (meanwhile.ok, result.ok, result.entries, site.log.entries) == (True, True, 510, 510)
    assert site.log.last_verification.result == result


async def test_an_edit_of_any_column_to_any_type_is_named(site):
    for name in audit_log.c.keys()[1:]:
        [(original,)] = site.sql(f"SELECT {name} FROM audit_log WHERE seq = 4")
        for value in ("''", "7", "9e999", "x'd76df8'", "CAST(x'ff' AS TEXT)", "timestamp + 3e-7"):
            if (name, value) == ("team", "''"):
                continue
            site.sql(f"UPDATE audit_log SET {name} = {value} WHERE seq = 4")
            assert await first_bad(site) == 4, (name, value)
        site.sql(f"UPDATE audit_log SET {name} = ? WHERE seq = 4", original)
    assert (await site.log.verify()).ok


@pytest.mark.parametrize(
    ("statement", "seq"),
    [
        ("DELETE FROM audit_log WHERE seq = 1", 1),
        ("DELETE FROM audit_log WHERE seq = 5", 5),
        ("UPDATE audit_log SET seq = 50 WHERE seq = 5", 5),
        ("UPDATE audit_log SET seq = -1 WHERE seq = 5", -1),
        ("DROP TABLE audit_log", 1),
    ],
)
async def test_a_deleted_or_moved_row_is_named(site, statement, seq):
    site.sql(statement)
    assert await first_bad(site) == seq


async def test_a_chain_recomputed_without_the_key_is_named_where_it_changed(site):
    site.sql("UPDATE audit_log SET decision = 'deny' WHERE seq = 4")
    rehash(site, 4)
    assert await first_bad(site) == 4
    await site.stop()
    await site.start()
    await site.write(1)
    assert await first_bad(site) == 4


async def test_a_row_appended_without_the_key_is_never_signed(site):
    site.sql("INSERT INTO audit_log VALUES (11, 1, 'x', NULL, 'x', 'x', '', '', '', '', '', '', '', '', '')")
    rehash(site, 11)
    assert await first_bad(site) == 11
    await site.write(1)
    assert await first_bad(site) == 11


@pytest.mark.parametrize("kept", [0, 7])
@pytest.mark.parametrize("when", ["running", "stopped", "stopped, head removed"])
async def test_a_cut_log_keeps_failing_while_the_server_writes_on(site, kept, when):
    if when != "running":
        await site.stop()
    site.sql("DELETE FROM audit_log WHERE seq > ?", kept)
    site.sql("DELETE FROM audit_seal WHERE seq > ?", kept)
    if "removed" in when:
        (site.directory / "audit.head").unlink()
    if when != "running":
        assert site.cli("verify").exit_code == 1
        assert site.cli("verify", "--file", site.save("log.jsonl", "export")).exit_code == 1
        await site.start()
    for _ in range(2):
        await site.write(5)
        assert await first_bad(site) == kept + 1
        assert await site.log.apply_retention(site.now + 1) == 0
        await site.stop()
        await site.start()


@pytest.mark.parametrize("landed", [False, True])
async def test_a_failed_commit_loses_and_repeats_nothing(site, monkeypatch, landed):
    transact = site.database.transact

    async def failing(work):
        def undone(connection):
            work(connection)
            raise Unavailable("disk full")

        monkeypatch.undo()
        await transact(work if landed else undone)
        raise Unavailable("disk full")

    monkeypatch.setattr(site.database, "transact", failing)
    with pytest.raises(Unavailable):
        await site.log.rotate_key("root")
    while site.log.entries == 10:
        await asyncio.sleep(0.02)
    await site.stop()
    await site.start()
    await site.write(1)
    result = await site.log.verify()
    assert (result.ok, result.entries) == (True, 12)


BUSY_WRITER = """
import asyncio, pathlib, runpy, sys
async def main():
    site = runpy.run_path(sys.argv[1])["Site"](pathlib.Path(sys.argv[2]))
    await site.start()
    while True:
        await site.write(2)
        print(site.log.entries, flush=True)
        await site.log.rotate_key("root")
asyncio.run(main())
"""


async def test_kill_9_loses_no_acknowledged_entry_and_raises_no_alarm(site, request):
    await site.stop()
    for delay in (0.003, 0.05):
        arguments = ("-c", BUSY_WRITER, request.path.with_name("conftest.py"), site.directory)
        process = await asyncio.create_subprocess_exec(sys.executable, *arguments, stdout=-1)
        output = await process.stdout.readline()
        await asyncio.sleep(delay)
        process.kill()
        output += (await process.communicate())[0]
        assert site.cli("verify").exit_code == 0
    await site.start()
    result = await site.log.verify()
    assert result.ok
    assert result.entries >= int(output.split()[-1])


async def test_the_head_file_follows_a_running_log(site):
    async with asyncio.timeout(10):
        while AuditFiles(site.directory).head() != await site.log.checkpoint():
            await asyncio.sleep(0.02)


async def test_retention_leaves_a_log_that_verifies_but_no_room_to_delete_more(site):
    assert await site.log.apply_retention(site.now - 3.5) == 6
    await site.log.rotate_key("root")
    result = await site.log.verify()
    assert (result.ok, result.entries) == (True, 6)
    assert await site.log.apply_retention(site.now + 1) == 6
    assert (await site.log.verify()).ok
    site.sql("DELETE FROM audit_log")
    assert await first_bad(site) == 13


async def test_nul_and_lone_surrogates_are_spelled_out(site):
    await site.write(1, reason="a\0\ud800", details={"\udc00": ["\ud800", 1]})
    [entry] = (await search(site.database, after="10")).items
    assert (entry.reason, entry.details) == ("a\\u0000\\ud800", {"\\udc00": ["\\ud800", 1]})
    assert (await site.log.verify()).ok


async def test_search_filters_and_pages_both_ways(site):
    async def found(**filters):
        page = await search(site.database, **filters)
        return [entry.seq for entry in page.items], page.next

    await site.write(3, decision="deny", trace_id="t")
    assert await found(decision="deny", action="message", limit=2) == ([11, 12], "12")
    assert await found(trace_id="t", after="12") == ([13], None)
    assert await found(agent_id="1234", newest_first=True, after="3") == ([2, 1], None)
    assert await found(since=site.now - 2.5, until=site.now - 0.5) == ([11, 12], None)
    assert await found(since=site.now + 1) == ([], None)
    with pytest.raises(InvalidInput):
        await found(after="x")
