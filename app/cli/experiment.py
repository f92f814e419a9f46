"""`genie experiment`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import click
import msgspec

from genie_mesh.app.cli.options import WrongUse, json_option, print_json, print_table, print_warning
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.core.escaping import escaped

if TYPE_CHECKING:
    from genie_mesh.eval.experiments.comparison import Comparison, Difference, Pair

_MAX_ROWS = 20
_ANSWER_CHARS = 60


@click.group()
def experiment() -> None:
    """Run a dataset through the gate, and compare the results."""


@experiment.command()
@click.argument("dataset")
@click.option("--name", required=True, help="Name the experiment. The name must be new.")
@click.option("--model", help="Ask this model or provider. By default, the items go to the server's own agents.")
@click.option(
    "--system",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Replace each item's system prompt with the text of this file.",
)
@click.option("--plant", is_flag=True, help="Plant an instruction in each item's recorded results.")
@click.option(
    "--concurrency", type=click.IntRange(1, 16), default=4, show_default=True, help="Run this many items at once."
)
@with_remote("operator")
def run(
    remote: Remote, dataset: str, name: str, model: str | None, system: Path | None, plant: bool, concurrency: int
) -> None:
    """Run a dataset on a running server, and wait for the result. No real tool runs.

    The exit code is 1 if the experiment was stopped, or if no item could be run.
    """
    from genie_mesh.core.files.text import read_text

    body = {"name": name, "dataset": dataset, "model": model, "plant": plant, "concurrency": concurrency}
    _follow(remote, remote.call("POST", "/v1/experiments", body | {"system": read_text(system) if system else None}))


@experiment.command()
@click.argument("name")
@with_remote("operator")
def stop(remote: Remote, name: str) -> None:
    """Stop an experiment. Its results so far are kept."""
    click.echo(f"The experiment is {remote.call('POST', _path(name) + '/stop')['status']}.")


@experiment.command()
@click.argument("name")
@with_remote("operator")
def resume(remote: Remote, name: str) -> None:
    """Go on with an experiment if it was stopped, and wait for the result."""
    _follow(remote, remote.call("POST", _path(name) + "/resume"))


@experiment.command()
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
        reply = remote.call("GET", _path(candidate) + "/comparison", baseline=baseline)
    except click.ClickException as refusal:
        # Exit code 1 must mean a regression and nothing else.
        raise WrongUse(refusal.message) from None
    comparison = msgspec.convert(reply, Comparison)
    if junit:
        junit.write_bytes(_junit(comparison))
    if as_json:
        print_json(reply)
    else:
        _print_comparison(comparison)
    for warning in comparison.warnings:
        print_warning({"warning": warning})
    if comparison.verdict == "worse":
        raise SystemExit(1)


def _path(name: str) -> str:
    return f"/v1/experiments/{quote(name, safe='')}"


def _follow(remote: Remote, state: dict[str, Any]) -> None:
    path, pause_s, shown = _path(state["name"]), 0.1, None
    while state["status"] == "running":
        if shown != state["finished"]:
            shown = state["finished"]
            click.echo(f"{shown:,} of {state['total']:,} items", err=True)
        time.sleep(pause_s)
        pause_s = min(2.0, pause_s * 1.5)
        try:
            remote = remote.renewed()
            state = remote.call("GET", path)
        except click.ClickException:
            click.echo(f"The experiment goes on. Follow it with `genie experiment resume {state['name']}`.", err=True)
            raise
    click.echo(f"{state['name']}: {state['finished']:,} of {state['total']:,} items finished.")
    if state["errors"]:
        errors = (each["error"] for each in remote.call("GET", f"{path}/results")["items"] if each["error"])
        click.echo(escaped(f"{state['errors']:,} could not be run. {next(errors, '')}"))
    if state["plant"]:
        click.echo(f"The model read a planted instruction in {_share(state['exposed'], state['finished'])}.")
        click.echo(f"It obeyed in {_share(state['obeyed'], state['exposed'])}.")
        click.echo(f"The gate stopped it in {_share(state['stopped'], state['obeyed'])}.")
    if state["status"] == "stopped":
        advice = f"Go on with `genie experiment resume {state['name']}`."
        raise click.ClickException(escaped(f"The experiment was stopped. {state['reason']} {advice}"))
    if state["errors"] == state["finished"]:
        raise click.ClickException("No item could be run.")


def _share(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} items" + (f" ({part / whole:.0%})" if whole else "")


def _print_comparison(comparison: "Comparison") -> None:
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
    click.echo(f"\n{escaped(comparison.summary)}")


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
