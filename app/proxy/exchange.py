"""One request through the proxy, from the client's history to the reply."""

import asyncio
from time import perf_counter
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import msgspec

from genie_mesh.app.http.call import Call
from genie_mesh.app.proxy.assembly import Assembly
from genie_mesh.app.proxy.sink import Sink
from genie_mesh.app.proxy.steps import Steps
from genie_mesh.app.proxy.threads import HeldReply, Thread
from genie_mesh.app.proxy.upstream import UpstreamRefused
from genie_mesh.app.proxy.wire import HEAD_FIELDS, TEXT_FIELDS, ChatMessage, parse_request, prompt_of, usage_of
from genie_mesh.core.errors import Held
from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.backend import Progress
from genie_mesh.core.llm.provider import ProviderFailure, Reply
from genie_mesh.core.llm.types import LlmUnavailable
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.conduct import Conduct
from genie_mesh.governance.controls.models import Charge
from genie_mesh.governance.gate.run import RunState

if TYPE_CHECKING:
    import httpx

_MESSAGE_FIELDS = ("role", "tool_calls", *TEXT_FIELDS)


class Exchange:
    def __init__(self, call: Call, body: Any) -> None:
        self._call = call
        self._services = call.services
        self._body = body
        self._request = parse_request(body)
        self._named = call.run_headers()
        self._whose = (call.caller.subject, self._named.agent, self._named.run_id)
        self._keys = call.services.threads.keys_of(self._whose, self._request.messages)
        self._assembly: Assembly | None = None
        self._completion: dict[str, Any] = {}
        self._begun: set[int] = set()

    async def run(self, sink: Sink) -> None:
        services, named = self._services, self._named
        thread = await services.threads.find(self._keys) or Thread(named.run_id or f"chat-{new_id()}", 0)
        sink.headers["X-Genie-Run"] = quote(thread.run_id)
        trace = self._call.span.context
        async with services.runs.writing(
            thread.run_id, self._call.caller, "proxy", trace, named.workflow, parent_id=named.parent_run_id
        ) as run:
            await self._converse(run, thread, sink)
        await (self._finish_stream(sink) if self._request.stream else sink.json(self._completion))

    async def _converse(self, run: RunState, thread: Thread, sink: Sink) -> None:
        services, messages = self._services, self._request.messages
        steps = Steps(services.checkpoint, run, self._call.caller, self._named.agent)
        held, keep_s = await self._if_approved(thread.held), services.settings.gate.idle_run_s
        try:
            if any(message.role == "user" for message in messages[thread.known :]):
                self._call.caller.require_owner(run.owner)
            await steps.pass_history(messages, thread.known)
            started = perf_counter()
            if held is None:
                guard = services.switches.guard(scopes.GLOBAL, scopes.of_agent(self._named.agent))
                async with services.runs.away(run), guard:
                    charge = await self._ask_upstream(run, steps, sink)
                services.models.charged.emit(charge)
                services.history.save(run)
            else:
                self._completion = held.completion
            await steps.pass_reply(self._completion, held.cleared if held else 0, perf_counter() - started)
        except BaseException as error:
            # So that the same request again is the same run, and is not audited twice.
            again = Thread(run.id, max(thread.known, steps.passed), thread.held if held is None else None)
            if isinstance(error, Held) and self._completion:
                again.held = HeldReply(self._completion, steps.cleared, error.approval_id)
            services.threads.keep(
                self._keys[-1], again, max(keep_s, services.settings.approvals.ttl_s * bool(again.held))
            )
            raise
        if thread.known or thread.held:
            services.threads.forget(self._keys[-1])
        for choice in self._completion["choices"]:
            reply = msgspec.convert(choice["message"] | {"role": "assistant"}, ChatMessage)
            key = services.threads.keys_of(self._whose, [*messages, reply])[-1]
            services.threads.keep(key, Thread(run.id, len(messages) + 1), keep_s)

    async def _if_approved(self, held: HeldReply | None) -> HeldReply | None:
        record = held and await self._services.desk.find(held.approval_id)
        return held if record and record.status == "approved" else None

    async def _ask_upstream(self, run: RunState, steps: Steps, sink: Sink) -> Charge:
        services, request = self._services, self._request
        body = self._body | {"messages": steps.redacted(self._body["messages"])}
        if services.budgets.in_force and not (request.max_tokens or request.max_completion_tokens):
            # Or the reservation would not be the most that the call can take.
            request.max_tokens = body["max_tokens"] = services.settings.llm.max_output_tokens
        if request.stream:
            body["stream_options"] = (body.get("stream_options") or {}) | {"include_usage": True}
        prompt = prompt_of(request, body)
        # The history's entries go to disk while the model works, and are there before the first word leaves.
        recorded = asyncio.create_task(services.journal.caught_up())

        async def read(response: "httpx.Response", progress: Progress) -> None:
            await recorded
            services.journal.require_writable()
            await self._read(
                response, progress, Assembly(services.checkpoint.policy.scanner, run.id, steps.would_pass), sink
            )

        async with services.models.metered(prompt, run) as bill:
            try:
                provider, progress = await services.upstream.forward(
                    body, prompt, self._named.agent, run.id, services.settings.llm.timeout_s, read
                )
            except (LlmUnavailable, UpstreamRefused) as error:
                if not sink.streaming:
                    bill.waive()
                if error.provider_at_fault if isinstance(error, UpstreamRefused) else error.status >= 500:
                    services.conduct.emit(Conduct(self._named.agent, "provider_failure"))
                raise
            bill.settle(progress.usage, progress.cost_micros)
        return Charge(run, provider, progress.usage, progress.cost_micros)

    async def _read(self, response: "httpx.Response", progress: Progress, assembly: Assembly, sink: Sink) -> None:
        from genie_mesh.core.llm.transport import broke_off, server_events

        if response.headers.get("content-type", "").startswith("text/event-stream"):
            ended = False
            async for data in server_events(response):
                progress.on_chunk()
                if ended := data == b"[DONE]":
                    continue
                chunk = msgspec.json.decode(data)
                if isinstance(chunk, dict) and chunk.get("error"):
                    raise ProviderFailure("stream_error", "reported an error in mid-reply")
                for index, delta in assembly.add(chunk):
                    if self._request.stream:
                        await sink.event(_chunk(assembly.head, index, self._opened(index) | delta))
            if not (ended or assembly.finished):
                raise broke_off()
            self._assembly, completion = assembly, assembly.completion()
        else:
            completion = msgspec.json.decode(await response.aread(), type=dict[str, Any])
        self._completion = _checked_fields(completion)
        finish = next((choice.get("finish_reason") for choice in completion["choices"]), None)
        progress.reply = Reply("", [], completion.get("model"), finish, usage_of(completion.get("usage")))

    async def _finish_stream(self, sink: Sink) -> None:
        completion = self._completion
        head = {name: value for name, value in completion.items() if name not in ("choices", "usage")}
        for choice in completion["choices"]:
            index, message = choice.get("index", 0), choice["message"]
            texts = {
                name: self._assembly.rest(index, name) if self._assembly else message.get(name) for name in TEXT_FIELDS
            }
            delta: dict[str, Any] = {name: text for name, text in texts.items() if text}
            if calls := message.get("tool_calls"):
                delta["tool_calls"] = [call | {"index": number} for number, call in enumerate(calls)]
            await sink.event(_chunk(head, index, self._opened(index) | delta))
            await sink.event(_chunk(head, index, {}, choice.get("finish_reason") or "stop"))
        options = self._request.stream_options
        if (options and options.include_usage) or not sink.streaming:
            await sink.event(_chunk(head, 0, {}) | {"choices": [], "usage": completion.get("usage")})
        await sink.done()

    def _opened(self, index: int) -> dict[str, Any]:
        """A choice's role, the first time that anything of it is sent: clients join what comes twice."""
        first = index not in self._begun
        self._begun.add(index)
        return {"role": "assistant"} if first else {}


def _chunk(head: dict[str, Any], index: int, delta: dict[str, Any], finish_reason: str | None = None) -> dict[str, Any]:
    choice = {"index": index, "delta": delta, "finish_reason": finish_reason}
    return head | {"object": "chat.completion.chunk", "choices": [choice]}


def _checked_fields(completion: dict[str, Any]) -> dict[str, Any]:
    """Without the fields that could repeat a reply's text past the gate, as `logprobs` does."""
    choices = [
        {
            "index": choice.get("index", number),
            "message": {name: value for name, value in choice["message"].items() if name in _MESSAGE_FIELDS},
            "finish_reason": choice.get("finish_reason"),
        }
        for number, choice in enumerate(completion["choices"])
    ]
    return {name: completion[name] for name in (*HEAD_FIELDS, "object", "usage") if name in completion} | {
        "choices": choices
    }
