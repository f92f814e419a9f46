"""The page of the spending report, and its download."""

import math
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple, get_args

from litestar import Response, get
from msgspec import Struct

from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import READERS
from genie_mesh.app.console.render import HEADERS, Pages
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.governance.controls.spend import Grouping, Period, Spend, SpendReport, Spent, date_of

_DEFAULT_DAYS = 30
_MAX_BARS = 92
_MAX_ROWS = 200


class _Wanted(Struct):
    since: str | None = None
    until: str | None = None
    by: Grouping = "team"


class _Bar(NamedTuple):
    first: date
    last: date
    tokens: int
    cost: float


def routes(pages: Pages, spend: Spend, clock: Clock) -> Routes:
    async def report_for(request: Call) -> tuple[SpendReport, range]:
        wanted = request.query_as(_Wanted)
        first, last = Period.parse(wanted.since, wanted.until)
        last = max(int(clock()) // DAY_S, first or 0) if last is None else last
        first = max(0, last - _DEFAULT_DAYS + 1) if first is None else first
        return await spend.report(wanted.by, Period(first, last)), range(first, last + 1)

    @get("/console/spend", opt=READERS, include_in_schema=False)
    async def spend_page(request: Call) -> Response[str]:
        report, days = await report_for(request)
        bars = _bars(await spend.by_day(Period(days.start, days.stop - 1)), days)
        return await pages.page(
            request, "spend", report=report, rows=report.items[:_MAX_ROWS], bars=bars, groupings=get_args(Grouping)
        )

    @get("/console/spend.csv", opt=READERS, include_in_schema=False)
    async def spend_csv(request: Call) -> Response[str]:
        report, _ = await report_for(request)
        name = f"spend-by-{report.by}-{report.since}-to-{report.until}.csv"
        headers = HEADERS | {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(report.as_csv(), media_type="text/csv", headers=headers)

    return [spend_page, spend_csv]


def _bars(by_day: Mapping[int, Spent], days: range) -> list[_Bar]:
    """One bar for each day, or for several days if the period is long."""
    width, bars = max(1, math.ceil(len(days) / _MAX_BARS)), []
    for start in range(0, len(days), width):
        span = days[start : start + width]
        spent = [each for day, each in by_day.items() if day in span]
        tokens, cost = sum(each.tokens for each in spent), sum(each.cost or 0 for each in spent)
        bars.append(_Bar(date_of(span[0]), date_of(span[-1]), tokens, cost))
    return bars
