"""The state that the gate keeps for a run."""

import re
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import asdict

from genie_mesh.core.errors import Conflict
from genie_mesh.core.teams import current_team
from genie_mesh.governance.model.calls import Calls
from genie_mesh.governance.model.provenance import Provenance, Source, State
from genie_mesh.governance.model.quotes import ERASED

Adapter = Literal["bus", "gate", "proxy", "mcp", "otlp", "edges", "hook"]


RunStatus = Literal["running", "success", "failed", "denied", "held", "cancelled", "idle"]


_MESH_RUN = re.compile(r"ask-[0-9a-f]{32}")
_MAX_MODELS = 100
_MAX_MODEL_CHARS = 200


class Summary(Struct):
    """The totals that the history shows of a run. They travel with it, so that they need no cache of their own."""

    status: RunStatus = "running"
    duration_s: float = 0.0
    hops: int = 0
    edges: int = 0
    last_edge_hash: str = ""
    posted: bytes = b""
    """A bit for each hop index that a host has posted."""
    denials: int = 0
    holds: int = 0
    agents: list[str] = []
    providers: list[str] = []
    models: list[str] = []
    input_tokens: int | None = None
    output_tokens: int | None = None
    cost_micros: int | None = None
    usage_estimated: bool = False
    error: str | None = None
    config_hash: str | None = None
    provisional: bool = False
    """True if the last outcome came from the end of a client's block. A further step then reopens the run."""

    def note_model(self, model: str) -> None:
        """Add a model to the run's list of models. The name must already be masked."""
        if (model := model[:_MAX_MODEL_CHARS]) and model not in self.models and len(self.models) < _MAX_MODELS:
            self.models.append(model)


class RunHeader(Struct, kw_only=True, eq=False):
    """All of a run's state but its provenance, which grows and is therefore stored in parts."""

    id: str
    owner: str
    adapter: Adapter = field(name="door")
    """The adapter at which the run began. Stored runs have this field under the name `door`."""
    trace_id: str
    span_id: str = ""
    started_at: float = 0.0
    workflow: str | None = None
    version: str | None = None
    """The first name that a caller gave its prompt or release."""
    prompt_hash: str | None = None
    """A hash of the prompt, which serves as the version if no caller names one."""
    members: frozenset[str] = frozenset()
    """Other subjects who may add steps."""
    ancestors: tuple[str, ...] = ()
    """The runs that this is a sub-run of, nearest first. It spends their budgets and inherits their provenance."""
    came_in_breaking: frozenset[str] = frozenset()
    """Prohibitions that the user's or a tool's text would have broken, had an agent written it."""
    question: str = ""
    """The start of the user's last input, redacted, for the judge. It is erased when the run ends."""
    end_user: str | None = None
    """The person behind the run, as its owner last named them. The name is erased when the run ends."""
    summary: Summary = field(default_factory=Summary)
    proposal: int = 0
    """The number of the last step, if that was an answer which ends with a question."""
    confirmed: tuple[int, ...] = ()
    """The step number of the agent's question, if the user's last words were a yes to it."""
    times_reopened: int = 0
    conversation: str = ""
    """The key of the history that the proxy last passed into the run. Only a history that extends it continues."""
    placeholder_salt: str = ""
    """A forked run keeps the placeholders of the run that it came from. For any other run, its id is the salt."""
    steps: int = 0
    reopened: bool = False
    """True if the run had ended, and its id was then used again."""
    folder: str | None = None
    """The folder that chooses its workspace: where a hook's client started, or the first match of a glob it used."""
    asked: dict[str, str] = {}
    """The approvals that a hook's client is asking its user about, by a hash of the call."""
    calls: Calls = field(default_factory=Calls)
    team: str = field(default_factory=current_team)
    erasures: int = 0
    """The number of times that the run's texts were erased. Work that began at a lower count must store nothing."""
    experiment: str | None = None
    """The experiment that the run belongs to. Such a run asks no person, and counts for or against no agent."""

    @property
    def key(self) -> tuple[str, str]:
        """The team and the id. The id alone is unique only within a team."""
        return self.team, self.id

    def require_not_erased_since(self, erasures: int) -> None:
        if self.erasures != erasures:
            raise Conflict("The run was erased while this request was in flight.", rule="erasure.in_flight")


class RunState(RunHeader, kw_only=True, eq=False, weakref=True):
    """One request with all its hops."""

    facts: Provenance

    @classmethod
    def of(cls, header: RunHeader, facts: Provenance) -> "RunState":
        return cls(**asdict(header) | {"facts": facts})

    def begin_in(self, folder: str) -> None:
        """Begin a hook's run. Its model has read instruction files and `git status`, which no event reports."""
        self.folder = folder
        source = Source("untrusted", 0, "", "the start of the session (the project's own files)")
        self.facts.enter(State.READ_UNTRUSTED, source)

    def erase(self) -> None:
        """Forget every text. The run goes on as one that was reopened, so the worst is assumed of it."""
        self.erasures += 1
        self.question, self.end_user, self.calls.recent, self.asked = "", None, [], {}
        self.proposal, self.confirmed = 0, ()
        self.reopened, self.times_reopened = True, self.times_reopened + 1
        if self.summary.error:
            self.summary.error = ERASED
        self.facts.erase()

    def header(self) -> RunHeader:
        fields = asdict(self)
        del fields["facts"]
        return RunHeader(**fields)


def is_on_bus(run_id: str) -> bool:
    return _MESH_RUN.fullmatch(run_id) is not None
