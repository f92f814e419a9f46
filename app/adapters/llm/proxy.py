"""Takes one request to a model through the session, whichever protocol it speaks."""

import asyncio
from collections.abc import Awaitable, Callable
from urllib.parse import quote

from msgspec.structs import replace

from genie_mesh.app.adapters.llm import embeddings, upstream
from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Api, Converter, Forwarding
from genie_mesh.app.adapters.llm.messages.converter import MessagesConverter, anthropic_api
from genie_mesh.app.adapters.llm.reply_relay import ReplyRelay
from genie_mesh.app.adapters.llm.response_writer import ResponseWriter
from genie_mesh.app.api.call import Call
from genie_mesh.app.config.proxy import ProxySettings
from genie_mesh.core.errors import Denied, Held
from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.llm.backend import Backend, Progress
from genie_mesh.core.llm.http_reply import HttpResponse, whole_reply
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.sizing import encoded_once
from genie_mesh.core.llm.types import Prompt, Usage
from genie_mesh.core.llm.usage import embedding_usage
from genie_mesh.governance.model.session_request import MAX_USER_CHARS, SessionRequest
from genie_mesh.governance.session import codes
from genie_mesh.governance.session.exchange import Exchange
from genie_mesh.governance.session.refusal import Refusal
from genie_mesh.governance.session.session import Session
from genie_mesh.governance.session.sessions import Sessions

COUNT_TOKENS = anthropic_api("messages/count_tokens")

_KEEP_ALIVE = b": waiting for an approval\n\n"
_CODING_CLIENTS = ("claude-cli/", "codex")
"""How their `User-Agent` begins. After a 403, one asks the user to log in, and the other repeats the request."""

_Read = Callable[[HttpResponse, Progress], Awaitable[tuple[Body, Reply]]]


class Proxy:
    def __init__(self, sessions: Sessions, clients: HttpClients, settings: Callable[[], ProxySettings]) -> None:
        self._sessions = sessions
        self._clients = clients
        self._settings = settings

    async def converse(self, protocol: type[Converter], call: Call, given: Body, writer: ResponseWriter) -> None:
        """Check a request's history, ask the model, check its reply, and answer."""

        async def keep_alive() -> None:
            if converter.streams:
                await writer.events([_KEEP_ALIVE])

        def code_at(index: int) -> str:
            return codes.code_in(protocol(given).conversation.turns[index])

        # Confirmation codes are masked before all else, so that no check, record or model can come by one.
        converter = protocol(codes.masked(given))
        settings, request = self._settings(), _session_request(call, converter)
        explains, explanation = _explains(settings, call), None
        writer.error_event = converter.error_event
        if run_id := call.named_run():
            writer.headers["X-Genie-Run"] = quote(run_id)
        async with self._sessions.resume(converter.conversation, run_id, request, settings.system_prompt) as exchange:
            writer.headers["X-Genie-Run"] = quote(exchange.session.run.id)
            exchange.wait_for_approvals(settings.wait_s, keep_alive)
            relay = ReplyRelay(converter, exchange.reply_steps)
            try:
                offers = self._sessions.offers(exchange.session, request)
                await exchange.check_chat(offers, code_at, may_offer=explains)
                async with exchange.reply_steps.decided_if_interrupted():
                    if held := await exchange.held_reply():
                        relay.restore(held)
                    else:
                        await self._ask_the_model(call, exchange, converter, relay, writer)
                    await exchange.check_reply(relay.to_check())
                body = converter.for_client(relay.body or {})
            except (Denied, Held):
                if not explains or exchange.refusal is None:
                    raise
                body = explanation = _explanation(exchange, exchange.refusal, converter, relay.body)
            await _remember(exchange, converter, codes.masked(body))
        if converter.streams:
            await writer.events(relay.final_events(explanation), last=True)
        else:
            await writer.json(body)

    async def embed(self, call: Call, given: Body, writer: ResponseWriter) -> None:
        given = codes.masked(given)
        request = embeddings.parse_request(given)
        async with self._sessions.open_for_texts(call.named_run(), call.session_request("proxy")) as session:
            writer.headers["X-Genie-Run"] = quote(session.run.id)
            step = session.step("context", request.input, untrusted=True, unread=True)
            forwarded = given | {"input": (await session.decide(step)).require_allowed()}
            prompt, read = embeddings.prompt_of(request), _reader(embedding_usage)
            body = await self._forward(call, writer, session, embeddings.API, prompt, lambda _: forwarded, read)
        await writer.json(body)

    async def count_tokens(self, call: Call, given: Body, writer: ResponseWriter) -> None:
        """No model reads the request, so it is only redacted. Counting is free."""
        converter = MessagesConverter(codes.masked(given))
        async with self._sessions.open_for_texts(call.named_run(), call.session_request("proxy")) as session:
            forwarded, prompt = await session.redact_history(
                lambda redactor: converter.upstream_request(Forwarding(redactor))
            )
            free = Prompt([], model=prompt.model, max_tokens=1, operation="count_tokens")
            read = _reader(lambda _: Usage(0, 0))
            body = await self._forward(call, writer, session, COUNT_TOKENS, free, lambda _: forwarded, read)
        await writer.json(body)

    async def _ask_the_model(
        self, call: Call, exchange: Exchange, converter: Converter, relay: ReplyRelay, writer: ResponseWriter
    ) -> None:
        async def read(response: HttpResponse, progress: Progress) -> tuple[Body, Reply]:
            return await relay.read(response, progress.on_chunk, send)

        async def send(events: list[bytes]) -> None:
            if recorded is not None:
                await recorded
            await writer.events(events)

        forwarded, prompt = await _upstream_request(exchange, converter)
        # A stream's first word must wait for the request's audit entries, which go to disk while the model works.
        # A whole reply needs no commit here, as it leaves only after the one that ends the session.
        recorded = asyncio.create_task(exchange.session.durable()) if converter.streams else None
        if recorded is not None:
            # If no word is sent early, nobody awaits the task, and the last commit reports its failure.
            recorded.add_done_callback(lambda task: task.cancelled() or task.exception())
        await self._forward(
            call,
            writer,
            exchange,
            converter.api,
            prompt,
            lambda provider: converter.for_provider(forwarded, provider),
            read,
        )

    async def _forward(
        self,
        call: Call,
        writer: ResponseWriter,
        governed: Session | Exchange,
        api: Api,
        prompt: Prompt,
        body_for: Callable[[ProviderSettings], Body],
        read: _Read,
    ) -> Body:
        """Post the request to one provider after another, and return the first reply."""
        body = Body()
        headers = {name: ",".join(values) for name in api.passed_headers if (values := call.headers.getall(name, []))}

        async def request(backend: Backend, routed: Prompt, progress: Progress) -> Reply:
            nonlocal body
            sent = body_for(backend.settings) | {"model": routed.model}
            async with upstream.post(self._clients, backend.settings, api.path, sent, headers, progress) as response:
                writer.headers |= upstream.passed_headers(response)
                body, reply = await read(response, progress)
            return reply

        await self._clients.prepare_relay()
        await governed.relay(encoded_once(replace(prompt, kinds=api.kinds)), request)
        return body


