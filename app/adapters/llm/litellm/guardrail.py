"""Takes LiteLLM's two hooks through the session, as the two halves of one exchange."""

import asyncio
from collections.abc import Callable
from functools import partial

from genie_mesh.app.adapters.llm.converter import Forwarding
from genie_mesh.app.adapters.llm.litellm.converter import PostCall, PreCall
from genie_mesh.app.adapters.llm.litellm.hook import Answer, Hook
from genie_mesh.app.api.call import Call
from genie_mesh.app.config.proxy import ProxySettings
from genie_mesh.core.errors import Denied, GenieError, Held
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.session.exchange import Exchange
from genie_mesh.governance.session.sessions import Sessions

_NO_KEEP_ALIVE = partial(asyncio.sleep, 0)


class Guardrail:
    def __init__(self, sessions: Sessions, settings: Callable[[], ProxySettings]) -> None:
        self._sessions = sessions
        self._settings = settings

    async def answer(self, call: Call, hook: Hook) -> Answer:
        """Every refusal is `BLOCKED`, since LiteLLM can be set to go ahead after an HTTP error."""
        try:
            request = hook.described(call.session_request("proxy"))
            if hook.input_type == "request":
                return await self._before(hook, request, call.named_run() or hook.named_run())
            return await self._after(hook, request, call.masked(hook.model))
        except GenieError as error:
            rule = f" The rule is {error.rule}." if error.rule else ""
            return Answer("BLOCKED", call.mask(error.detail) + rule)

    async def _before(self, hook: Hook, request: SessionRequest, run_id: str | None) -> Answer:
        if unseen := hook.unseen_tools:
            problem = f"LiteLLM does not show the calls of {', '.join(unseen)} tools, so they cannot be checked."
            raise Denied(f"{problem} Use function tools, or Genie Mesh's own proxy.", rule="proxy.unseen_tool")
        given, settings = PreCall(hook, is_in_named_run=run_id is not None), self._settings()
        async with self._sessions.ask_elsewhere(
            hook.litellm_call_id, given.conversation, run_id, request, settings.system_prompt
        ) as exchange:
            exchange.wait_for_approvals(settings.wait_s, _NO_KEEP_ALIVE)
            try:
                await exchange.check_history()
            except (Denied, Held) as error:
                return _blocked(exchange, error)
            return await exchange.session.redact_history(
                lambda redactor: given.answer(Forwarding(redactor, exchange.withheld, edits_files=False))
            )

    async def _after(self, hook: Hook, request: SessionRequest, model: str | None) -> Answer:
        given = PostCall(hook)
        async with self._sessions.hear_back(hook.litellm_call_id, hook.end_user, request) as exchange:
            exchange.session.run.summary.note_model(model or "")
            exchange.wait_for_approvals(self._settings().wait_s, _NO_KEEP_ALIVE)
            try:
                await exchange.check_reply(given.reply())
            except (Denied, Held) as error:
                return _blocked(exchange, error)
            exchange.expect(given.continuations())
            return given.answer()


def _blocked(exchange: Exchange, error: GenieError) -> Answer:
    if exchange.refusal is None:
        raise error
    return Answer("BLOCKED", exchange.session.redact(exchange.refusal.explanation()))
