"""One run with its hops and verdicts, as the API and the console show it."""

from datetime import datetime

from msgspec.structs import asdict

from genie_mesh.agents.held_runs import HeldRuns
from genie_mesh.eval.history.edges import Edge, chain_holds
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.history.runs import Run
from genie_mesh.eval.judge.evals import Eval, EvalStore
from genie_mesh.governance.model.caller import Caller


class RunDetail(Run):
    hops: list[Edge]
    """The run's hops, each with the gate's decisions under `checks`."""
    chain_ok: bool
    """True if the hops' hashes link up to `last_edge_hash`."""
    verdicts: list[Eval]
    answer: str | None
    """The answer of a run that was held and then resumed. Only its owner or an admin sees it."""
    erased_at: datetime | None
    """The time at which the run's texts were last erased."""


class RunDetails:
    def __init__(self, history: History, held_runs: HeldRuns, evals: EvalStore) -> None:
        self._history = history
        self._held_runs = held_runs
        self._evals = evals

    async def read(self, run_id: str, caller: Caller) -> RunDetail:
        run = await self._history.read(run_id, caller)
        edges = await self._history.edges.of_run(run_id)
        # Hops that came in after the record was read are left for the next look.
        for count, edge in enumerate(edges, 1):
            if edge.hash == run.last_edge_hash:
                edges = edges[:count]
                break
        held = await self._held_runs.find(run_id) if caller.is_or_admin(run.owner) else None
        hidden = {check.step_id for edge in edges if edge.hidden_from(caller) for check in edge.checks}
        shown = [edge.without_previews() if edge.hidden_from(caller) else edge for edge in edges]
        verdicts = (await self._evals.search(1000, None, run_id=run_id)).items
        return RunDetail(
            **asdict(run),
            hops=sorted(shown, key=lambda edge: edge.hop_index),
            chain_ok=chain_holds(edges, run.last_edge_hash),
            verdicts=[verdict for verdict in verdicts if verdict.message_id not in hidden],
            answer=held.answer if held else None,
            erased_at=await self._history.erased_at(run_id),
        )
