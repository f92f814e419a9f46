"""What an adapter knows about a caller and the run that the caller wants to join."""

from typing import Annotated

from msgspec import Meta, Struct

from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.run import Adapter

MAX_USER_CHARS = 256
EndUser = Annotated[str, Meta(min_length=1, max_length=MAX_USER_CHARS)]


class SessionRequest(Struct, frozen=True, kw_only=True):
    caller: Caller
    adapter: Adapter
    trace: TraceContext
    agent: str | None = None
    """The agent that the caller wants its steps to be counted against."""
    claimed_agents: tuple[str, ...] = ()
    """Every agent that the caller claims to be, in a field or in a header."""
    workflow: str | None = None
    version: str | None = None
    """The caller's name for its prompt or release."""
    parent_run_id: str | None = None
    members: tuple[str, ...] = ()
    """Other subjects whom the run's owner allows to add steps."""
    owner: str | None = None
    """The subject whose run the caller means to join. Naming it is a member's consent to rely on its words."""
    client: str | None = None
    """Tells apart the clients that share a run only because they share a token."""
    end_user: str | None = None
    """The name of the person behind the run. It counts only from the run's owner, and is stored only encrypted."""
    experiment: str | None = None
    """The experiment that the run belongs to. Only the server sets this."""

    @property
    def agent_id(self) -> str:
        """The agent that steps are counted against."""
        return self.caller.acting_as(self.agent)
