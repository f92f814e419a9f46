"""Resumes a held run when its step is approved, and ends the run if the step is not approved."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from genie_mesh.agents.held_runs import HeldRun, HeldRuns, read_only
from genie_mesh.agents.mesh import Mesh
from genie_mesh.agents.mesh_run import MeshRun
from genie_mesh.core.errors import Conflict, Denied, GenieError, Unavailable
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import in_team, of_team
from genie_mesh.governance.approvals.approval import Record
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.model.run import is_on_bus
from genie_mesh.governance.session.sessions import Sessions


class Resumption:
    def __init__(
        self,
        mesh: Mesh,
        held_runs: HeldRuns,
        approvals: ApprovalQueue,
        sessions: Sessions,
        switches: KillSwitches,
        journal: Journal,
        timeout_s: float,
    ) -> None:
        self._mesh = mesh
        self._held_runs = held_runs
        self._approvals = approvals
        self._sessions = sessions
        self._switches = switches
        self._journal = journal
        self._timeout_s = timeout_s
        self._going: set[str] = set()
        self._due: set[tuple[str, str]] = set()
        self._wake = asyncio.Event()

    async def sweep(self) -> None:
        """Review every held run, in case its server stopped before it could resume the run."""
        self._review_soon(*await self._held_runs.unfinished())

    @asynccontextmanager
    async def stopped(self, run_id: str) -> AsyncIterator[None]:
        """End a run that is being erased, and let no server resume it during the block.

        Raise `Conflict` if the run does not stop.
        """
        async with self._held_runs.lock(run_id):
            has_stopped = await self._mesh.stop(of_team(run_id), Conflict("It was erased.", rule="erasure.in_flight"))
            held = await self._held_runs.find(run_id)
            if not has_stopped or (held and self._held_runs.may_run_elsewhere(held, self._timeout_s)):
                raise Conflict("The run is still going on.")
            yield

    def may_go_on_elsewhere(self, began_at: float) -> bool:
        return self._held_runs.may_last_elsewhere(began_at, self._timeout_s)

    def on_rest(self, run: MeshRun) -> None:
        self._going.discard(run.state.id)
        if run.waits or run.resumed:
            self._held_runs.save(HeldRun.of(run))
        if run.waits:
            # The approval may have come while other branches were still at work.
            self._review_soon(run.state.key)

    def on_approval(self, record: Record) -> None:
        if record.status != "pending" and is_on_bus(record.run_id):
            self._review_soon((record.team, record.run_id))

    def _review_soon(self, *keys: tuple[str, str]) -> None:
        self._due.update(keys)
        self._wake.set()

    async def work(self) -> None:
        """Review held runs that are due. After a failure or a kill switch, the job's next round continues."""
        while True:
            postponed = set()
            while self._due:
                key = team, run_id = self._due.pop()
                try:
                    with in_team(team):
                        async with self._held_runs.lock(run_id):
                            await self._review(run_id)
                except Unavailable:
                    # One team's kill switch must not keep the runs of the others waiting.
                    postponed.add(key)
            if postponed:
                self._due |= postponed
                return
            self._wake.clear()
            await self._wake.wait()

    async def _review(self, run_id: str) -> None:
        held = None if run_id in self._going else await self._held_runs.find(run_id)
        if held is None or held.status == "ended" or self._held_runs.may_run_elsewhere(held, self._timeout_s):
            return
        records = [await self._approvals.find(parked.approval_id) for parked in held.parked]
        statuses = [record.status if record else "expired" for record in records]
        refusal = _refusal(held, statuses)
        if refusal is None and set(statuses) == {"pending"}:
            return
        if refusal is None:
            self._switches.require_off(scopes.GLOBAL)
            # The run is marked first, so that a crash from here on cannot repeat an effect.
            held.status = "running"
            self._held_runs.save(held)
            await self._journal.durable()
        self._going.add(run_id)
        run = self._revived(held)
        ready = [parked for parked, status in zip(held.parked, statuses, strict=True) if status != "pending"]
        run.parked = [parked for parked in held.parked if parked not in ready]
        self._mesh.resume(run, ready, refusal)
        await self._journal.durable()

    def _revived(self, held: HeldRun) -> MeshRun:
        run = self._mesh.open(self._sessions.revive(held.header, held.learned, held.caller))
        run.resumed, run.restored = True, held.learned
        run.hops, run.agents, run.degraded = held.hops, held.agents, held.degraded
        run.gathered = {agent: read_only(messages) for agent, messages in held.gathered.items()}
        for parked in held.parked:
            parked.received = read_only(parked.received)
        if held.answer is not None:
            run.reply(held.answer)
        return run


def _refusal(held: HeldRun, statuses: Sequence[str]) -> GenieError | None:
    if held.status == "running":
        return Unavailable("The server stopped while the approved run was going on.", rule="server.stopping")
    for status, told in (("rejected", "was rejected"), ("expired", "expired before anyone decided")):
        if status in statuses:
            return Denied(f"The held step {told}.", rule=f"approval.{status}")
    return None
