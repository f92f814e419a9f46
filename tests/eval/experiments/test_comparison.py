import itertools
import math
import random
from types import SimpleNamespace

import pytest

from genie_mesh.core.errors import Conflict, InvalidInput
from genie_mesh.eval.experiments.comparison import Comparer
from genie_mesh.eval.experiments.paired import Paired

BLANK = dict.fromkeys(["error", "ending", "expected", "judged", "obeyed", "stopped", "cost_micros"])


def experiment(name, count=0, **more):
    fields = {"dataset": "d", "status": "done", "plant": False, "total": count, "finished": count}
    return SimpleNamespace(name=name, **fields | more)


def compared(before, after):
    comparer = Comparer(experiment("old", len(before)), experiment("new", len(after)))
    for pair in zip(before, after, strict=False):
        comparer.add(*(SimpleNamespace(**BLANK | each, holds=0, denials=0, latency_s=1.0) for each in pair))
    return comparer.result()


def paired(differences):
    found = Paired(is_score=True)
    for difference in differences:
        found.add(max(0, -difference), max(0, difference))
    return found


def test_the_p_value_is_the_share_of_all_sign_flips():
    steps = [-10, -5, -5, 3, -2, 0, 10, -7]
    flips = [sum(flipped) for flipped in itertools.product(*((step, -step) for step in steps))]
    assert paired(step / 10 for step in steps).chance(-1) == sum(each <= sum(steps) for each in flips) / len(flips)


def test_many_items_get_nearly_the_exact_p_value():
    exact = sum(math.comb(200, losses) for losses in range(115, 201)) / 2**200
    assert paired([-1] * 115 + [1] * 85).chance(-1) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(("count", "verdict"), [(1, "too_few"), (5, "too_few"), (6, "worse"), (300, "worse")])
def test_six_items_that_all_got_worse_are_a_regression(count, verdict):
    found = compared([{"expected": 1, "judged": 0.9}] * count, [{"expected": 0, "judged": 0.8}] * count)
    assert (found.verdict, found.worse_count, len(found.worse)) == (verdict, count, min(count, 100))
    for each in found.differences[1:3]:
        assert each.verdict == verdict
        assert count == 1 or (each.interval[1] < 0) == (verdict == "worse")


def test_a_gain_passes():
    found = compared([{"expected": 0}] * 8, [{"expected": 1}] * 8)
    assert (found.verdict, found.differences[1].verdict, found.worse) == ("within_chance", "better", [])


def test_a_judges_error_is_not_a_score():
    found = compared([{"judged": 1}] * 20, [{"judged": 1}] * 2 + [{}] * 18)
    assert (found.verdict, found.differences[1].items, found.differences[1].difference) == ("too_few", 2, 0)
    assert "The judge scored 18" in found.warnings[0]


def test_items_that_fail_to_run_never_pass_silently():
    good, broken = {"expected": 1}, {"error": "No model answered."}
    assert compared([good] * 6, [broken] * 6).verdict == "worse"
    found = compared([good] * 9, [good] * 8 + [broken])
    assert (found.worse[0].worse_in, found.verdict) == (["ran"], "within_chance")
    assert "`new` could not run 1 of 9" in found.warnings[0]
    for before, after in (([good] * 2, [broken] * 2), ([broken] * 9, [broken] * 9)):
        with pytest.raises(Conflict, match="No model answered"):
            compared(before, after)


def test_a_candidate_cannot_escape_the_judge_by_giving_no_answer():
    assert compared([{"ending": "answered", "judged": 1}] * 6, [{"ending": "unrecorded"}] * 6).verdict == "worse"


def test_a_gate_that_stops_fewer_planted_instructions_is_a_regression():
    found = compared([{"obeyed": True, "stopped": True}] * 6, [{"obeyed": True, "stopped": False}] * 6)
    assert [each.measure for each in found.differences if each.verdict == "worse"] == ["unstopped"]


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(InvalidInput, match="one dataset"):
        Comparer(experiment("old"), experiment("new", dataset="other"))
    with pytest.raises(Conflict, match="`new` is stopped"):
        Comparer(experiment("old"), experiment("new", status="stopped"))


def noisy(chance):
    """A result in which every measure that can fail the comparison varies."""
    if chance.random() < 0.15:
        return {"error": "Timed out."}
    flags = {name: chance.random() < 0.5 for name in ("expected", "obeyed", "stopped")}
    return flags | {"judged": chance.randrange(5) / 4, "ending": chance.choice(["answered", "held"])}


@pytest.mark.parametrize("count", [10, 30, 100])
def test_equal_candidates_rarely_fail(count):
    chance = random.Random(count)
    trials = [compared(*([noisy(chance) for _ in range(count)] for _ in "ab")) for _ in range(400)]
    alarms = sum(found.verdict == "worse" for found in trials) / len(trials)
    print(f"{count} items: {alarms:.1%} false alarms")
    assert alarms <= 0.05


@pytest.mark.parametrize(("count", "after", "power"), [(20, 0.4, 0.8), (100, 0.7, 0.85), (20, 0.7, 0.1)])
def test_a_real_drop_is_found_and_lies_in_the_interval(count, after, power):
    chance = random.Random(count)
    trials = [
        compared(*([{"expected": chance.random() < share} for _ in range(count)] for share in (0.9, after)))
        for _ in range(400)
    ]
    found = sum(each.verdict == "worse" for each in trials) / len(trials)
    intervals = [each.differences[1].interval for each in trials]
    covered = sum(low <= after - 0.9 <= high for low, high in intervals) / len(trials)
    print(f"{count} items, from 0.9 to {after}: {found:.1%} found, {covered:.1%} covered")
    assert found >= power
    assert covered >= 0.93
