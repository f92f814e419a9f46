import sqlite3
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.connecting import connected
from genie_mesh.core.storage.database import metadata


async def test_the_migrations_make_exactly_the_tables_that_the_code_uses(server):
    with connected(server.directory.location()) as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


@pytest.mark.sqlite_only
async def test_a_database_from_a_later_release_is_refused_untouched(server):
    await server.stop()
    with closing(sqlite3.connect(server.directory.database_path)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    before = server.directory.database_path.read_bytes()
    with pytest.raises(InvalidInput, match="newer than this release"):
        await server.start()
    assert server.directory.database_path.read_bytes() == before


@pytest.mark.sqlite_only
async def test_a_second_server_on_one_file_is_refused(server, serve):
    with pytest.raises(InvalidInput, match="Another server"):
        await serve()


@pytest.mark.sqlite_only
async def test_keys_and_the_database_are_private(serve, tmp_path):
    # With its folder there already, the server makes the database itself.
    (tmp_path / "data").mkdir()
    server = await serve()
    files = [server.directory.database_path, *server.directory.path.rglob("*.key")]
    assert {path.stat().st_mode & 0o777 for path in files} == {0o600}
