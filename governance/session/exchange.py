"""One request to a model: the history on its way in, and the reply on its way out."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from time import monotonic, perf_counter
from types import TracebackType
from typing import Any, Self

from msgspec.structs import replace

from genie_mesh.core.errors import Denied, TooLarge
from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import string_values, text_of
from genie_mesh.core.llm.router import Request
from genie_mesh.core.llm.types import Prompt, StoredHistory, TextDelta
from genie_mesh.governance.checks.flow.confirmation import question_in
from genie_mesh.governance.model.conversation import ModelReply, ReplyPart, Turn, tools_by_id
from genie_mesh.governance.model.step import Decision, Step
from genie_mesh.governance.runs.conversation_keys import ConversationKeys
from genie_mesh.governance.runs.conversations import (
    Bookmark,
    Conversations,
    HeldReply,
    OpenCall,
    RefusedTurn,
    StoredReply,
)
from genie_mesh.governance.session.codes import MASK
from genie_mesh.governance.session.history import History
from genie_mesh.governance.session.lineage import Lineage
from genie_mesh.governance.session.offers import Offers
from genie_mesh.governance.session.refusal import CODE_NOTICE, Refusal, shown_call, withheld_notice
from genie_mesh.governance.session.session import Session
from genie_mesh.governance.session.streamed_text import StreamedText

_MAX_SHOWN_CHARS = 20_000
"""A user confirms only what is shown whole, so longer calls are left to an operator."""
_ONE_WORD = re.compile(r"[\w-]*")


class Exchange:
    """Use with `with`. However it ends, the conversation's bookmark is stored, so that no turn is decided twice."""

    def __init__(
        self,
        session: Session,
        history: History,
        keys: ConversationKeys,
        bookmark: Bookmark,
        conversations: Conversations,
        said: Sequence[str] | None = None,
    ) -> None:
        self.session = session
        self.refusal: Refusal | None = None
        """Set when the policy has refused a turn or the reply."""
        self.confirm_code: str | None = None
        """Set if the user can release the refused reply. It is for the client alone."""
        self._offers: Offers | None = None
        self._next_offer: str | None = None
        """The offer that the user's next message answers."""
        self._delivers_held = False
        self._history = history
        self._turns = history.turns
        self._keys = keys
        if bookmark.erasures != session.run.erasures:
            # It may have been read just before the erasure.
            bookmark.held, bookmark.offer, bookmark.erasures = None, None, session.run.erasures
        self._bookmark = bookmark
        self._conversations = conversations
        self._lineage = Lineage(conversations, [session.caller.subject, *history.end_user])
        self._said = said
        """See `OpenCall.said`. It is given where the turns are not at hand."""
        self._was_stored = bool(bookmark.known or bookmark.refused)
        self._head_before: str | None = session.run.conversation
        """Put back at the end, unless the run has learned a turn or holds a step by then."""
        self._wait_s = 0.0
        self._keep_alive: Callable[[], Awaitable[None]] = partial(asyncio.sleep, 0)
        self._asked_at = perf_counter()
        self._texts: dict[Hashable, StreamedText] = {}
        self._step_ids: dict[Hashable, str] = {}
        self._decided_texts: set[Hashable] = set()
        self._allowed_texts: set[Hashable] = set()
        self._flowing = True

    def __enter__(self) -> Self:
        # Claimed before any wait, so that a chat which diverges meanwhile is forked.
        self._bookmark.head = self.session.run.conversation = self._keys.whole
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, at: TracebackType | None) -> None:
        if self.refusal is not None:
            self.session.approvals.forgo_calls()
        if error is not None or self.refusal is not None:
            self._give_back_the_run()
            self._store()
        elif self._was_stored:
            for keys in self._keys.exact_and_loose:
                self._conversations.forget(keys.whole)
            # If the client leaves before it has an approved reply, its retry must find that reply.
            self.session.approvals.on_return = self._store

    def hand_over(self, agent: str | None) -> OpenCall:
        """Return what `taken_back` needs, once the history is decided and another gateway is to ask the model."""
        # The model may fail there without a word to us, and the client's retry must then find this run.
        if self._was_stored:
            self._store()
        self._was_stored = False
        whole, loose = self._keys.whole, self._keys.loose.whole if self._keys.loose else None
        return OpenCall(whole, self._bookmark, self._history.descriptions, agent, self._users_words(), loose=loose)

    @contextmanager
    def taken_back(self) -> Iterator[Self]:
        """In place of `with`, for the reply alone. The run is not claimed again, as another chat may have gone on."""
        self._head_before = None
        try:
            yield self
        except BaseException:
            self._store()
            raise
        self.__exit__(None, None, None)

    def wait_for_approvals(self, wait_s: float, keep_alive: Callable[[], Awaitable[None]]) -> None:
        """Let the holds of this request wait for a person, for `wait_s` in all. `keep_alive` is called each second."""
        self._wait_s, self._keep_alive = wait_s, keep_alive

    async def check_chat(self, offers: Offers, code_at: Callable[[int], str], *, may_offer: bool) -> None:
        """As `check_history`, and take the user's answer to a held reply. `code_at` reads a turn's code unmasked."""
        bookmark, history = self._bookmark, self._history
        self._offers = offers if may_offer and offers.reach_a_user(bookmark) else None
        answers = history.users_answers(self.session)
        if bookmark.offer and not set(answers) <= set(history.code_turns):
            await offers.decline(bookmark.offer)
            bookmark.offer = None
        await self.check_history()
        if not answers or answers[-1] not in history.code_turns or await self.held_reply():
            return
        if bookmark.offer:
            # Every try has the same masked history, so one that fails must not take the run from one that succeeds.
            self._head_before = None
        outcome = await offers.redeem(bookmark.offer, code_at(answers[-1]))
        if isinstance(outcome, Refusal):
            self.refusal, self._next_offer = outcome, bookmark.offer if outcome.held else None
            raise Denied(outcome.reason, rule=outcome.rule)
        bookmark.held, bookmark.offer = outcome, None

    async def replay_known_turns(self) -> None:
        """Teach a forked run the turns that were decided in the run which it came from."""
        for index in range(self._bookmark.known):
            if index not in self._bookmark.refused and (step := self._step_of(index)):
                await self.session.replay(step)
            await self._replay(index, foreign=index in self._bookmark.foreign)
            # A long history must not hold up other runs.
            await asyncio.sleep(0)
        self._head_before = None

    async def check_history(self) -> None:
        """Decide the turns that are new. A refused turn refuses the request, unless the chat has gone on after it."""
        bookmark, turns = self._bookmark, self._turns
        last_spoken = next((at for at in reversed(range(len(turns))) if turns[at].role in ("user", "assistant")), 0)
        for index in [index for index in bookmark.refused if index < bookmark.known]:
            await self._check_turn(index, is_past=True)
        if bookmark.prompt_changed:
            for index in [index for index, turn in enumerate(turns[: bookmark.known]) if turn.role == "system"]:
                bookmark.refused.pop(index, None)
                await self._check_turn(index, is_past=True)
            bookmark.prompt_changed = False
        while (index := bookmark.known) < len(turns):
            await self._check_turn(index, is_past=index < last_spoken)
            if turns[index].role == "assistant":
                bookmark.foreign.append(index)
                await self._replay(index, foreign=True)
            bookmark.known += 1
        self._asked_at = perf_counter()

    @property
    def withheld(self) -> dict[int, str]:
        """The notices that the model reads in place of the turns that were refused or never decided, by index."""
        bookmark, rule = self._bookmark, self.refusal.rule if self.refusal else ""
        undecided = {index: withheld_notice(rule) for index in range(bookmark.known, len(self._turns))}
        refused = {index: withheld_notice(turn.rule) for index, turn in bookmark.refused.items()}
        return undecided | refused | dict.fromkeys(self._history.code_turns, CODE_NOTICE)

    @property
    def stand_in(self) -> Any:
        """What `keep_reply` was given for the reply that this request follows."""
        return self._history.before.stand_in

    async def held_reply(self) -> dict[str, Any] | None:
        """Return the reply that this very request got before, if its hold is pending or has been approved."""
        held = self._bookmark.held
        if held is not None and await self.session.approval_status(held.approval_id) in ("pending", "approved"):
            self._delivers_held = True
            return held.body
        self._bookmark.held = None
        return None

    async def relay(self, prompt: Prompt, request: Request) -> None:
        """Forward the request. One that follows a stored reply goes to its provider, and pays for its history."""
        completion = await self.session.relay(replace(prompt, stored=self._history.before.stored), request)
        tokens = (completion.usage.input_tokens or 0) + (completion.usage.output_tokens or 0)
        self._bookmark.stored = StoredHistory(completion.provider, prompt.model, tokens)

    async def release(self, delta: TextDelta) -> list[TextDelta]:
        """Return the pieces of the streamed texts that may be sent now."""
        if delta.key not in self._texts:
            session, self._step_ids[delta.key] = self.session, new_id()
            would_allow, by_sentence = partial(self._would_allow, delta.key), session.has_own_output_checks
            redact = str if delta.verbatim else session.answer_redactor()
            self._texts[delta.key] = StreamedText(session.settled, redact, would_allow, by_sentence=by_sentence)
        ended = (
            [TextDelta(delta.follows, await self._texts[delta.follows].finish())] if delta.follows is not None else []
        )
        pieces = [*ended, TextDelta(delta.key, await self._texts[delta.key].add(delta.text))]
        return [piece for piece in pieces if piece.text]

    async def leaves_alone(self, fields: Any) -> bool:
        """Return true if no check would change or stop these fields. Single words are only scanned."""
        session = self.session
        if session.redact(fields) is not fields:
            return False
        is_settings = all(map(_ONE_WORD.fullmatch, string_values(fields)))
        return is_settings or await session.would_allow(self._output(None, fields))

    def unreleased(self, key: Hashable, whole: Any) -> Any:
        """Return what the client still lacks of a text in the final reply."""
        if (text := self._texts.get(key)) is None or whole is None:
            return whole
        return text.rest() if self.refusal is None else whole.removeprefix(text.sent)

    def streamed_texts(self) -> dict[Hashable, str]:
        """After a refusal, return what the client has, or may still be given, of each streamed text."""
        return {
            key: text.sent + (text.rest() if key in self._allowed_texts else "") for key, text in self._texts.items()
        }

    @asynccontextmanager
    async def replying(self) -> AsyncIterator[None]:
        """If the block ends early, decide and audit each undecided text, since the client has seen part of it."""
        try:
            yield
        except BaseException:
            for key, text in self._texts.items():
                if key not in self._decided_texts and (received := text.received):
                    await self.session.decide(self._output(key, received, interrupted=True))
            raise

    async def check_reply(self, reply: ModelReply) -> None:
        """Decide each part of the reply, and redact it in place. One refused part refuses the whole."""
        took_s, held = perf_counter() - self._asked_at, self._bookmark.held
        cleared = held.cleared_parts() if held else []
        parts = await self._in_order(reply, cleared)
        for place, (number, part) in enumerate(parts):
            if part.incidental and await self.leaves_alone(part.content):
                continue
            if part.content is None:
                reason = f"The model's call of {part.tool} has no JSON object as arguments."
                self.refusal = Refusal(part.kind, part.tool, "proxy.arguments", reason)
                raise Denied(reason, rule="proxy.arguments")
            decision = await self.session.decide(self._step_of_part(part, took_s))
            self._decided_texts.add(part.key)
            if decision.outcome == "hold":
                # If the reply cannot be given again, the next one is new, and none of its parts is cleared.
                offer = held.offer if held else None
                self._bookmark.held = held = HeldReply(
                    reply.body, 0, decision.approval_id or "", cleared[:] if reply.body else [], offer
                )
                if reply.body:
                    self.session.approvals.spend()
                await self._offer(reply, held, decision, [later for _, later in parts[place + 1 :]])
                decision = await self._wait(decision)
            if (allowed := self._require_allowed(decision)) != part.content and part.write is not None:
                part.write(allowed)
            if part.kind == "tool_result" and decision.step.trust == "untrusted":
                self._bookmark.tainted = True
            self._allowed_texts.add(part.key)
            cleared.append(number)

    def expect(self, continuations: Iterable[Sequence[Turn]]) -> None:
        """Remember each way in which the client may send the reply back as history."""
        if self.refusal is not None:
            self._give_back_the_run()
        bookmark, said = self._bookmark, self._users_words()
        for turns in continuations:
            if self.refusal is None:
                self._lineage.remember(turns, self.session.run, bookmark, said)
            # After a refused turn, the turns from there on are still to be decided.
            known = bookmark.known + (len(turns) - turns[0].extends if bookmark.known >= len(self._turns) else 0)
            after = replace(bookmark, known=known, held=None, calls=_tools_by_id(turns), offer=self._next_offer)
            for keys in self._keys.exact_and_loose:
                self._conversations.keep(keys.followed_by(turns), after)
                if after.calls:
                    self._conversations.keep(keys.rewritten, replace(after, known=bookmark.known))

    def keep_reply(self, reply_id: str, turns: Sequence[Turn], stand_in: Any) -> None:
        """Let this caller's next request name the reply in place of sending the history."""
        if self.session.was_erased:
            return
        text = "".join(text_of(turn.content) for turn in turns[-1:])
        question = "" if MASK in text else question_in(text) or ""
        stored = self._bookmark.stored or self._history.before.stored
        reply = StoredReply(
            self.session.run.id,
            _tools_by_id(turns),
            question,
            stand_in,
            stored,
            self._bookmark.by_agent,
            self._next_offer,
        )
        self._conversations.keep_reply(self.session.caller.subject, reply_id, reply, replaces=self._delivers_held)

    async def _offer(self, reply: ModelReply, held: HeldReply, first: Decision, later: Sequence[ReplyPart]) -> None:
        """If the user may decide all that holds the reply, refuse it at once, with a code."""
        if self._offers is None or (refusal := Refusal.of(first)) is None or not await self._is_for_the_user(first):
            return
        calls = [part for part in reply.parts if part.kind == "tool_call"]
        shown = await self.session.redact_history(
            lambda redactor: tuple(
                shown_call(part.tool or "", redactor.redact_recurring(part.content)) for part in calls
            )
        )
        if sum(map(len, shown)) > _MAX_SHOWN_CHARS or (holds := await self._later_holds(later)) is None:
            return
        holds.insert(0, first)
        self.confirm_code = await self._offers.make(held, [*dict.fromkeys(each.approval_id or "" for each in holds)])
        reasons = dict.fromkeys(each.reason for each in map(Refusal.of, holds) if each)
        self.refusal = replace(refusal, reason=" ".join(reasons), calls=shown)
        self._next_offer, self._head_before = held.offer, None
        first.require_allowed()

    async def _later_holds(self, parts: Sequence[ReplyPart]) -> list[Decision] | None:
        """Open an approval for each part that is held too. Return None if any part is beyond the user's say.

        The other parts are only looked at. They are decided when the reply is delivered.
        """
        session, holds = self.session, []
        for part in parts:
            if part.content is None:
                return None
            if part.incidental and await self.leaves_alone(part.content):
                continue
            step = partial(self._step_of_part, part)
            if await session.would_allow(step()) or all(await session.are_approved([step()])):
                continue
            if part.kind != "tool_call":
                return None
            if (decision := await session.decide(step())).verdict is not None:
                if not await self._is_for_the_user(decision):
                    return None
                holds.append(decision)
        return holds

    async def _is_for_the_user(self, decision: Decision) -> bool:
        """A refusal shows only calls, so a code approves nothing else."""
        is_held_call = decision.outcome == "hold" and decision.step.kind == "tool_call"
        return is_held_call and await self.session.user_may_decide(decision.approval_id or "")

    def _step_of_part(self, part: ReplyPart, took_s: float = 0.0) -> Step:
        if part.kind == "output":
            return self._output(part.key, part.content, took_s=took_s, fixed=part.fixed)
        if part.kind == "tool_result":
            return self.session.step(part.kind, part.content, tool=part.tool, hosted=True)
        description = self._history.descriptions.get(part.tool or "", "")
        return self.session.step(
            part.kind, part.content, tool=part.tool, took_s=took_s, fixed=part.fixed, description=description
        )

    async def _in_order(self, reply: ModelReply, cleared: list[int]) -> list[tuple[int, ReplyPart]]:
        """Put approved calls last. If another call is then held, their approvals have not been used up in vain."""
        parts = [(number, part) for number, part in enumerate(reply.parts) if number not in cleared]
        calls = {
            n: self.session.step(part.kind, part.content, tool=part.tool)
            for n, part in parts
            if part.kind == "tool_call"
        }
        if len(calls) < 2:
            return parts
        approved = dict(zip(calls, await self.session.are_approved([*calls.values()]), strict=True))
        return sorted(parts, key=lambda numbered: approved.get(numbered[0], False))

    async def _check_turn(self, index: int, *, is_past: bool) -> None:
        refused = self._bookmark.refused
        if (step := self._step_of(index)) is None:
            return
        if is_past and index in refused and (self._is_repeated(index) or not await self._is_approved(refused[index])):
            return
        decision = await self.session.decide(step)
        if (verdict := decision.verdict) is not None and issubclass(verdict.error, (Denied, TooLarge)):
            refused[index] = RefusedTurn(verdict.rule, decision.approval_id)
            if is_past:
                return
            if verdict.action == "hold":
                decision = await self._wait(decision)
        self._require_allowed(decision)
        # The turn is not decided again, so its approval has done its work.
        self.session.approvals.spend()
        refused.pop(index, None)
        self._head_before = None

    def _step_of(self, index: int) -> Step | None:
        return self._history.step_to_decide(index, self.session, self._bookmark)

    def _users_words(self) -> list[str]:
        return self._lineage.users_words(self._turns, self._bookmark) if self._said is None else [*self._said]

    def _is_repeated(self, index: int) -> bool:
        """Return true if a later turn is the same. An approval works once, so it is left for that turn."""
        identity = self._turns[index].identity
        return any(turn.identity == identity for turn in self._turns[index + 1 :])

    async def _is_approved(self, turn: RefusedTurn) -> bool:
        return turn.approval_id is not None and await self.session.approval_status(turn.approval_id) == "approved"

    async def _wait(self, held: Decision) -> Decision:
        # An approval is bound to its run, so the conversation keeps the run and any other chat gets a fork.
        self._head_before = None
        if self._wait_s <= 0:
            return held
        # Stored first, so that a client which gives up and retries finds the hold.
        self._store()
        started = monotonic()
        decision = await self.session.await_approval(held, self._wait_s, self._keep_alive)
        self._wait_s -= monotonic() - started
        return decision

    def _require_allowed(self, decision: Decision) -> Any:
        # Limits and kill switches are not the policy's view of the step, so they are never explained as one.
        if decision.verdict is not None and issubclass(decision.verdict.error, Denied):
            self.refusal = Refusal.of(decision)
        return decision.require_allowed()

    async def _replay(self, index: int, *, foreign: bool) -> None:
        for step in self._history.steps_to_replay(index, self.session, foreign=foreign):
            await self.session.replay(step)
            self._head_before = None

    def _output(self, key: Hashable, text: Any, **fields: Any) -> Step:
        """A streamed text has one id, so that its last look-ahead can stand for its decision."""
        return self.session.step("output", text, id=self._step_ids.get(key) or new_id(), **fields)

    async def _would_allow(self, key: Hashable, text: str) -> bool:
        self._flowing = self._flowing and await self.session.would_allow(self._output(key, text))
        return self._flowing

    def _give_back_the_run(self) -> None:
        """If the run has learned nothing from this history, a client may drop the refused turn and stay in the run."""
        run = self.session.run
        if self._head_before is not None and run.conversation == self._keys.whole:
            self._bookmark.head = run.conversation = self._head_before

    def _store(self) -> None:
        self._was_stored = True
        if self.session.was_erased:
            self._bookmark.held = None
        for keys in self._keys.exact_and_loose:
            self._conversations.keep(keys.whole, self._bookmark)


def _tools_by_id(turns: Sequence[Turn]) -> dict[str, str]:
    return tools_by_id((call.id, call.tool) for turn in turns for call in turn.calls if call.id)
