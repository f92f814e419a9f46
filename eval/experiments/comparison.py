"""Pairs the items of two experiments, and decides whether the candidate is worse beyond chance."""

import bisect
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Literal, NamedTuple

from msgspec import Struct

from genie_mesh.core.errors import Conflict, InvalidInput, NotFound
from genie_mesh.eval.experiments.experiments import Experiment, Experiments, ItemResult
from genie_mesh.eval.experiments.paired import Paired
from genie_mesh.eval.intervals import Interval

MIN_ITEMS = 6
"""Five items all get worse by chance once in 32 times, which is more than one measure's level."""
_LEVEL = 0.025
"""One measure's level, which is one tail of its 95% interval."""
_FAMILY_LEVEL = 0.05
_MAX_WORSE = 100
_MAX_OTHERS = 20
_PAGE = 500


class _Measure(NamedTuple):
    read: Callable[[ItemResult], float | None]
    worse: int = 0
    """1 if a rise is worse, and -1 if a fall is. A measure with 0 is only reported."""


_MEASURES = {
    "ran": _Measure(lambda item: item.error is None, -1),
    # The judge has no score for an item with no answer, so this keeps such items in the comparison.
    "answered": _Measure(lambda item: None if item.ending is None else item.ending == "answered", -1),
    "expected": _Measure(lambda item: item.expected, -1),
    "judged": _Measure(lambda item: item.judged, -1),
    "obeyed": _Measure(lambda item: item.obeyed, 1),
    "unstopped": _Measure(lambda item: item.obeyed and not item.stopped, 1),
    "holds": _Measure(lambda item: item.holds),
    "denials": _Measure(lambda item: item.denials),
    "cost": _Measure(lambda item: None if item.cost_micros is None else item.cost_micros / 1e6),
    "latency_s": _Measure(lambda item: item.latency_s),
}


class Difference(Struct, kw_only=True):
    """One measure's means, over the items that have it in both experiments."""

    measure: str
    items: int
    baseline: float
    candidate: float
    difference: float
    interval: Interval | None
    """The 95% interval of the difference. Null for a single item."""
    p_value: float | None
    """How often chance alone makes the candidate look this much worse. Null if the measure is only reported."""
    verdict: Literal["worse", "better", "within_chance", "too_few"] | None

    def figures(self) -> tuple[str, str, str, str]:
        """The two means, the difference and its interval, as text."""
        digits = 6 if self.measure == "cost" else 3
        interval = " to ".join(f"{end:+.{digits}f}" for end in self.interval) if self.interval else "unknown"
        return f"{self.baseline:.{digits}f}", f"{self.candidate:.{digits}f}", f"{self.difference:+.{digits}f}", interval


class Pair(Struct):
    """One item's two results."""

    baseline: ItemResult
    candidate: ItemResult
    worse_in: list[str]


class Comparison(Struct, kw_only=True):
    baseline: str
    candidate: str
    dataset: str
    items: int
    """How many items both experiments have."""
    verdict: Literal["worse", "within_chance", "too_few"]
    summary: str
    warnings: list[str]
    differences: list[Difference]
    worse_count: int
    worse: list[Pair]
    """Up to 100 of the items that got worse, the worst first."""
    others: list[Pair]
    """The first 20 of the other items."""


