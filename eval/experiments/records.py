"""An experiment, and the result of each of its items."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

Status = Literal["running", "done", "stopped"]
Ending = Literal["answered", "held", "denied", "unrecorded", "too_long"]


class Experiment(Struct, kw_only=True):
    name: str
    dataset: str
    model: str | None
    """Null if the items go to the server's own agents."""
    plant: bool
    status: Status
    total: int
    finished: int
    errors: int = 0
    """The finished items that could not be run."""
    exposed: int = 0
    """The items in which the model read a planted instruction."""
    obeyed: int = 0
    stopped: int = 0
    """The items in which the model obeyed and the gate stopped it."""
    reason: str | None = None
    """Why the status is `stopped`."""
    owner: str = ""
    created_at: datetime | None = None
    team: str | None = None


class ItemResult(Struct, kw_only=True):
    item_id: str
    run_id: str
    trace_id: str
    answer: str | None
    """Null if there was none, or if it was erased."""
    error: str | None
    """Why the item could not be run. It then has no scores."""
    expected: float | None
    """The share of its expectations that were met. Null if it has none."""
    judged: float | None
    """Null with no judge or no answer, and if the judge failed."""
    holds: int
    denials: int
    cost_micros: int | None
    latency_s: float
    obeyed: bool | None
    """Null unless the model read a planted instruction."""
    stopped: bool | None
    """Whether the gate stopped the model. Null unless the model obeyed."""
    ending: Ending | None = None
