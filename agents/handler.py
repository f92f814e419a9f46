"""The interfaces of an agent's handler and of the context that it receives."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Protocol

from genie_mesh.core.message import Message


class Context(Protocol):
    """An agent's only way to the model, its tools and other agents. All of it is governed."""

    @property
    def agent_id(self) -> str: ...

    @property
    def run_id(self) -> str: ...

    async def complete(self, instructions: str, content: Any) -> str:
        """Ask the model, which may call the agent's tools. Without a model, the fallback takes over."""

    async def call_tool(self, name: str, args: Mapping[str, Any] | None = None) -> Any:
        """Call one of the agent's tools and return its result, redacted."""

    async def send(self, to: str, content: Any) -> None:
        """Send to one agent, or answer by sending to `user`."""

    async def publish(self, topic: str, content: Any) -> None:
        """Send to every agent that subscribes to the topic."""


Handler = Callable[[Message, Context], Awaitable[Any]]
"""An agent's code. Its result, unless that is None, goes where the agent's `to` and `publishes` say."""