def _session_request(call: Call, converter: Converter) -> SessionRequest:
    """The header `X-Genie-User` comes before the request's own user field."""
    request = call.session_request("proxy")
    if request.end_user or not converter.user:
        return request
    return replace(request, end_user=converter.user[:MAX_USER_CHARS])


def _explains(settings: ProxySettings, call: Call) -> bool:
    if settings.on_refusal == "auto":
        return call.headers.get("user-agent", "").lower().startswith(_CODING_CLIENTS)
    return settings.on_refusal == "explain"


def _explanation(exchange: Exchange, refusal: Refusal, converter: Converter, refused: Body | None) -> Body:
    """Return an ordinary reply that says what was refused, and why."""
    text = exchange.session.redact(refusal.explanation())
    outcome = {"decision": "hold" if refusal.held else "deny", "rule": refusal.rule, "approval_id": refusal.approval_id}
    if code := exchange.confirm_code:
        text = text.removesuffix(codes.MASK) + code
        outcome["confirm_code"] = code
    return converter.explanation(text, exchange.reply_steps.streamed_texts(), refused) | {"genie": outcome}


async def _upstream_request(exchange: Exchange, converter: Converter) -> tuple[Body, Prompt]:
    withheld, limit = exchange.withheld, exchange.session.output_limit
    return await exchange.session.redact_history(
        lambda redactor: converter.upstream_request(Forwarding(redactor, withheld, limit, exchange.stand_in))
    )


async def _remember(exchange: Exchange, converter: Converter, body: Body) -> None:
    """Prepare for the client's next request, in whichever way that refers to this reply."""
    continuations = converter.continuations(body)
    exchange.expect(continuations)
    if reply_id := converter.stored_id(body):
        stand_in = None
        if exchange.refusal is not None:
            forwarded, _ = await _upstream_request(exchange, converter)
            stand_in = converter.stand_in(forwarded, body)
        exchange.keep_reply(reply_id, continuations[0], stand_in)


def _reader(usage_of: Callable[[Body], Usage]) -> _Read:
    async def read(response: HttpResponse, _progress: Progress) -> tuple[Body, Reply]:
        body = await whole_reply(response)
        return body, Reply("", [], body.get("model"), None, usage_of(body))

    return read
