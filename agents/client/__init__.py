"""A typed client for a Genie Mesh server. It fails closed: with no verdict, nothing runs."""

from genie_mesh.agents.client.asynchronous import AsyncClient
from genie_mesh.agents.client.blocking import Client
from genie_mesh.agents.client.protocol import Answer, ClientError, Hold, Refused, ServerAway, Verdict

__all__ = ["Answer", "AsyncClient", "Client", "ClientError", "Hold", "Refused", "ServerAway", "Verdict"]
