"""Experiments and their results."""

from litestar import get
from litestar.params import FromPath

from genie_mesh.app.api.call import After, Limit, Routes
from genie_mesh.app.api.roles import READERS
from genie_mesh.core.storage.page import Page
from genie_mesh.eval.experiments.records import Experiment, ItemResult
from genie_mesh.eval.experiments.store import Experiments


def routes(experiments: Experiments) -> Routes:
    @get("/v1/experiments", opt=READERS)
    async def list_experiments(limit: Limit = 100, after: After = None) -> Page[Experiment]:
        """List the experiments, newest first."""
        return await experiments.search(limit, after)

    @get("/v1/experiments/{name:str}", opt=READERS)
    async def read_experiment(name: FromPath[str]) -> Experiment:
        """Get an experiment and its progress."""
        return await experiments.read(name)

    @get("/v1/experiments/{name:str}/results", opt=READERS)
    async def list_results(name: FromPath[str], limit: Limit = 100, after: After = None) -> Page[ItemResult]:
        """List the result of each finished item, by the item's id."""
        return await experiments.results(name, limit, after)

    return [list_experiments, read_experiment, list_results]
