"""The pages that evaluate agents: the judge's scores, datasets and experiments."""

from collections.abc import Iterable

from litestar import Response, get
from litestar.params import FromPath, FromQuery
from msgspec import Struct

from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import READERS
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.console.render import Pages
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.json_value import as_text
from genie_mesh.core.teams import in_team
from genie_mesh.eval.calibration import calibrations
from genie_mesh.eval.datasets.datasets import Datasets
from genie_mesh.eval.experiments.comparison import compare
from genie_mesh.eval.experiments.experiments import Experiments, ItemResult
from genie_mesh.eval.judge.evals import EvalStore
from genie_mesh.eval.judge.trends import Grouping, latest_groups

_PAGE = 50
_MAX_BASELINES = 200
_TREND_DAYS = 14
_DATASET_PAGE = 25


class _TrendChoice(Struct):
    by: Grouping = "agent"


def quality_routes(clock: Clock, pages: Pages, evals: EvalStore, directory: DataDirectory) -> Routes:
    @get("/console/quality", opt=READERS, include_in_schema=False)
    async def quality(request: Call) -> Response[str]:
        since = (clock() // DAY_S - _TREND_DAYS + 1) * DAY_S
        by = request.query_as(_TrendChoice).by
        return await pages.page(
            request,
            "quality",
            since=since,
            days=_TREND_DAYS,
            by=by,
            groups=latest_groups(await evals.trends(since, DAY_S, None, by), by, _PAGE),
            queue=(await evals.search(20, None, review="waiting")).items,
            calibration=next(reversed(calibrations.read_all(directory.path)), None),
        )

    return [quality]


def dataset_routes(pages: Pages, datasets: Datasets) -> Routes:
    @get("/console/datasets", opt=READERS, include_in_schema=False)
    async def all_datasets(request: Call, after: After = None) -> Response[str]:
        return await pages.page(request, "datasets", found=await datasets.list_all(_DATASET_PAGE, after))

    @get("/console/datasets/{name:str}", opt=READERS, include_in_schema=False)
    async def dataset(request: Call, name: FromPath[str], after: After = None) -> Response[str]:
        with in_team(owner := await datasets.team_of(name)):
            found, count = await datasets.page(name, _DATASET_PAGE, after), await datasets.count(name)
        return await pages.page(request, "dataset", name=name, owner=owner, found=found, count=count)

    return [all_datasets, dataset]


def experiment_routes(pages: Pages, experiments: Experiments, datasets: Datasets) -> Routes:
    async def questions_of(results: Iterable[ItemResult]) -> dict[str, str]:
        """Each item's last message. An item that has been deleted is left out."""
        items = [await datasets.read(result.item_id) for result in results]
        return {item.id: as_text(item.input[-1].get("content") or "") for item in items if item and item.input}

    @get("/console/experiments", opt=READERS, include_in_schema=False)
    async def experiments_page(request: Call, after: After = None) -> Response[str]:
        return await pages.page(request, "experiments", found=await experiments.search(_PAGE, after))

    @get("/console/experiments/{name:str}", opt=READERS, include_in_schema=False)
    async def experiment_page(request: Call, name: FromPath[str], after: After = None) -> Response[str]:
        experiment, results = await experiments.read(name), await experiments.results(name, _PAGE, after)
        baselines = [
            other.name
            for other in (await experiments.search(_MAX_BASELINES, None)).items
            if (other.dataset, other.team, other.status) == (experiment.dataset, experiment.team, "done")
            and other.name != name
        ]
        questions = await questions_of(results.items)
        return await pages.page(
            request, "experiment", experiment=experiment, results=results, baselines=baselines, questions=questions
        )

    @get("/console/experiments/{name:str}/comparison", opt=READERS, include_in_schema=False)
    async def comparison_page(request: Call, name: FromPath[str], baseline: FromQuery[str]) -> Response[str]:
        comparison = await compare(experiments, baseline, name)
        questions = await questions_of(pair.candidate for pair in (*comparison.worse, *comparison.others))
        owner = (await experiments.read(name)).team
        return await pages.page(request, "comparison", comparison=comparison, questions=questions, owner=owner)

    return [experiments_page, experiment_page, comparison_page]
