"""`genie history`."""

import time
from datetime import datetime
from typing import Any, Literal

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
from genie_mesh.app.cli.teams import reading_one_team
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped

_MONEY = click.FloatRange(0, 1e9)


@click.command()
@click.option("--run", "run_id", help="List only runs whose id starts with this.")
@click.option("--owner", help="List only runs of this subject.")
@click.option("--agent", "agent_id", help="List only runs in which this agent took part.")
@click.option("--provider", help="List only runs that called this model provider.")
@click.option("--model", help="List only runs in which this model answered.")
@click.option("--version", help="List only runs of this version of a prompt or release.")
@click.option("--workflow", help="List only runs of this workflow.")
@click.option(
    "--status", help="List only runs with this status: running, success, failed, denied, held, cancelled or idle."
)
@since_option
@until_option
@click.option(
    "--min-cost", type=_MONEY, help="List only runs that cost at least this much, in the currency of llm.prices."
)
@click.option(
    "--max-cost", type=_MONEY, help="List only runs that cost at most this much, in the currency of llm.prices."
)
@page_options(default=20, most=100_000)
@order_option("desc")
@reading_one_team
@json_option
@with_data_directory
def history(
    directory: DataDirectory,
    min_cost: float | None,
    max_cost: float | None,
    limit: int,
    after: str | None,
    order: Literal["asc", "desc"],
    as_json: bool,
    **filters: Any,
) -> None:
    """List recorded runs, newest first.

    This command needs no running server.
    """
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from genie_mesh.core.files.yaml_file import convert_config
    from genie_mesh.eval.history.runs import RunFilter, page_of_runs

    costs = {"min_cost_micros": min_cost, "max_cost_micros": max_cost}
    filters |= {name: round(cost * 1e6) for name, cost in costs.items() if cost is not None}
    given = {name: value.isoformat() if isinstance(value, datetime) else value for name, value in filters.items()}
    query = convert_config(given, RunFilter, "the options").query(time.time(), limit, after, order)
    with directory.reading() as connection:
        page = page_of_runs(connection.execute(query).all(), limit)
    if as_json:
        print_json(page)
        return
    table = Table("run", "started (UTC)", "status", "hops", "cost", "seconds", "agents", box=None, pad_edge=False)
    if has_teams := any(run.team for run in page.items):
        table.add_column("team")
    for run in page.items:
        cost = "-" if run.cost_micros is None else f"{run.cost_micros / 1e6:.4f}"
        cells = [run.run_id, f"{run.started_at:%Y-%m-%d %H:%M:%S}", run.status, run.hop_count, cost]
        cells += [f"{run.duration_s:.2f}", ", ".join(run.agents), *([run.team or "-"] if has_teams else [])]
        table.add_row(*(Text(escaped(str(cell))) for cell in cells))
    # The console is so wide that no id is cut, and each can be copied.
    Console(width=1000).print(table if page.items else "No runs match.")
