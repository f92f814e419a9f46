"""The judge's verdicts, and people's review of them."""

from typing import Annotated, Literal

from litestar import get, post
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter
from msgspec import Struct

from genie_mesh.app.api.call import After, Call, Limit, Routes
from genie_mesh.app.api.lists import Ordered
from genie_mesh.app.api.roles import OPERATORS, READERS
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.page import Page, page_of
from genie_mesh.eval.calibration import calibrations
from genie_mesh.eval.calibration.calibrations import Calibration
from genie_mesh.eval.judge.evals import Eval, EvalStore, Label
from genie_mesh.eval.judge.trends import Grouping, Quality

_PERIOD_S = {"hour": 3600, "day": DAY_S}


class Review(Struct):
    label: Label


def routes(evals: EvalStore, clock: Clock, directory: DataDirectory) -> Routes:
    @get("/v1/evals", opt=READERS)
    async def list_evals(
        trace_id: FromQuery[str | None] = None,
        run_id: FromQuery[str | None] = None,
        agent_id: FromQuery[str | None] = None,
        max_score: Annotated[float | None, QueryParameter(ge=0, le=1)] = None,
        limit: Limit = 100,
        after: After = None,
        order: Ordered = "desc",
    ) -> Page[Eval]:
        """List the judge's verdicts and callers' annotations, newest first."""
        return await evals.search(
            limit, after, max_score, order=order, trace_id=trace_id, run_id=run_id, agent_id=agent_id
        )

    @get("/v1/evals/review", opt=READERS)
    async def review_queue(limit: Limit = 100, after: After = None, order: Ordered = "desc") -> Page[Eval]:
        """List the low-scoring answers that nobody has labelled, with their questions."""
        return await evals.search(limit, after, order=order, review="waiting")

    @post("/v1/evals/{eval_id:str}/review", opt=OPERATORS, status_code=200)
    async def review(request: Call, eval_id: FromPath[str], data: JSONBody[Review]) -> Eval:
        """Label a judged answer as good or bad. The label is added to the calibration set."""
        return await evals.label(eval_id, data.label, request.caller.subject)

    @get("/v1/evals/trends", opt=READERS)
    async def quality_trends(
        agent_id: FromQuery[str | None] = None,
        days: Annotated[int, QueryParameter(ge=1, le=366)] = 30,
        period: FromQuery[Literal["hour", "day"]] = "day",
        by: FromQuery[Grouping] = "agent",
    ) -> Page[Quality]:
        """Get the mean score of each agent, model or version for each period, with a 95% interval."""
        return Page(await evals.trends(clock() - days * DAY_S, _PERIOD_S[period], agent_id, by))

    @get("/v1/evals/calibrations", opt=READERS)
    async def list_calibrations(limit: Limit = 100, after: After = None, order: Ordered = "desc") -> Page[Calibration]:
        """List the results of `genie judge calibrate`, newest first."""
        # Results are only ever appended, so a position is a stable cursor.
        kept = {str(place): result for place, result in enumerate(calibrations.read_all(directory.path))}
        places = list(kept if order == "asc" else reversed(kept))
        if after is not None and after not in kept:
            raise InvalidInput("`after` must be the `next` of an earlier page.")
        page = page_of(places if after is None else places[places.index(after) + 1 :], limit, str)
        return Page([kept[place] for place in page.items], page.next)

    return [list_evals, review_queue, review, quality_trends, list_calibrations]
