"""The OpenAI-compatible routes."""

from typing import Any

from litestar import get, post
from litestar.params import JSONBody
from litestar.types import ASGIApp, Receive, Scope, Send

from genie_mesh.app.http.auth import for_roles
from genie_mesh.app.http.call import Call
from genie_mesh.app.proxy.exchange import Exchange
from genie_mesh.app.proxy.sink import Sink


@post("/v1/chat/completions", opt=for_roles("agent"), status_code=200)
async def chat_completions(request: Call, data: JSONBody[dict[str, Any]]) -> ASGIApp:
    """The chat API, in front of `llm.providers`. `X-Genie-Run`, `-Agent` and `-Workflow` are optional."""

    async def respond(_scope: Scope, _receive: Receive, send: Send) -> None:
        sink = Sink(send, request.services.mask)
        try:
            exchange = Exchange(request, data)
            await request.while_connected(exchange.run(sink))
        except Exception as error:
            await sink.fail(error)

    return respond


@get("/v1/models", opt=for_roles("agent"))
async def list_models(request: Call) -> dict[str, Any]:
    """The configured models."""
    owners = {backend.settings.model: backend.name for backend in reversed(request.services.llm.backends)}
    models = [{"id": model, "object": "model", "created": 0, "owned_by": owner} for model, owner in owners.items()]
    return {"object": "list", "data": models[::-1]}


ROUTES = (chat_completions, list_models)
