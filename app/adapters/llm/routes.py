"""The routes of the model APIs."""

from collections.abc import Callable, Coroutine
from contextlib import nullcontext
from functools import partial
from typing import Any

from litestar import get, post
from litestar.params import JSONBody
from litestar.types import ASGIApp, Receive, Scope, Send

from genie_mesh.app.adapters.llm import embeddings
from genie_mesh.app.adapters.llm.chat.converter import ChatConverter
from genie_mesh.app.adapters.llm.content import Body, Offer, definitions_in, tools_of
from genie_mesh.app.adapters.llm.converter import Api, Converter
from genie_mesh.app.adapters.llm.messages.converter import MessagesConverter
from genie_mesh.app.adapters.llm.proxy import COUNT_TOKENS, Proxy
from genie_mesh.app.adapters.llm.response_writer import ResponseWriter
from genie_mesh.app.adapters.llm.responses.converter import ResponsesConverter
from genie_mesh.app.adapters.llm.responses.request import offered_tools
from genie_mesh.app.api.body_limit import WITH_HISTORY, WITH_MEDIA
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.core.llm.router import Llm


def routes(proxy: Proxy, llm: Llm, offer: Offer) -> Routes:
    def converse(call: Call, body: Body, protocol: type[Converter], tools: list[Body]) -> ASGIApp:
        offer(call.caller.subject, definitions_in(tools))
        return _respond(call, body, protocol.api, partial(proxy.converse, protocol), streams=body.get("stream") is True)

    @post("/v1/chat/completions", opt=for_roles("agent") | WITH_MEDIA | WITH_HISTORY, status_code=200)
    async def chat_completions(request: Call, data: JSONBody[dict[str, Any]]) -> ASGIApp:
        """OpenAI's chat API, in front of `llm.providers`. `X-Genie-Run`, `-Agent` and `-Workflow` are optional."""
        return converse(request, data, ChatConverter, tools_of(data))

    @post("/v1/responses", opt=for_roles("agent") | WITH_MEDIA | WITH_HISTORY, status_code=200)
    async def create_response(request: Call, data: JSONBody[dict[str, Any]]) -> ASGIApp:
        """OpenAI's Responses API, governed like the chat API."""
        return converse(request, data, ResponsesConverter, offered_tools(data))

    @post("/v1/embeddings", opt=for_roles("agent") | WITH_MEDIA, status_code=200)
    async def create_embeddings(request: Call, data: JSONBody[dict[str, Any]]) -> ASGIApp:
        """OpenAI's embeddings API, with redaction and budgets."""
        return _respond(request, data, embeddings.API, proxy.embed)

    @post("/v1/messages", opt=for_roles("agent") | WITH_MEDIA | WITH_HISTORY, status_code=200)
    async def create_message(request: Call, data: JSONBody[dict[str, Any]]) -> ASGIApp:
        """Anthropic's Messages API, governed like the chat API. The token may come as `x-api-key`."""
        return converse(request, data, MessagesConverter, tools_of(data))

    @post("/v1/messages/count_tokens", opt=for_roles("agent") | WITH_MEDIA | WITH_HISTORY, status_code=200)
    async def count_tokens(request: Call, data: JSONBody[dict[str, Any]]) -> ASGIApp:
        """Has an Anthropic provider count the tokens of a request, after redaction."""
        return _respond(request, data, COUNT_TOKENS, proxy.count_tokens)

    @get("/v1/models", opt=for_roles("agent"))
    async def list_models() -> dict[str, Any]:
        """The configured models."""
        owners = {backend.settings.model: backend.name for backend in reversed(llm.backends)}
        models = [{"id": model, "object": "model", "created": 0, "owned_by": owner} for model, owner in owners.items()]
        return {"object": "list", "data": models[::-1]}

    return [chat_completions, create_response, create_embeddings, create_message, count_tokens, list_models]


def _respond(
    call: Call,
    body: Body,
    api: Api,
    serve: Callable[[Call, Body, ResponseWriter], Coroutine[Any, Any, None]],
    *,
    streams: bool = False,
) -> ASGIApp:
    async def app(_scope: Scope, _receive: Receive, send: Send) -> None:
        writer = ResponseWriter(send, api, call.mask)
        try:
            async with writer.kept_alive() if streams else nullcontext():
                await call.while_connected(serve(call, body, writer))
        except Exception as error:
            await writer.fail(error)

    return app
