"""Holds the agents of one configuration, and runs users' questions through them."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from msgspec import Struct

from genie_mesh.agents.bus import Bus
from genie_mesh.agents.context import Facilities
from genie_mesh.agents.loading import Agent
from genie_mesh.agents.mesh_run import Hop, MeshRun, Parked
from genie_mesh.agents.remote_agent import RemoteAgent
from genie_mesh.agents.runtime import Runtime
from genie_mesh.agents.settings import MeshSettings
from genie_mesh.agents.toolbox import Toolbox
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Abandoned, Conflict, GenieError, Unavailable
from genie_mesh.core.message import Message
from genie_mesh.core.signal import Signal
from genie_mesh.core.teams import in_team
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.session.session import Session

log = logging.getLogger(__name__)

_STOP_S = 5


class Reply(Struct, frozen=True):
    answer: str
    degraded: bool
    agents: list[str]


class Mesh:
    def __init__(
        self,
        settings: MeshSettings,
        agents: Mapping[str, Agent],
        toolbox: Toolbox,
        has_model: bool,
        tracer: Tracer,
        clock: Clock,
    ) -> None:
        self.agents = agents
        self.bus = Bus(settings, tracer, self._deliver)
        self.runtime = Runtime(Facilities(self.bus, has_model, toolbox, tracer), clock)
        self.ended: Signal[MeshRun] = Signal()
        self._settings = settings
        self._live: set[MeshRun] = set()

    async def ask(
        self,
        session: Session,
        content: Any,
        on_hop: Callable[[Hop], None] | None = None,
        recorded: Callable[[str, Any], Any] | None = None,
    ) -> Reply:
        """Return the answer or raise the refusal, once it is audited. Cancelling this call ends the run."""
        run = self.open(session)
        run.recorded = recorded
        if on_hop is not None:
            run.hopped.connect(on_hop)
        self.bus.ask(run, content)
        try:
            await run.replied.wait()
        except asyncio.CancelledError:
            run.fail(Abandoned("The caller went away.", rule="client.disconnected"))
            raise
        await session.durable()
        if run.answer is None:
            raise run.failure or AssertionError("a run replies with an answer or a failure")
        return Reply(run.answer, run.degraded, run.agents)

    def open(self, session: Session) -> MeshRun:
        run = MeshRun(session, self._settings.timeout_s, self._rest)
        self._live.add(run)
        return run

    def resume(self, run: MeshRun, ready: Sequence[Parked], refusal: GenieError | None) -> None:
        """Rerun the turns that were approved, or end the run with the refusal."""
        if refusal is None and any(parked.agent_id not in self.agents for parked in ready):
            refusal = Conflict("The agent that was held is no longer in the mesh.", rule="mesh.replay")
        if refusal is not None:
            run.fail(refusal)
            self._rest(run)
            return
        for parked in ready:
            run.spawn(self.runtime.take_turn(self.agents[parked.agent_id], run, parked.received, parked.done))

    async def drain(self, timeout_s: float) -> None:
        """Give agents that are still working after their run's answer time to finish, then stop them."""
        deadline = asyncio.get_running_loop().time() + timeout_s
        while self._live and asyncio.get_running_loop().time() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        for run in list(self._live):
            run.fail(Unavailable("The server is shutting down.", rule="server.stopping"))
        await asyncio.sleep(0.02 if self._live else 0)

    async def stop(self, key: tuple[str, str], error: GenieError) -> bool:
        """End a run if it is going on here. Return false if its agents have not stopped in time."""
        deadline = asyncio.get_running_loop().time() + _STOP_S
        for run in [run for run in self._live if run.state.key == key]:
            run.fail(error)
            while run in self._live:
                if asyncio.get_running_loop().time() > deadline:
                    return False
                await asyncio.sleep(0.02)
        return True

    async def close(self) -> None:
        for agent in self.agents.values():
            if isinstance(agent.handler, RemoteAgent):
                await agent.handler.close()

    def _deliver(self, run: MeshRun, agent_id: str, messages: Sequence[Message]) -> None:
        run.spawn(self.runtime.take_turn(self.agents[agent_id], run, messages))

    def _rest(self, run: MeshRun) -> None:
        self._live.discard(run)
        run.conclude()
        log.info("run %s ended: %s", run.state.id, run.failure.rule if run.failure else "answered")
        # A run that the server stops comes to rest outside its own tasks.
        with in_team(run.state.team):
            self.ended.emit(run)
