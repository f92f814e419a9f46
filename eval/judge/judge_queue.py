"""The queue of answers that wait for the judge. It is bounded and encrypted, and survives a restart."""

import asyncio

import msgspec
from sqlalchemy import Column, LargeBinary, String, Table, select

from genie_mesh.core.keys import Keys
from genie_mesh.core.shares import Shares
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import NO_TEAM

judge_queue = Table(
    "judge_queue",
    metadata,
    Column("id", String, primary_key=True),
    Column("server", String, nullable=False),
    Column("sealed", LargeBinary, nullable=False),
    info={"sealed_with": "id"},
)


class Case(msgspec.Struct):
    """A redacted text that an agent wrote, and the run and span that it came from."""

    message_id: str
    run_id: str
    trace_id: str
    span_id: str
    agent_id: str
    question: str
    answer: str
    probability: float | None
    blameless: bool
    """True if a bad verdict should cost the agent no trust."""
    team: str = NO_TEAM

    @property
    def author(self) -> str:
        return f"{self.team}/{self.agent_id}"


class JudgeQueue:
    def __init__(self, size: int, server: str, database: Database, journal: Journal, keys: Keys) -> None:
        self.dropped: Signal[Case] = Signal()
        self._size = size
        self._server = server
        self._database = database
        self._journal = journal
        self._keys = keys
        self._shares = Shares()
        self._waiting: asyncio.Queue[Case] = asyncio.Queue()

    def __len__(self) -> int:
        return self._waiting.qsize()

    async def load(self) -> None:
        """Load the stored cases. If servers share a database, each loads only the cases that it queued."""
        own = select(judge_queue).where((judge_queue.c.server == self._server) | (not self._database.shared))
        for row in await self._database.fetch(own.order_by(judge_queue.c.id)):
            self._put(msgspec.json.decode(self._keys.unseal(row.sealed, row.id), type=Case))

    def offer(self, case: Case) -> None:
        if not self._shares.admits(case.author, self._size):
            self.dropped.emit(case)
            return
        self._put(case)
        sealed = self._keys.seal(msgspec.json.encode(case), case.message_id)
        self._journal.put(judge_queue, {"id": case.message_id, "server": self._server, "sealed": sealed})

    async def take(self) -> Case:
        """Return the next case. It stays in the database until `done` is called."""
        case = await self._waiting.get()
        self._shares.give_back(case.author)
        return case

    def done(self, case: Case) -> None:
        self._journal.remove(judge_queue, (case.message_id,))

    def forget(self, run: tuple[str, str]) -> None:
        """Drop the waiting cases of an erased run, so that they do not go to the judge's model."""
        for _ in range(len(self)):
            case = self._waiting.get_nowait()
            if (case.team, case.run_id) == run:
                self._shares.give_back(case.author)
                self.done(case)
            else:
                self._waiting.put_nowait(case)

    def _put(self, case: Case) -> None:
        self._shares.take(case.author)
        self._waiting.put_nowait(case)