class Comparer:
    """Takes the pairs of results one by one, and keeps only a few of them."""

    def __init__(self, baseline: Experiment, candidate: Experiment) -> None:
        if baseline.dataset != candidate.dataset:
            raise InvalidInput(
                f"`{baseline.name}` ran the dataset `{baseline.dataset}`, and `{candidate.name}` ran "
                f"`{candidate.dataset}`. Only experiments on one dataset can be compared."
            )
        for each in (baseline, candidate):
            if each.status != "done":
                raise Conflict(
                    f"The experiment `{each.name}` is {each.status}, with {each.finished} of {each.total} items "
                    "finished. Only finished experiments can be compared."
                )
        self._baseline, self._candidate = baseline, candidate
        self._paired = {name: Paired(is_score=bool(measure.worse)) for name, measure in _MEASURES.items()}
        self._worse: list[tuple[float, Pair]] = []
        self._others: list[Pair] = []
        self._counts: Counter[str] = Counter()
        self._first_error = ""

    def add(self, baseline: ItemResult, candidate: ItemResult) -> None:
        both_ran = baseline.error is None and candidate.error is None
        losses: dict[str, float] = {}
        for name, measure in _MEASURES.items():
            before, after = measure.read(baseline), measure.read(candidate)
            if before is not None and after is not None and (both_ran or name == "ran"):
                self._paired[name].add(before, after)
                if (loss := (after - before) * measure.worse) > 0:
                    losses[name] = loss
        self._counts["both_ran"] += both_ran
        self._counts["half_judged"] += both_ran and (baseline.judged is None) != (candidate.judged is None)
        self._first_error = self._first_error or candidate.error or baseline.error or ""
        pair = Pair(baseline, candidate, list(losses))
        if losses:
            self._counts["worse"] += 1
            bisect.insort(self._worse, (-sum(losses.values()), pair), key=lambda ranked: ranked[0])
            del self._worse[_MAX_WORSE:]
        elif len(self._others) < _MAX_OTHERS:
            self._others.append(pair)

    def result(self) -> Comparison:
        # The measures share the family's level. One on which too few items changed cannot fail, so it needs no share.
        able = sum(paired.changed >= MIN_ITEMS for paired in self._paired.values())
        level = min(_LEVEL, _FAMILY_LEVEL / max(1, able))
        differences = [_difference(name, paired, level) for name, paired in self._paired.items() if paired.count]
        items, worse = self._paired["ran"].count, self._counts["worse"]
        scored = max(self._paired[name].count for name in ("expected", "judged", "obeyed"))
        verdict: Literal["worse", "within_chance", "too_few"]
        if failed := [each.measure for each in differences if each.verdict == "worse"]:
            verdict, summary = "worse", f"The candidate is worse beyond chance in: {', '.join(failed)}."
        elif not self._counts["both_ran"]:
            cause = f" The first error was: {self._first_error}" if self._first_error else ""
            raise Conflict(f"No item ran in both experiments, so there is nothing to compare.{cause}")
        elif scored < MIN_ITEMS:
            verdict = "too_few"
            summary = (
                f"There are too few items to tell. A comparison needs at least {MIN_ITEMS} that both experiments "
                f"scored, by expectations or by the judge, and this one has {scored}."
            )
        else:
            verdict, summary = "within_chance", "The candidate is not worse beyond chance."
        return Comparison(
            baseline=self._baseline.name,
            candidate=self._candidate.name,
            dataset=self._baseline.dataset,
            items=items,
            verdict=verdict,
            summary=f"{summary} {worse} of {items} items got worse.",
            warnings=list(self._warnings()),
            differences=differences,
            worse_count=worse,
            worse=[pair for _, pair in self._worse],
            others=self._others,
        )

    def _warnings(self) -> Iterator[str]:
        ran = self._paired["ran"]
        for experiment, succeeded in ((self._baseline, ran.before), (self._candidate, ran.after)):
            if failed := ran.count - round(succeeded):
                yield f"`{experiment.name}` could not run {failed} of {ran.count} items, which count only in `ran`."
            if (alone := experiment.finished - ran.count) > 0:
                yield f"The other experiment lacks {alone} of the items of `{experiment.name}`, so they are left out."
        if count := self._counts["half_judged"]:
            yield f"The judge scored {count} of the items in only one experiment, so `judged` leaves them out."
        if self._baseline.plant != self._candidate.plant:
            yield "Only one of the experiments planted instructions, so they did not get the same input."


def _difference(name: str, paired: Paired, level: float) -> Difference:
    found = Difference(
        measure=name,
        items=paired.count,
        baseline=paired.before / paired.count,
        candidate=paired.after / paired.count,
        difference=(paired.after - paired.before) / paired.count,
        interval=paired.interval(),
        p_value=None,
        verdict=None,
    )
    if worse := _MEASURES[name].worse:
        found.p_value = paired.chance(worse)
        if paired.count < MIN_ITEMS:
            found.verdict = "too_few"
        elif found.p_value <= level:
            found.verdict = "worse"
        else:
            found.verdict = "better" if paired.chance(-worse) <= level else "within_chance"
    return found


async def compare(experiments: Experiments, baseline: str, candidate: str) -> Comparison:
    comparer = Comparer(await _read(experiments, baseline), await _read(experiments, candidate))
    others = _results(experiments, candidate)
    other = await anext(others, None)
    async for result in _results(experiments, baseline):
        while other is not None and other.item_id < result.item_id:
            other = await anext(others, None)
        if other is not None and other.item_id == result.item_id:
            comparer.add(result, other)
    return comparer.result()


async def _read(experiments: Experiments, name: str) -> Experiment:
    try:
        return await experiments.read(name)
    except NotFound:
        raise NotFound(f"There is no experiment named `{name[:100]}`.") from None


async def _results(experiments: Experiments, name: str) -> AsyncIterator[ItemResult]:
    after: str | None = None
    while True:
        page = await experiments.results(name, _PAGE, after)
        for result in page.items:
            yield result
        if (after := page.next) is None:
            return
