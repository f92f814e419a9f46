"""The settings that define agents and tools."""

from typing import Any

from genie_mesh.core.message import USER
from genie_mesh.core.section import Count, CountOrZero, HttpUrl, Name, Seconds, Section
from genie_mesh.governance.model.caller import Role
from genie_mesh.governance.model.labels import ToolLabels


class ToolSettings(ToolLabels, frozen=True):
    handler: str | None = None
    """The tool's code, as `module:function`. Only tools that the server's own agents call need it."""
    description: str | None = None
    """The description that the model sees. The default is the function's docstring."""


class AgentSettings(Section, frozen=True):
    handler: str | None = None
    """The agent's code, as `module:object`. It is a function, or a class that is built once with `options`."""
    local: bool = False
    """True if the handler runs in the server even when there are workers."""
    instructions: str | None = None
    """The system prompt of an agent that has no code. The model receives it with each message."""
    url: HttpUrl | None = None
    """The address of a remote agent. The server posts each message to it."""
    api_key_env: Name | None = None
    """The environment variable that holds the remote agent's bearer token."""
    model: str | None = None
    """The model that this agent asks for, in place of the default."""
    options: dict[str, Any] = {}
    """Keyword arguments for a `handler` that is a class."""
    fallback: str | None = None
    """Code, as `module:object`, that answers when the agent or its model cannot."""
    fallback_text: str | None = None
    """A fixed reply to use when the agent or its model cannot answer."""
    tools: tuple[str, ...] = ()
    """Globs for the tools that the agent may call."""
    roles: frozenset[Role] | None = None
    """Only runs of callers with one of these roles reach the agent."""
    subscribes: tuple[Name, ...] = ()
    """The topics whose messages the agent receives."""
    waits_for: tuple[Name, ...] = ()
    """The agents that must each send a message before this agent runs. It then receives `{sender: content}`."""
    to: Name | None = None
    """The agent that receives this agent's result. Without `to` and `publishes`, the user receives it."""
    publishes: Name | None = None
    """The topic to which the agent's result is published."""
    concurrency: Count = 64
    """How many turns of this agent may run at once."""
    queue_size: CountOrZero = 1024
    """How many turns may wait for this agent."""
    timeout_s: Seconds = 90
    """The longest time that one turn may take."""
    max_tool_rounds: Count = 8
    """How many rounds of tool calls the model may ask for in one turn."""

    def __post_init__(self) -> None:
        if sum(kind is not None for kind in (self.handler, self.instructions, self.url)) != 1:
            raise ValueError("an agent needs exactly one of `handler`, `instructions` and `url`")
        if self.fallback is not None and self.fallback_text is not None:
            raise ValueError("give `fallback` or `fallback_text`, not both")

    @property
    def for_workers(self) -> bool:
        return self.handler is not None and not self.local


class MeshSettings(Section, frozen=True):
    entry: Name
    """The agent that gets the user's question."""
    agents: dict[Name, AgentSettings]
    """The agents, by name. The default is the bundled finance agents."""
    max_hops: Count = 64
    """The largest number of hops in one run. A hop is one agent's turn."""
    timeout_s: Seconds = 120
    """The longest time that one run may take."""

    def __post_init__(self) -> None:
        if USER in self.agents:
            raise ValueError(f"`{USER}` is the caller's address and cannot name an agent")
        self._require_agent(self.entry, "entry")
        if self.agents[self.entry].waits_for:
            raise ValueError(f"the entry agent `{self.entry}` cannot wait for others")
        topics = {topic for agent in self.agents.values() for topic in agent.subscribes}
        for name, agent in self.agents.items():
            if agent.to not in (None, USER):
                self._require_agent(agent.to, f"{name}.to")
            for sender in agent.waits_for:
                self._require_agent(sender, f"{name}.waits_for")
            if agent.publishes is not None and agent.publishes not in topics:
                raise ValueError(f"{name} publishes to `{agent.publishes}`, to which no agent subscribes")

    def _require_agent(self, name: str | None, where: str) -> None:
        if name not in self.agents:
            raise ValueError(f"{where} names `{name}`, but the agents are: {', '.join(self.agents)}")
