"""`genie blame` and `genie ranker`."""

import time
from typing import TYPE_CHECKING

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_json, print_result, with_data_directory
from genie_mesh.app.cli.teams import reading_one_team, team_of_run
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped
from genie_mesh.core.teams import in_team

if TYPE_CHECKING:
    from rich.tree import Tree
    from sqlalchemy import Connection

    from genie_mesh.eval.blame.analysis import Analysis, Blame

_MAX_SHOWN_HOPS = 200
_MAX_INDENT = 12


@click.command()
@click.argument("run_id", metavar="RUN")
@reading_one_team
@json_option
@with_data_directory
def blame(directory: DataDirectory, run_id: str, as_json: bool) -> None:
    """Show which agent caused RUN to fail, or how much each contributed to its success.

    This command needs no running server.
    """
    from rich.console import Console

    from genie_mesh.eval.blame.blame_jobs import FAILED, as_job, job_of, scores_of
    from genie_mesh.eval.blame.ranker import load_weights
    from genie_mesh.eval.history.runs import runs, shown_runs

    with directory.reading() as connection:
        if (team := team_of_run(connection, runs, run_id)) is None:
            raise WrongUse("There is no run of that id. `genie history` lists them.")
        with in_team(team):
            run = connection.execute(shown_runs(time.time()).where(runs.c.run_id == run_id)).one()
            job = as_job(connection.execute(job_of(run_id)).first())
            result = job.result(directory.keys()) if job else None
            scores = [row.score for row in connection.execute(scores_of(run_id))]
            if result is None:
                weights, alpha = load_weights(directory.path), directory.settings().blame.alpha
                analysis = _analysis(connection, directory, run_id)
                result = analysis.blame(run_id, run.status, failed=run.status in FAILED, weights=weights, alpha=alpha)
    if as_json:
        print_json(result)
    else:
        Console().print(_tree(result, scores))


@click.group()
def ranker() -> None:
    """Manage the ranker, the learned model that helps to find the agent at fault."""


@ranker.command()
@json_option
@with_data_directory
def train(directory: DataDirectory, as_json: bool) -> None:
    """Train the ranker on the root causes that operators have confirmed.

    A running server starts using the result without a restart.
    """
    from genie_mesh.eval.blame import ranker as ranking
    from genie_mesh.eval.blame.blame_jobs import blames

    with directory.reading() as connection:
        confirmed = connection.execute(blames.select().where(blames.c.confirmed_agent.is_not(None))).all()
        examples = []
        for job in confirmed:
            with in_team(job.team):
                examples.append(_analysis(connection, directory, job.run_id).example(job.confirmed_agent))
    if not (examples := [example for example in examples if any(example.guilty)]):
        raise WrongUse("No root cause has been confirmed. Post one to /v1/runs/RUN/blame/confirm.")
    weights = ranking.train(examples, ranking.load_weights())
    ranking.save_weights(weights, directory.path / ranking.RETRAINED)
    print_result(
        {"runs": len(examples), "weights": weights},
        f"Trained on {len(examples)} runs. Delete {directory.path / ranking.RETRAINED} to undo it.",
        as_json,
    )


def _analysis(connection: "Connection", directory: DataDirectory, run_id: str) -> "Analysis":
    from genie_mesh.eval.blame.analysis import Analysis
    from genie_mesh.eval.blame.blame_jobs import scores_of
    from genie_mesh.eval.history.edges import read_edges

    scores = {row.message_id: row.score for row in connection.execute(scores_of(run_id))}
    return Analysis(read_edges(connection, run_id, directory.keys()), scores)


def _tree(result: "Blame", scores: list[float]) -> "Tree":
    from rich.text import Text
    from rich.tree import Tree

    def line(text: str, style: str = "") -> Text:
        return Text(escaped(text), style)

    judged = f"judged score {sum(scores) / len(scores):.2f}" if scores else "not judged"
    tree = Tree(line(f"{result.run_id}: {result.status}, {judged} ({result.method})", "bold"))
    if result.reason:
        tree.add(line(result.reason))
    agents = tree.add(line("blame" if result.root_cause_agent else "attribution"))
    for agent in result.agents:
        style = "bold red" if agent.agent == result.root_cause_agent else ""
        agents.add(line(f"{agent.blame_pct:5.1f}%  {agent.agent} (rule {agent.rule_pct:g}%): {agent.reason}", style))
    if opinion := result.second_opinion:
        named = f"{opinion.agent} at {result.place_of(opinion.hop_index)}"
        tree.add(line(f"second opinion of the judge model {opinion.model}: {named}. {opinion.reason}"))
    top = tree.add(
        line(f"hops, each under its last cause ({min(len(result.hops), _MAX_SHOWN_HOPS)} of {len(result.hops)})")
    )
    nodes: dict[int, tuple[Tree, int]] = {}
    for hop in result.hops[:_MAX_SHOWN_HOPS]:
        parent, depth = nodes[hop.causes[-1]] if hop.causes else (top, 0)
        if depth >= _MAX_INDENT:
            parent, depth = top, 0
        text, style = f"{hop.place} {hop.agent}: {hop.blame_pct:.1f}%", ""
        if hop.drift:
            text += f", {hop.drift}"
        if hop.hop_index == result.root_cause_hop:
            text, style = f"{text}, root cause", "bold red"
        nodes[hop.hop_index] = parent.add(line(text, style)), depth + 1
    return tree
