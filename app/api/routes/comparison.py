"""The comparison of two experiments."""

from typing import Annotated

from litestar import get
from litestar.params import FromPath, QueryParameter

from genie_mesh.app.api.call import Routes
from genie_mesh.app.api.roles import READERS
from genie_mesh.eval.experiments.comparison import Comparison, compare
from genie_mesh.eval.experiments.experiments import Experiments


def routes(experiments: Experiments) -> Routes:
    @get("/v1/experiments/{name:str}/comparison", opt=READERS)
    async def compare_experiments(
        name: FromPath[str], baseline: Annotated[str, QueryParameter(description="The experiment to compare it with.")]
    ) -> Comparison:
        """Say whether this experiment is worse than a baseline beyond chance. Both must have finished one dataset."""
        return await compare(experiments, baseline, name)

    return [compare_experiments]
