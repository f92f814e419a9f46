"""What the gate remembers of a run."""

from dataclasses import dataclass
from typing import Literal

Door = Literal["bus"]


@dataclass(slots=True, eq=False, kw_only=True)
class RunState:
    """One request with all its hops."""

    id: str
    owner: str
    door: Door
    trace_id: str
    started_at: float
    workflow: str | None = None
    steps: int = 0
