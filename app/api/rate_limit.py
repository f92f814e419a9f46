"""Limits the rate of requests with a token bucket for each subject."""

import math
from collections import OrderedDict

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import OverLimit

_MAX_SUBJECTS = 100_000


class RateLimit:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def spend(self, subject: str, per_minute: int) -> None:
        if not per_minute:
            return
        now = self._clock()
        left, since = self._buckets.pop(subject, (per_minute, now))
        left = min(per_minute, left + max(0.0, now - since) * per_minute / 60)
        self._buckets[subject] = (left - 1 if left >= 1 else left, now)
        if len(self._buckets) > _MAX_SUBJECTS:
            self._buckets.popitem(last=False)
        if left < 1:
            raise OverLimit(
                f"Over limits.requests_per_minute, which is {per_minute} for each subject.",
                rule="limits.rate",
                retry_after_s=math.ceil((1 - left) * 60 / per_minute),
            )
