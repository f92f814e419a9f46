"""The clock. It is injected, so that long windows and slow jobs can be tested without sleeping."""

from collections.abc import Callable
from datetime import UTC, datetime

DAY_S = 86400

Clock = Callable[[], float]
"""Returns seconds since the Unix epoch, as `time.time` does."""


def moment(seconds: float) -> datetime:
    """Convert epoch seconds to a UTC time, which JSON shows in RFC 3339 format."""
    return datetime.fromtimestamp(seconds, UTC)


def seconds_of(when: datetime) -> float:
    """Convert a time to epoch seconds. A time without a zone is taken as UTC."""
    return (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()
