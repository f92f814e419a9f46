"""An agent that is an HTTP endpoint, in any language."""

from typing import TYPE_CHECKING, Any

import msgspec

from genie_mesh.agents.handler import Context
from genie_mesh.core.message import Message
from genie_mesh.core.telemetry.tracing import current_trace

if TYPE_CHECKING:
    import httpx


class RemoteAgentError(Exception):
    """The endpoint did not answer as an agent should."""


class RemoteAgent:
    """Posts the message, and takes `content` from the reply. The turn's deadline and switches cancel the request."""

    def __init__(self, url: str, api_key_env: str | None) -> None:
        self._url = url
        self._api_key_env = api_key_env
        self._client: httpx.AsyncClient | None = None

    async def __call__(self, message: Message, context: Context) -> Any:
        import httpx

        from genie_mesh.core.llm.transport import client_options

        self._client = self._client or httpx.AsyncClient(**client_options(self._url, self._api_key_env))
        sent = {"id": message.id, "run_id": message.run_id, "from": message.sender, "to": context.agent_id}
        body = msgspec.json.encode(sent | {"topic": message.topic, "content": msgspec.Raw(message.encoded)})
        trace = current_trace()
        headers = {"content-type": "application/json"} | (trace.headers() if trace else {})
        response = await self._client.post(self._url, content=body, headers=headers)
        if not response.is_success:
            raise RemoteAgentError(f"the endpoint answered HTTP {response.status_code}")
        if response.status_code == httpx.codes.NO_CONTENT:
            return None
        try:
            return msgspec.json.decode(response.content)["content"]
        except (msgspec.DecodeError, RecursionError, LookupError, TypeError):
            raise RemoteAgentError("the endpoint's reply is not a JSON object with `content`") from None

    async def close(self) -> None:
        if self._client is not None:
            await self._client.aclose()
