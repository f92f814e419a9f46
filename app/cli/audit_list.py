"""`genie audit list`."""

import asyncio
from typing import TYPE_CHECKING, Any

import click

from genie_mesh.app.cli.options import (
    json_option,
    order_option,
    page_options,
    print_json,
    since_option,
    until_option,
    with_data_directory,
)
from genie_mesh.app.cli.teams import reading_one_team, team_of_run
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped
from genie_mesh.core.teams import TeamScope, current_scope, in_scope

if TYPE_CHECKING:
    from sqlalchemy import Connection, Executable, Row

    from genie_mesh.core.storage.database import Rows


class _Reader:
    """Lets the server's search run on a read-only connection."""

    def __init__(self, connection: "Connection") -> None:
        self._connection = connection

    async def fetch(self, query: "Executable") -> "Rows":
        return self._connection.execute(query).all()

    async def fetch_one(self, query: "Executable") -> "Row[*tuple[Any, ...]] | None":
        return self._connection.execute(query).first()


@click.command("list")
@click.option("--agent", "agent_id", help="List only entries about this agent.")
@click.option("--actor", help="List only entries in which this subject acted.")
@click.option("--action", help="List only entries with this action, such as config.reload.")
@click.option("--decision", help="List only entries with this decision, such as allow, deny or hold.")
@click.option("--rule", help="List only entries with this rule name.")
@click.option("--run", "run_id", help="List only entries of the run with this id.")
@click.option("--trace", "trace_id", help="List only entries with this trace id.")
@since_option
@until_option
@page_options(default=100, most=100_000)
@order_option("asc")
@reading_one_team
@json_option
@with_data_directory
def list_entries(directory: DataDirectory, order: str, as_json: bool, **filters: Any) -> None:
    """List the audit entries that match every filter.

    This command does not verify the entries.
    """
    from genie_mesh.governance.audit.query import search
    from genie_mesh.governance.audit.tables import audit_log

    with directory.reading() as connection:
        team = team_of_run(connection, audit_log, filters["run_id"]) if filters["run_id"] else None
        with in_scope(current_scope() if team is None else TeamScope.only(team)):
            page = asyncio.run(search(_Reader(connection), newest_first=order == "desc", **filters))
    if as_json:
        print_json(page)
        return
    for entry in page.items:
        when = f"{entry.timestamp:%Y-%m-%dT%H:%M:%SZ}"
        cells = [str(entry.seq), when, entry.decision, entry.action, entry.actor, entry.rule, entry.run_id]
        # A line break or a tab inside a name must not pass for another entry or column.
        click.echo("\t".join(" ".join(escaped(cell or "-").split()) for cell in cells))
    if not page.items:
        click.echo("No entries match.", err=True)
    elif page.next:
        click.echo(f"There are more entries. Continue with --after {page.next}.", err=True)
