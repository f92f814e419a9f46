"""Experiments, their results, and the comparison of two."""

from typing import Annotated

from litestar import get, post
from litestar.params import FromPath, JSONBody, QueryParameter
from msgspec import Meta, Struct, structs

from genie_mesh.app.api.call import After, Call, Limit, Routes
from genie_mesh.app.api.roles import OPERATORS, READERS
from genie_mesh.core.errors import InvalidInput, NotFound
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.section import Name
from genie_mesh.core.storage.page import Page
from genie_mesh.core.teams import TeamName, in_team
from genie_mesh.eval.datasets.datasets import Datasets
from genie_mesh.eval.experiments.comparison import Comparison, compare
from genie_mesh.eval.experiments.experiments import Experiment, Experiments, ItemResult, Plan


class NewExperiment(Struct, forbid_unknown_fields=True):
    name: TeamName
    dataset: Name
    model: Name | None = None
    """A model or a provider's name. Without it, the items go to the server's own agents."""
    system: Annotated[str, Meta(min_length=1, max_length=200_000)] | None = None
    """Replaces each item's system prompt."""
    plant: bool = False
    concurrency: Annotated[int, Meta(ge=1, le=16)] = 4


def routes(experiments: Experiments, datasets: Datasets, llm: Llm) -> Routes:
    @post("/v1/experiments", opt=OPERATORS, status_code=200)
    async def start_experiment(request: Call, data: JSONBody[NewExperiment]) -> Experiment:
        """Start to run a dataset in the background. It spends the caller's budgets."""
        if data.model is None and data.system is not None:
            raise InvalidInput("A system prompt needs a model, since the server's own agents write their own.")
        if data.model is not None and not llm.configured:
            raise InvalidInput("No LLM is configured: add one to llm.providers.")
        with in_team(request.caller.team):
            if not (total := await datasets.count(data.dataset)):
                raise NotFound("There is no dataset of that name.")
            return await experiments.create(Plan(**structs.asdict(data), caller=request.caller), total)

    @post("/v1/experiments/{name:str}/stop", opt=OPERATORS, status_code=200)
    async def stop_experiment(request: Call, name: FromPath[str]) -> Experiment:
        """Stop an experiment. The items that have begun are finished."""
        return await experiments.stop(name, request.caller.subject, f"{request.caller.subject} asked for that.")

    @post("/v1/experiments/{name:str}/resume", opt=OPERATORS, status_code=200)
    async def resume_experiment(request: Call, name: FromPath[str]) -> Experiment:
        """Go on with an experiment that was stopped."""
        return await experiments.resume(name, request.caller.subject)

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

    @get("/v1/experiments/{name:str}/comparison", opt=READERS)
    async def compare_experiments(
        name: FromPath[str], baseline: Annotated[str, QueryParameter(description="The experiment to compare it with.")]
    ) -> Comparison:
        """Say whether this experiment is worse than a baseline beyond chance. Both must have finished one dataset."""
        return await compare(experiments, baseline, name)

    return [
        start_experiment,
        stop_experiment,
        resume_experiment,
        list_experiments,
        read_experiment,
        list_results,
        compare_experiments,
    ]
