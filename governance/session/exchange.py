"""One request to a model: the history on its way in, and the reply on its way out."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from time import monotonic, perf_counter
from types import TracebackType
from typing import Any, Self

from msgspec.structs import replace

from genie_mesh.core.errors import Denied, TooLarge
from genie_mesh.core.json_value import text_of
from genie_mesh.core.llm.router import Request
from genie_mesh.core.llm.types import Prompt, StoredHistory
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
from genie_mesh.governance.session.refusal import CODE_NOTICE, Refusal, withheld_notice
from genie_mesh.governance.session.reply_steps import ReplySteps
from genie_mesh.governance.session.session import Session


class Exchange:
    """An adapter calls `check_history` or `check_chat`, `relay`, `check_reply` and `expect`, in that order.

    It is a context manager. However the block ends, the conversation's bookmark is stored, so that no turn is decided
    twice.
    """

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
        self.reply_steps = ReplySteps(session, history.descriptions)
        self.refusal: Refusal | None = None
        """Set when the policy has refused a turn or the reply."""
        self.confirm_code: str | None = None
        """Set if the user can release the refused reply. It is for the client alone."""
        self._offers: Offers | None = None
        self._next_offer: str | None = None
        """The offer that the user's next message answers."""
        self._delivers_held = False
        """True if the reply is one that was held before, so that the model is not asked."""
        self._history = history
        self._turns = history.turns
        self._keys = keys
        if bookmark.erasures != session.run.erasures:
            # The bookmark may have been read just before the run was erased.
            bookmark.held, bookmark.offer, bookmark.erasures = None, None, session.run.erasures
        self._bookmark = bookmark
        self._conversations = conversations
        self._lineage = Lineage(conversations, [session.caller.subject, *history.end_user])
        self._said = said
        """The keys of the user's own words. They are given only where the turns are not at hand."""
        self._was_stored = bool(bookmark.known or bookmark.refused)
        self._head_before: str | None = session.run.conversation
        """The run's `conversation` before this request. It is restored if a refused request has recorded nothing."""
        self._wait_s = 0.0
        self._keep_alive: Callable[[], Awaitable[None]] = partial(asyncio.sleep, 0)
        self._asked_at = perf_counter()

    def __enter__(self) -> Self:
        # The run is claimed before any wait, so that a chat which diverges meanwhile is forked.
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
        """Enter the exchange for its reply alone. The run is not claimed again, as another chat may have gone on."""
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
        """Check the history, and take the user's answer to a held reply. `code_at` reads a turn's code unmasked."""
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
        """The `stand_in` that `keep_reply` was given for the reply that this request follows."""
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

    async def check_reply(self, reply: ModelReply) -> None:
        """Decide each part of the reply, and redact it in place. One refused part refuses the whole."""
        steps, took_s = self.reply_steps, perf_counter() - self._asked_at
        cleared = self._bookmark.held.cleared_parts() if self._bookmark.held else []
        parts = await steps.in_order(reply, cleared)
        for place, (number, part) in enumerate(parts):
            if not await steps.is_step(part):
                continue
            if part.content is None:
                reason = f"The model's call of {part.tool} has no JSON object as arguments."
                self.refusal = Refusal(part.kind, part.tool, "proxy.arguments", reason)
                raise Denied(reason, rule="proxy.arguments")
            decision = await self.session.decide(steps.step_of(part, took_s))
            steps.decided.add(part.key)
            if decision.outcome == "hold":
                decision = await self._hold(reply, decision, cleared, [later for _, later in parts[place + 1 :]])
            if (allowed := self._require_allowed(decision)) != part.content and part.write is not None:
                part.write(allowed)
            if part.kind == "tool_result" and decision.step.trust == "untrusted":
                self._bookmark.tainted = True
            steps.allowed.add(part.key)
            cleared.append(number)

    def expect(self, continuations: Iterable[Sequence[Turn]]) -> None:
        """Store a bookmark for each way in which the client may send the reply back as history."""
        if self.refusal is not None:
            self._give_back_the_run()
        bookmark, said = self._bookmark, self._users_words()
        for turns in continuations:
            if self.refusal is None:
                self._lineage.remember(turns, self.session.run, bookmark, said)
            known = bookmark.known
            # After a refused turn, the turns from there on are still to be decided.
            if known >= len(self._turns):
                known += len(turns) - 1 if turns[0].extends else len(turns)
            after = replace(bookmark, known=known, held=None, calls=_tools_by_id(turns), offer=self._next_offer)
            for keys in self._keys.exact_and_loose:
                self._conversations.keep(keys.followed_by(turns), after)
                if after.calls:
                    self._conversations.keep(keys.rewritten, replace(after, known=bookmark.known))

    def keep_reply(self, reply_id: str, turns: Sequence[Turn], stand_in: Any) -> None:
        """Let this caller's next request name the reply in place of sending the history."""
        if self.session.was_erased:
            return
        text = text_of(turns[-1].content)
        reply = StoredReply(
            run_id=self.session.run.id,
            calls=_tools_by_id(turns),
            question="" if MASK in text else question_in(text) or "",
            stand_in=stand_in,
            stored=self._bookmark.stored or self._history.before.stored,
            by_agent=self._bookmark.by_agent,
            offer=self._next_offer,
        )
        self._conversations.keep_reply(self.session.caller.subject, reply_id, reply, replaces=self._delivers_held)

    async def _hold(
        self, reply: ModelReply, decision: Decision, cleared: list[int], later: Sequence[ReplyPart]
    ) -> Decision:
        """Keep a held reply. Refuse it at once if the user can confirm it with a code, or else wait for an operator."""
        offer = self._bookmark.held.offer if self._bookmark.held else None
        # If the reply cannot be given again, the next one is new, and none of its parts is cleared.
        held = HeldReply(reply.body, 0, decision.approval_id or "", cleared[:] if reply.body else [], offer)
        self._bookmark.held = held
        if reply.body:
            self.session.approvals.spend()
        if self._offers and (offered := await self._offers.make(reply, held, decision, later, self.reply_steps)):
            self.confirm_code, self.refusal = offered
            self._next_offer, self._head_before = held.offer, None
            decision.require_allowed()
        return await self._wait(decision)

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
        # The bookmark is stored first, so that a client which gives up and retries finds the hold.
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
