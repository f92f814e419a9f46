"""Datasets and their items."""

from litestar import delete, get, post
from litestar.params import FromPath, JSONBody
from msgspec import Struct

from genie_mesh.app.api.body_limit import WITH_HISTORY
from genie_mesh.app.api.call import After, Call, Limit, Routes
from genie_mesh.app.api.roles import OPERATORS, READERS
from genie_mesh.core.storage.page import Page
from genie_mesh.core.teams import in_team
from genie_mesh.eval.datasets.curator import Curator
from genie_mesh.eval.datasets.datasets import Dataset, Datasets
from genie_mesh.eval.datasets.items import Draft, Item

_ITEMS = "/v1/datasets/{name:str}/items"


class ItemImport(Struct, forbid_unknown_fields=True):
    items: list[Draft]


class ItemsAdded(Struct):
    added: int


class ItemDeleted(Struct):
    id: str


def routes(datasets: Datasets, curator: Curator) -> Routes:
    @get("/v1/datasets", opt=READERS)
    async def list_datasets(limit: Limit = 100, after: After = None) -> Page[Dataset]:
        """List the datasets by name."""
        return await datasets.list_all(limit, after)

    @get(_ITEMS, opt=READERS)
    async def list_items(name: FromPath[str], limit: Limit = 100, after: After = None) -> Page[Item]:
        """List the items of a dataset, oldest first."""
        with in_team(await datasets.team_of(name)):
            return await datasets.page(name, limit, after)

    @post(_ITEMS, opt=OPERATORS, status_code=200)
    async def add_item(request: Call, name: FromPath[str], data: JSONBody[Draft]) -> Item:
        """Add an item, from `input` or from the captured run that `run_id` names. The first item makes the dataset."""
        return await curator.add(name, data, request.caller.subject)

    @post("/v1/datasets/{name:str}/import", opt=OPERATORS | WITH_HISTORY, status_code=200)
    async def import_items(request: Call, name: FromPath[str], data: JSONBody[ItemImport]) -> ItemsAdded:
        """Add many items, all or none. Each needs `input`, and its `run_id` only links it to a run."""
        return ItemsAdded(await curator.add_all(name, data.items, request.caller.subject))

    @delete(_ITEMS + "/{item_id:str}", opt=OPERATORS, status_code=200)
    async def delete_item(request: Call, name: FromPath[str], item_id: FromPath[str]) -> ItemDeleted:
        """Delete an item. A dataset ends with its last item."""
        await curator.delete(name, item_id, request.caller.subject)
        return ItemDeleted(item_id)

    return [list_datasets, list_items, add_item, import_items, delete_item]
