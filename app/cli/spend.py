"""`genie spend`."""

from datetime import datetime

import click
import msgspec

from genie_mesh.app.cli.options import json_option, print_json, print_table, since_option, until_option
from genie_mesh.app.cli.remote import Remote, with_remote


@click.command()
@click.option(
    "--by",
    type=click.Choice(["team", "subject", "model", "workflow"]),
    default="team",
    show_default=True,
    help="Group the calls by this.",
)
@since_option
@until_option
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print the result as CSV.")
@with_remote("auditor")
def spend(remote: Remote, by: str, since: datetime | None, until: datetime | None, as_json: bool, as_csv: bool) -> None:
    """Report the tokens and cost of model calls on a running server.

    The report counts whole UTC days. Costs are in the currency of `llm.prices`.
    """
    from genie_mesh.governance.controls.spend import SpendReport

    if as_json and as_csv:
        raise click.UsageError("Give --json or --csv, not both.")
    period = {"since": since and since.isoformat(), "until": until and until.isoformat()}
    reply = remote.call("GET", "/v1/governance/spend", by=by, **period)
    if as_json:
        print_json(reply)
        return
    report = msgspec.convert(reply, SpendReport)
    if as_csv:
        # As bytes, so that Windows does not double the line ends.
        click.echo(report.as_csv().encode(), nl=False)
    elif report.items:
        named = [*((each.name, each) for each in report.items), ("TOTAL", report.total)]
        print_table(
            [by.upper(), "TOKENS", "COST", "UNPRICED TOKENS", "UNPRICED CALLS"],
            [
                (name, str(each.tokens), _money(each.cost), each.unpriced_tokens, each.unpriced_calls)
                for name, each in named
            ],
        )
    else:
        click.echo("No model was called in that period.", err=True)
    if report.truncated:
        click.echo(f"Only the first {len(report.items)} are listed. Narrow the period, or name a team.", err=True)


def _money(cost: float | None) -> str:
    return "unknown" if cost is None else f"{cost:.4f}"
