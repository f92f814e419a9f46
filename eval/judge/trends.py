"""Judged scores over time by agent, model or version, beside the holds, denials, cost and latency of the runs."""

from collections import defaultdict
from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct
from sqlalchemy import BigInteger, Column, Label, Table, cast, func, select

from genie_mesh.core.clock import moment
from genie_mesh.core.storage.database import Database
from genie_mesh.eval.history.runs import lists, place_of, runs
from genie_mesh.eval.intervals import wilson

Grouping = Literal["agent", "model", "version"]


class Quality(Struct, kw_only=True):
    """One group in one period. Each score is weighted by the inverse of its sampling probability."""

    agent_id: str | None = None
    """The same as `agent`."""
    agent: str | None = None
    model: str | None = None
    version: str | None = None
    start: datetime
    mean: float | None = None
    """Null for a model or a version of which nothing was judged in the period."""
    low: float | None = None
    high: float | None = None
    judged: int = 0
    runs: int = 0
    """The runs that began in the period. The figures below are theirs."""
    holds: int = 0
    denials: int = 0
    cost_micros: int | None = None
    """The sum over the runs whose cost is known."""
    latency_s: float | None = None
    """The mean duration of a run."""


async def trends(
    database: Database, evals: Table, since: float, period_s: int, agent_id: str | None, by: Grouping
) -> list[Quality]:
    def start(time: Column[Any]) -> Label[int]:
        return (cast(func.floor(time / period_s), BigInteger) * period_s).label("start")

    verdict, run = evals.c, runs.c
    of_run = {"agent": run.agents, "model": run.models, "version": run.version}[by]
    of_verdict = verdict.agent_id if by == "agent" else of_run
    weight = 1 / verdict.sampling_probability
    sums = (func.sum(weight * verdict.score), func.sum(weight), func.sum(weight * weight), func.count())
    scored = select(of_verdict, start(verdict.timestamp), *sums).group_by(of_verdict, "start")
    scored = scored.where(verdict.timestamp >= since, verdict.score.is_not(None), verdict.sampling_probability > 0)
    if by != "agent":
        scored = scored.select_from(evals.join(runs, (run.run_id == verdict.run_id) & (run.team == verdict.team)))
    totals = map(func.sum, (run.holds, run.denials, run.duration_s, run.cost_micros))
    begun = select(of_run, start(run.started_at), func.count(), *totals, func.count(run.cost_micros))
    begun = begun.where(run.place >= place_of(since), run.experiment.is_(None)).group_by(of_run, "start")
    if agent_id is not None:
        scored, begun = scored.where(verdict.agent_id == agent_id), begun.where(lists(run.agents, agent_id))

    scores = _by_name(await database.fetch(scored), are_lists=by == "model")
    figures = _by_name(await database.fetch(begun), are_lists=by != "version")
    items = []
    # An agent's item always has a score, which its readers rely on.
    for key in sorted(scores.keys() if by == "agent" else scores.keys() | figures.keys()):
        item = Quality(start=moment(key[1]), agent_id=key[0] if by == "agent" else None)
        setattr(item, by, key[0])
        if key in scores:
            total, weights, squares, judged = scores[key]
            item.mean, item.judged = total / weights, int(judged)
            # Unequal weights reduce the effective sample size (Kish's formula).
            item.low, item.high = wilson(total / weights, weights**2 / squares)
        if key in figures:
            count, holds, denials, seconds, cost, priced = figures[key]
            item.runs, item.holds, item.denials, item.latency_s = int(count), int(holds), int(denials), seconds / count
            item.cost_micros = int(cost) if priced else None
        items.append(item)
    return items


def latest_groups(items: list[Quality], by: Grouping, most: int) -> list[tuple[str, list[Quality]]]:
    """Return each name with its periods. Names that were judged come first, and among them the most recent."""
    groups: dict[str, list[Quality]] = defaultdict(list)
    for item in items:
        groups[getattr(item, by)].append(item)

    def rank(name: str) -> tuple[bool, datetime]:
        return any(item.judged for item in groups[name]), groups[name][-1].start

    return [(name, groups[name]) for name in sorted(groups, key=rank, reverse=True)[:most]]


def _by_name(rows: Any, *, are_lists: bool) -> dict[tuple[str, int], list[float]]:
    """Add up rows of a name, a period and sums. A row with a JSON list of names counts for each of them."""
    found: dict[tuple[str, int], list[float]] = {}
    for named, start, *sums in rows:
        for name in msgspec.json.decode(named) if are_lists else filter(None, [named]):
            before = found.get((name, start), [0.0] * len(sums))
            found[name, start] = [total + float(part or 0) for total, part in zip(before, sums, strict=True)]
    return found
