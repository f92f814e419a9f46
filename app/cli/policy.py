"""`genie policy`."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import aclosing
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_json, time_option, with_data_directory
from genie_mesh.app.cli.teams import reading_one_team, settings_of
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped
from genie_mesh.core.teams import current_team, in_team

if TYPE_CHECKING:
    from genie_mesh.app.cli.policy_replay import Replayed
    from genie_mesh.app.config.settings import Settings

_enforce_shadow = click.option(
    "--enforce-shadow", is_flag=True, help="Treat rules in shadow mode as if they were enforced."
)


@click.group()
def policy() -> None:
    """Try a config on example or recorded runs before you enforce it."""


@policy.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--suite", help="Replay only the flows that belong to this suite.")
@_enforce_shadow
@reading_one_team
@json_option
@with_data_directory
def test(directory: DataDirectory, file: Path, suite: str | None, enforce_shadow: bool, as_json: bool) -> None:
    """Replay the example runs in FILE, and print each unexpected verdict.

    The exit code is 1 if any verdict is unexpected.
    """
    from genie_mesh.app.cli.policy_replay import PolicyReplay, read_flows

    settings = settings_of(directory.settings(), current_team())
    replay = PolicyReplay(settings, enforce_shadow=enforce_shadow)
    flows = [flow for flow in read_flows(file) if suite in (None, flow.suite)]
    if not flows:
        raise WrongUse(f"{file} holds no flows of the suite {suite}.")

    async def steps() -> AsyncIterator["Replayed"]:
        async with aclosing(replay):
            for number, flow in enumerate(flows, 1):
                async for step in replay.play(flow, str(flow.id or number)):
                    yield step

    if asyncio.run(_report(settings, steps(), "expected", as_json)):
        raise SystemExit(1)


@policy.command()
@time_option("--since", "Replay only runs that were active since this date or time (UTC).")
@click.option("--fail-on-change", is_flag=True, help="Exit with code 1 if any verdict would change.")
@_enforce_shadow
@reading_one_team
@json_option
@with_data_directory
def backtest(
    directory: DataDirectory, since: datetime | None, fail_on_change: bool, enforce_shadow: bool, as_json: bool
) -> None:
    """Replay recorded runs against --config, and show which verdicts would change.

    Runs are recorded only while the server's config has `capture: full`. Each team's runs are replayed under that
    team's settings.
    """
    from msgspec.structs import replace
    from sqlalchemy import select

    from genie_mesh.app.cli.policy_replay import PolicyReplay
    from genie_mesh.core.clock import seconds_of
    from genie_mesh.governance.runs.capture import captured_steps, read_captured

    with directory.reading() as connection:
        if not (teams := sorted(connection.scalars(select(captured_steps.c.team).distinct()))):
            raise WrongUse("No steps were captured. Set `capture: full`, and let the server see some traffic.")
        keys, settings, start = directory.keys(), directory.settings(), seconds_of(since) if since else 0

        async def steps() -> AsyncIterator["Replayed"]:
            for team in teams:
                with in_team(team):
                    replay = PolicyReplay(settings_of(settings, team), keys, enforce_shadow=enforce_shadow)
                    async with aclosing(replay):
                        async for step in replay.backtest(read_captured(connection, keys, start)):
                            yield replace(step, team=team or None)

        if asyncio.run(_report(settings, steps(), "was", as_json)) and fail_on_change:
            raise SystemExit(1)


async def _report(settings: "Settings", steps: AsyncIterable["Replayed"], before: str, as_json: bool) -> bool:
    runs, count, differing = set(), 0, []
    if settings.reviewer.providers:
        click.echo("A replay asks no model, so the reviewer's questions are answered as if there were none.", err=True)
    async for step in steps:
        runs.add((step.team, step.run))
        count += 1
        if step.differs:
            differing.append(step)
    if as_json:
        print_json({"runs": len(runs), "steps": count, "differences": differing})
        return bool(differing)
    for step in differing:
        why = f" by {step.rule}\n    {step.reason}" if step.rule else ""
        run = f"{step.run} of {step.team}" if step.team else step.run
        what = f"{run}, step {step.step} ({step.tool or step.kind})"
        click.echo(escaped(f"{what}: {before} {step.expected}, now {step.decision}{why}"))
    click.echo(f"{len(differing)} of {count} verdicts differ, in {len(runs)} runs.")
    return bool(differing)
