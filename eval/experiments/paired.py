"""The statistics of one measure that was taken twice on the same items."""

import math
from collections import Counter

from genie_mesh.eval.intervals import Interval, Z

_STEPS = 100
"""The test weighs a difference of scores in hundredths."""
_MAX_EXACT = 100


class Paired:
    """Takes the pairs one by one, in memory that does not grow with their number."""

    def __init__(self, *, is_score: bool) -> None:
        """A score lies between 0 and 1. Only scores can be tested."""
        self.count = 0
        self.before = self.after = 0.0
        self._is_score = is_score
        self._squares = self._largest = 0.0
        self._steps: Counter[int] = Counter()

    def add(self, before: float, after: float) -> None:
        difference = after - before
        self.count += 1
        self.before += before
        self.after += after
        self._squares += difference**2
        self._largest = max(self._largest, abs(difference))
        if self._is_score and (step := round(difference * _STEPS)):
            self._steps[step] += 1

    @property
    def changed(self) -> int:
        return self._steps.total()

    def interval(self) -> Interval | None:
        """Return the 95% interval of the mean difference, or None for a single pair.

        A plain t interval has no width when a few items all change alike. So one imagined gain and one imagined loss
        are added, as Bonett and Price do for paired proportions. Each is as large as the largest change that was seen.
        """
        if self.count < 2:
            return None
        imagined, count = self._largest or float(self._is_score), self.count + 2
        centre = (self.after - self.before) / count
        variance = max(0.0, (self._squares + 2 * imagined**2) / count - centre**2)
        spread = _student(self.count - 1) * math.sqrt(variance / count)
        bound = 1.0 if self._is_score else math.inf
        return max(-bound, centre - spread), min(bound, centre + spread)

    def chance(self, direction: int) -> float:
        """Return the one-sided p-value of the sign-flip test, for a rise (1) or a fall (-1).

        If the two sides are equal, each difference could as well have had the other sign.
        """
        if not self._steps:
            return 1.0
        unit = math.gcd(*self._steps)
        seen = sum(abs(step) // unit * times for step, times in self._steps.items() if step * direction > 0)
        sizes = [(abs(step) // unit, times) for step, times in self._steps.items()]
        if self.changed > _MAX_EXACT:
            mean = sum(size * times for size, times in sizes) / 2
            deviation = math.sqrt(sum(size**2 * times for size, times in sizes)) / 2
            return math.erfc((seen - 0.5 - mean) / deviation / math.sqrt(2)) / 2
        shares = [1.0]
        for size, times in sorted(sizes):
            gap = [0.0] * size
            for _ in range(times):
                shares = [(without + added) / 2 for without, added in zip(shares + gap, gap + shares, strict=True)]
        return sum(shares[seen:])


def _student(freedom: int) -> float:
    """The 97.5th percentile of Student's t, by the Cornish-Fisher series. The series is too low for one degree."""
    if freedom == 1:
        return 12.706
    terms = (Z, (Z**3 + Z) / 4, (5 * Z**5 + 16 * Z**3 + 3 * Z) / 96, (3 * Z**7 + 19 * Z**5 + 17 * Z**3 - 15 * Z) / 384)
    return sum(term / math.pow(freedom, power) for power, term in enumerate(terms))
