"""The pages of datasets and their items."""

from litestar import Response, get
from litestar.params import FromPath

from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import READERS
from genie_mesh.app.console.render import Pages
from genie_mesh.core.teams import in_team
from genie_mesh.eval.datasets.datasets import Datasets

_SHOWN = 25


def routes(pages: Pages, datasets: Datasets) -> Routes:
    @get("/console/datasets", opt=READERS, include_in_schema=False)
    async def all_datasets(request: Call, after: After = None) -> Response[str]:
        return await pages.page(request, "datasets", found=await datasets.list_all(_SHOWN, after))

    @get("/console/datasets/{name:str}", opt=READERS, include_in_schema=False)
    async def dataset(request: Call, name: FromPath[str], after: After = None) -> Response[str]:
        with in_team(owner := await datasets.team_of(name)):
            found, count = await datasets.page(name, _SHOWN, after), await datasets.count(name)
        return await pages.page(request, "dataset", name=name, owner=owner, found=found, count=count)

    return [all_datasets, dataset]
