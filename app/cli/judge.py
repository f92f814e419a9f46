"""`genie judge`."""

import asyncio
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_result, with_data_directory
from genie_mesh.app.cli.teams import reading_one_team
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped_json
from genie_mesh.core.teams import EVERY_TEAM, current_team, in_scope

if TYPE_CHECKING:
    from genie_mesh.eval.calibration.calibrations import Calibration
    from genie_mesh.eval.calibration.label_files import Labelled

_SHARE = click.FloatRange(0, 1)
_MEASURES = ("precision", "recall", "false_negative_rate", "kappa")


@click.group()
def judge() -> None:
    """Measure the accuracy of the judge, which scores agents' answers."""


@judge.command()
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--reviewed", is_flag=True, help="Also use the verdicts that reviewers have labelled.")
@click.option("--threshold", type=_SHARE, help="Count a score below this as bad. The default is judge.threshold.")
@click.option(
    "--wanted-miss-rate",
    type=_SHARE,
    help="Find a threshold that misses at most this share of bad answers. The default is 0.05.",
)
@click.option(
    "--max-false-negative-rate",
    "most",
    type=_SHARE,
    help="Exit with code 1 if the judge misses more than this share of bad answers.",
)
@reading_one_team
@json_option
@with_data_directory
def calibrate(
    directory: DataDirectory,
    file: Path | None,
    reviewed: bool,
    threshold: float | None,
    wanted_miss_rate: float | None,
    most: float | None,
    as_json: bool,
) -> None:
    """Compare the judge's scores with labelled answers.

    FILE is CSV or JSON Lines. Each record has `label`, and either `output` or `judge_score`.
    """
    from rich.console import Console
    from rich.progress import Progress

    from genie_mesh.app.cli.calibration import calibrate as measure_judge
    from genie_mesh.eval.calibration import calibrations
    from genie_mesh.eval.calibration.label_files import read_labels

    if current_team() and not reviewed:
        click.echo("The team has no effect without --reviewed.", err=True)
    settings = directory.settings()
    rows = (read_labels(file) if file else []) + (_reviewed(directory) if reviewed else [])
    if not rows:
        raise WrongUse("There is nothing to compare: give a FILE, or --reviewed once verdicts have been labelled.")
    reviews = f"reviews of {team}" if (team := current_team()) else "reviews"
    data = " and ".join(([file.name] if file else []) + ([reviews] if reviewed else []))
    threshold = settings.judge.threshold if threshold is None else threshold
    wanted = next(rate for rate in (wanted_miss_rate, most, 0.05) if rate is not None)
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        task = progress.add_task("Judging", total=len(rows))
        result = asyncio.run(measure_judge(rows, data, settings, threshold, wanted, lambda: progress.advance(task)))
    result.team = team if team and reviewed else None
    with in_scope(EVERY_TEAM):
        before = next((each for each in reversed(calibrations.read_all(directory.path)) if each.data == data), None)
    calibrations.append(directory.path, result)
    print_result(result, _report(result, before), as_json)
    # A rate that could not be measured is no pass.
    if most is not None and (result.false_negative_rate is None or result.false_negative_rate > most):
        click.echo(f"The false-negative rate is not shown to be at most {most:g}.", err=True)
        raise SystemExit(1)


@judge.command()
@click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "jsonl"]),
    default="csv",
    show_default=True,
    help="Print the verdicts in this format.",
)
@reading_one_team
@with_data_directory
def export(directory: DataDirectory, form: str) -> None:
    """Print the verdicts that reviewers have labelled, in the form that `calibrate` reads."""
    import msgspec

    from genie_mesh.eval.calibration.label_files import write_csv

    if form == "csv":
        write_csv(_reviewed(directory), sys.stdout)
    else:
        click.echo(escaped_json(msgspec.json.Encoder().encode_lines(_reviewed(directory))), nl=False)


def _reviewed(directory: DataDirectory) -> list["Labelled"]:
    from genie_mesh.eval.calibration.label_files import Labelled
    from genie_mesh.eval.judge.evals import eval_of, evals

    with directory.reading() as connection:
        keys = directory.keys()
        rows = connection.execute(evals.select().where(evals.c.review.in_(["good", "bad"])).order_by(evals.c.id))
        results = [eval_of(row, keys) for row in rows]
    return [Labelled(str(each.review), each.score, each.input or "", each.output) for each in results]


def _report(result: "Calibration", before: "Calibration | None") -> str:
    lines = [f"{result.n} rows ({result.judge}), {result.judge_errors} judge errors; bad is under {result.threshold:g}"]
    for name in _MEASURES:
        value, earlier = getattr(result, name), getattr(before, name, None)
        figure = "undefined" if value is None else "{:.3f}  ({:.3f} to {:.3f})".format(value, *result.intervals[name])
        drift = f"  was {earlier:.3f} on {before.timestamp:%Y-%m-%d}" if before and earlier is not None else ""
        lines.append(f"  {name.replace('_', ' '):<20} {figure}{drift}")
    found = result.threshold_for_wanted_miss_rate
    advice = "No threshold" if found is None else f"A threshold of {found:g}"
    return "\n".join([*lines, f"{advice} would miss at most {result.wanted_miss_rate:.1%} of the bad rows."])
