"""Turns the messages of a conversation into steps."""

from functools import cached_property
from itertools import groupby

from genie_mesh.core.json_value import text_of
from genie_mesh.governance.model.conversation import UNKNOWN_TOOL, Conversation, SystemPrompt, Turn, tools_by_id
from genie_mesh.governance.model.inserted import is_tool_result
from genie_mesh.governance.model.step import Step
from genie_mesh.governance.runs.conversations import Bookmark, StoredReply
from genie_mesh.governance.session import codes
from genie_mesh.governance.session.session import Session


class History:
    def __init__(self, conversation: Conversation, system_prompt: SystemPrompt, before: StoredReply | None) -> None:
        self.turns = conversation.turns
        self.end_user = conversation.end_user
        self.descriptions = conversation.descriptions
        self.before = before or StoredReply("")
        """The reply that the turns follow, if only the provider has the history."""
        self._system_prompt = system_prompt
        self._conversation = conversation

    def step_to_decide(self, index: int, session: Session, bookmark: Bookmark) -> Step | None:
        """Return the step for a turn that the client wrote. The model's own turns were decided as replies."""
        # The bookmark has the calls of the last reply, for a history that only refers to that reply.
        turn, calls = self.turns[index], bookmark.calls
        if turn.role == "tool":
            tool = self._tools.get(index) or calls.get(turn.call_id or "") or self.before.calls.get(turn.call_id or "")
            return session.step("tool_result", turn.result(), tool=tool or UNKNOWN_TOOL)
        if turn.role == "system":
            return self._context(turn, session)
        if turn.role == "assistant" or codes.is_code(turn):
            return None
        if tool := session.awaited_tool(turn.content):
            return session.step("tool_result", turn.content, tool=tool)
        whole = self._conversation if index == self._last_user_turn else None
        if bookmark.by_agent or index in bookmark.summaries:
            return session.step("input", turn.content, by_agent=True, replies_to="", conversation=whole)
        # The history shows which answer the user saw, even if the model gave several.
        return session.step("input", turn.content, replies_to=self._answer_before(index), conversation=whole)

    def steps_to_replay(self, index: int, session: Session, *, foreign: bool) -> list[Step]:
        """Return what an assistant turn did. It has happened already, so the run only learns of it.

        A `foreign` turn did not come through the proxy. It may be a summary of anything, so its text is untrusted.
        """
        turn = self.turns[index]
        steps = [session.step("context", turn.content, untrusted=True)] if foreign and turn.content else []
        steps += [session.step("tool_result", each.content, tool=each.tool, hosted=True) for each in turn.hosted]
        return steps + [
            session.step(
                "tool_call", call.read_args() or {}, tool=call.tool, description=self.descriptions.get(call.tool, "")
            )
            for call in turn.calls
        ]

    @cached_property
    def code_turns(self) -> list[int]:
        """The turns in which the user sent a confirmation code. They are no steps, and no model reads them."""
        return [index for index, turn in enumerate(self.turns) if codes.is_code(turn)]

    @cached_property
    def after_last_reply(self) -> int:
        """The index of the first turn that follows the model's last."""
        return next((at + 1 for at in reversed(range(len(self.turns))) if self.turns[at].role == "assistant"), 0)

    def users_answers(self, session: Session) -> list[int]:
        """Return the turns since the last reply in which the user says something."""
        return [
            index
            for index, turn in enumerate(self.turns[self.after_last_reply :], self.after_last_reply)
            if turn.role == "user"
            and not (is_tool_result(turn.content) or session.awaited_tool(turn.content))
            and codes.own_words(turn)
        ]

    @cached_property
    def _last_user_turn(self) -> int | None:
        return next((at for at in reversed(range(len(self.turns))) if self.turns[at].role == "user"), None)

    @cached_property
    def _tools(self) -> dict[int, str]:
        """The tool of each result whose call is in the history, by the result's index."""
        by_id: dict[str, str] = {}
        by_index: dict[int, str] = {}
        for is_reply, group in groupby(enumerate(self.turns), lambda numbered: numbered[1].role == "assistant"):
            if is_reply:
                by_id |= tools_by_id((call.id, call.tool) for _, turn in group for call in turn.calls)
            else:
                by_index |= {index: by_id[turn.call_id] for index, turn in group if turn.call_id in by_id}
        return by_index

    def _answer_before(self, index: int) -> str:
        if index and self.turns[index - 1].role == "assistant":
            # A question in the arguments that a refusal shows is not one that a yes can answer.
            return "" if codes.MASK in (answer := text_of(self.turns[index - 1].content)) else answer
        return self.before.question if all(turn.role == "system" for turn in self.turns[:index]) else ""

    def _context(self, turn: Turn, session: Session) -> Step | None:
        if self._system_prompt == "untrusted":
            return session.step("context", turn.content, untrusted=True)
        # Only the run's owner vouches for values, so a member's system prompt is ignored.
        is_owner = session.caller.is_or_admin(session.run.owner)
        return session.step("context", turn.content) if self._system_prompt == "trusted" and is_owner else None
