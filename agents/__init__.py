"""The bus, the runtime and the kinds of agent. Code that defines an agent needs only these names."""

from genie_mesh.agents.handler import Context
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.message import Message

__all__ = ["Context", "InvalidInput", "Message"]
