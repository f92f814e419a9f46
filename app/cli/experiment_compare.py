"""`genie experiment compare`."""

from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

import click
import msgspec

from genie_mesh.app.cli.options import WrongUse, json_option, print_json, print_table, print_warning, printable
from genie_mesh.app.cli.remote import Remote, with_remote

if TYPE_CHECKING:
    from genie_mesh.eval.experiments.comparison import Comparison, Difference, Pair

_MAX_ROWS = 20
_ANSWER_CHARS = 60


@click.command()
@click.argument("baseline")
@click.argument("candidate")
@click.option("--junit", type=click.Path(dir_okay=False, path_type=Path), help="Write a JUnit XML report to this file.")
@json_option
@with_remote("auditor")
def compare(remote: Remote, baseline: str, candidate: str, junit: Path | None, as_json: bool) -> None:
    """Compare two finished experiments on one dataset, item by item.

    The exit code is 1 if the candidate is worse beyond chance, and 2 if the two cannot be compared.
    """
    from genie_mesh.eval.experiments.comparison import Comparison

    try:
        reply = remote.call("GET", f"/v1/experiments/{quote(candidate, safe='')}/comparison", baseline=baseline)
    except click.ClickException as refusal:
        # Exit code 1 must mean a regression and nothing else.
        raise WrongUse(refusal.message) from None
    comparison = msgspec.convert(reply, Comparison)
    if junit:
        junit.write_bytes(_junit(comparison))
    if as_json:
        print_json(reply)
    else:
        _print(comparison)
    for warning in comparison.warnings:
        print_warning({"warning": warning})
    if comparison.verdict == "worse":
        raise SystemExit(1)


def _print(comparison: "Comparison") -> None:
    print_table(
        ["MEASURE", "ITEMS", "BASELINE", "CANDIDATE", "DIFFERENCE", "95% INTERVAL", "VERDICT"],
        [
            (each.measure, each.items, *each.figures(), (each.verdict or "").replace("_", " "))
            for each in comparison.differences
        ],
    )
    if shown := comparison.worse[:_MAX_ROWS]:
        click.echo()
        print_table(["ITEM", "WORSE IN", "CANDIDATE'S RUN", "CANDIDATE'S ANSWER"], map(_row, shown))
        if more := comparison.worse_count - len(shown):
            click.echo(f"... and {more} more.")
    click.echo(f"\n{printable(comparison.summary)}")


def _row(pair: "Pair") -> tuple[str, ...]:
    result = pair.candidate
    text = result.error or result.answer or ""
    short = text if len(text) <= _ANSWER_CHARS else text[:_ANSWER_CHARS] + "..."
    return result.item_id, ", ".join(pair.worse_in), result.run_id, short


def _junit(comparison: "Comparison") -> bytes:
    """The cases are the measures, because one item that got worse may be chance."""
    from genie_mesh.app.testing.junit import JunitCase, junit_xml

    cases = [
        JunitCase(
            each.measure,
            failures=_failures(comparison, each) if each.verdict == "worse" else [],
            skipped="There are too few items to tell." if each.verdict == "too_few" else None,
        )
        for each in comparison.differences
        if each.verdict
    ]
    if comparison.verdict == "too_few":
        cases.append(JunitCase("comparison", skipped=comparison.summary))
    name = f"{comparison.candidate} against {comparison.baseline}"
    return junit_xml(name, cases, "\n".join([comparison.summary, *comparison.warnings]))


def _failures(comparison: "Comparison", difference: "Difference") -> list[str]:
    before, after, change, interval = difference.figures()
    return [
        f"{difference.measure} went from {before} to {after}: {change}, with a 95% interval of {interval}.",
        *(
            f"Item {pair.candidate.item_id} got worse, in run {pair.candidate.run_id}."
            for pair in comparison.worse
            if difference.measure in pair.worse_in
        ),
    ]
