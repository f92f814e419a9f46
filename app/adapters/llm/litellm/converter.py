"""Converts LiteLLM's hooks to and from the neutral conversation."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace

from genie_mesh.app.adapters.llm.chat.converter import ChatConverter
from genie_mesh.app.adapters.llm.chat.request import ChatMessage, ToolCall, turns_in
from genie_mesh.app.adapters.llm.content import validated
from genie_mesh.app.adapters.llm.converter import Forwarding
from genie_mesh.app.adapters.llm.litellm.hook import Answer, Hook
from genie_mesh.core.json_value import repeats_a_key
from genie_mesh.governance.model.conversation import ModelReply, ReplyPart, Turn

_UNSEEN = "The content of this result was not shown."


class PreCall:
    def __init__(self, hook: Hook, *, is_in_named_run: bool) -> None:
        self._texts = hook.texts or []
        self._messages = hook.structured_messages
        # Bare texts, as for embeddings, have no roles. They must not vouch for a value in a run that uses tools.
        role = "tool" if is_in_named_run or hook.tool_calls else "user"
        # The texts make one turn. As separate turns, a refused text would silently be replaced by a notice.
        parts = [{"type": "text", "text": text} for text in self._texts]
        messages = self._messages or [{"role": role, "content": parts if len(parts) > 1 else "".join(self._texts)}]
        self._chat = ChatConverter({"messages": messages, "tools": hook.tools})
        turns = self._chat.conversation.turns
        if hook.is_from_messages_api:
            # LiteLLM leaves out blocks such as `search_result`, so the model may read a result that looks empty.
            turns = [
                replace(turn, content=_UNSEEN) if turn.role == "tool" and not turn.content else turn for turn in turns
            ]
        self.conversation = replace(self._chat.conversation, turns=turns, end_user=hook.end_user)

    def answer(self, how: Forwarding) -> Answer:
        if not self._messages:
            return _with_texts(self._texts, [*map(how.redact, self._texts)])
        messages = self._chat.upstream_request(how)[0]["messages"]
        if messages == self._messages:
            return Answer("NONE")
        # LiteLLM prefers the messages, and falls back on the texts where it cannot write messages back.
        return Answer("GUARDRAIL_INTERVENED", texts=[*map(how.redact, self._texts)], structured_messages=messages)


class PostCall:
    def __init__(self, hook: Hook) -> None:
        self._given = hook.texts or []
        self._texts = [*self._given]
        self._calls = validated(hook.tool_calls or [], list[ToolCall])
        self._are_texts_fixed = hook.options.reply_redaction == "block"

    def reply(self) -> ModelReply:
        """The reply has no body, since LiteLLM asks the model again when a held request is repeated."""
        texts = [
            ReplyPart("output", text, partial(self._texts.__setitem__, index), key=index, fixed=self._are_texts_fixed)
            for index, text in enumerate(self._given)
            if text
        ]
        # LiteLLM reads no tool calls from a guardrail's answer.
        calls = [ReplyPart("tool_call", _arguments_of(call), None, call.name, fixed=True) for call in self._calls]
        return ModelReply({}, texts + calls)

    def continuations(self) -> Sequence[Sequence[Turn]]:
        """Several texts are either the blocks of one message or one for each choice."""
        if self._calls:
            return [turns_in(ChatMessage("assistant", tool_calls=self._calls))]
        texts = {"".join(self._texts), *self._texts, "".join(self._given), *self._given}
        return [turns_in(ChatMessage("assistant", text)) for text in texts]

    def answer(self) -> Answer:
        return _with_texts(self._given, self._texts)


def _arguments_of(call: ToolCall) -> dict[str, Any] | None:
    """The client gets the call as it is, with every value of a repeated key, so such a call is refused."""
    arguments = call.arguments()
    return None if call.function and repeats_a_key(call.function.arguments, arguments) else arguments


def _with_texts(given: list[str], texts: list[str]) -> Answer:
    return Answer("NONE") if texts == given else Answer("GUARDRAIL_INTERVENED", texts=texts)
