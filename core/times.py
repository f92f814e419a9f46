"""Parses times as people type them into a query or a flag."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

from genie_mesh.core.clock import moment
from genie_mesh.core.errors import InvalidInput

_DATE = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)|(\d{4})(\d\d)(\d\d)", re.ASCII)
_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?|\d{8}T\d{4}(?:\d\d)?)(Z|[-+ ]\d\d:?[0-5]\d)?", re.ASCII
)
# Shorter and longer numbers are far more likely a year, a month or milliseconds than a time in 1970 or 5000.
_EPOCH = re.compile(r"(?:0|[1-9]\d{8,10})(?:\.\d+)?", re.ASCII)
_DATE_AND_HOUR = re.compile(r"20\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-3])")


def parse_time(text: str, name: str, *, end_of_day: bool = False) -> datetime:
    """Read a date, a time or epoch seconds, in UTC unless it has an offset. `name` is the field, for the error.

    A date stands for the midnight that starts it, or with `end_of_day` for the one that ends it.
    """
    text = text.strip().upper()
    with suppress(ValueError):
        if match := _DATE.fullmatch(text):
            day = date(*(int(part) for part in match.groups() if part))
            if end_of_day and day == date.max:
                return datetime.combine(day, time.max, UTC)
            if end_of_day:
                day += timedelta(days=1)
            return datetime.combine(day, time.min, UTC)
        if match := _TIME.fullmatch(text):
            # A plus sign that was not escaped in a URL arrives as a space.
            return datetime.fromisoformat(match[1] + (match[2] or "Z").replace(" ", "+"))
        if _EPOCH.fullmatch(text) and not _DATE_AND_HOUR.fullmatch(text):
            return moment(float(text))
    raise InvalidInput(
        f"{name}: expected a date such as 2026-12-20 or a time such as 2026-12-20T09:30:00Z, got {text[:40]!r}."
    )


def parse_period(since: str | None, until: str | None) -> tuple[datetime | None, datetime | None]:
    """Return the start of a period and the first moment after it. A date as `until` is part of the period."""
    return (
        None if since is None else parse_time(since, "since"),
        None if until is None else parse_time(until, "until", end_of_day=True),
    )
