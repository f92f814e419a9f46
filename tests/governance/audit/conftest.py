import sqlite3
from contextlib import closing

import pytest
from click.testing import CliRunner

from genie_mesh.app.cli.audit import audit
from genie_mesh.core.storage.connecting import open_database
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.audit.tables import audit_log, audit_seal, audit_tree, audit_tree_node


class Site:
    """A data directory with a log that can be stopped, edited and started again."""

    def __init__(self, directory):
        self.directory = directory
        self.now = 1_800_000_000.1234567

    async def start(self):
        self.database = open_database(self.directory / "genie.db")
        await self.database.transact(
            lambda c: metadata.create_all(c, [audit_log, audit_seal, audit_tree, audit_tree_node])
        )
        self.journal = Journal(self.database)
        self.log = AuditLog(self.database, self.journal, self.directory, lambda: self.now)
        await self.log.open()
        self.journal.start()

    async def stop(self):
        await self.journal.stop()
        await self.log.close()
        await self.database.close()

    async def write(self, count, **fields):
        """One commit and one second for each entry."""
        for _ in range(count):
            self.now += 1
            self.log.record(**{"actor": "ann", "action": "message", "decision": "allow"} | fields)
            await self.journal.durable()

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.directory / "genie.db")) as connection, connection:
            return connection.execute(statement, values).fetchall()

    def cli(self, *arguments):
        return CliRunner().invoke(audit, list(map(str, arguments)), env={"GENIE_DATA_DIR": str(self.directory)})

    def save(self, name, *arguments):
        result = self.cli(*arguments)
        assert result.exit_code == 0, result.output
        (self.directory / name).write_bytes(result.stdout_bytes)
        return self.directory / name


@pytest.fixture
async def site(tmp_path):
    """A running log of ten entries."""
    site = Site(tmp_path)
    await site.start()
    await site.write(10, agent_id="1234", reason='é "\n\x1f\u2028😀', details={"n": 1.5})
    yield site
    await site.stop()
