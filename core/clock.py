"""Time, injected so that long windows and slow jobs are tested without sleeping."""

from collections.abc import Callable
from datetime import UTC, datetime

DAY_S = 86400

Clock = Callable[[], float]
"""Returns seconds since the Unix epoch, as `time.time` does."""


def moment(seconds: float) -> datetime:
    """The UTC time that is written as RFC 3339 in JSON."""
    return datetime.fromtimestamp(seconds, UTC)


def seconds_of(when: datetime) -> float:
    """Seconds since the epoch. A time without a zone is taken as UTC."""
    return (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()
