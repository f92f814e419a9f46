"""Offers a held reply to the user of a chat, and takes the user's answer."""

import hmac
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from genie_mesh.core.errors import Conflict, Denied
from genie_mesh.core.ids import new_id
from genie_mesh.governance.model.conversation import ModelReply, ReplyPart
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.runs.conversations import Bookmark, Conversations, HeldReply, Offer
from genie_mesh.governance.session.codes import new_code
from genie_mesh.governance.session.refusal import Refusal, shown_call
from genie_mesh.governance.session.reply_steps import ReplySteps
from genie_mesh.governance.session.session import Session

_TRIES = 5
_MAX_SHOWN_CHARS = 20_000
"""A user confirms only what is shown whole, so longer calls are left to an operator."""


class Offers:
    def __init__(self, session: Session, request: SessionRequest, conversations: Conversations) -> None:
        self._session = session
        self._request = request
        self._conversations = conversations

    def reach_a_user(self, bookmark: Bookmark) -> bool:
        """Return false for a subagent's conversation. The sequel to a compacted chat is the only other sub-run."""
        is_sequel = bool(bookmark.summaries) and self._request.parent_run_id is None
        return not bookmark.by_agent and (is_sequel or not self._session.run.ancestors)

    async def make(
        self, reply: ModelReply, held: HeldReply, first: Decision, later: Sequence[ReplyPart], steps: ReplySteps
    ) -> tuple[str, Refusal] | None:
        """If the user may decide all that holds the reply, return a code and the refusal that shows its calls.

        `first` is the reply's first hold, and `later` are the parts after that one.
        """
        if (refusal := Refusal.of(first)) is None or not await self._is_for_the_user(first):
            return None
        calls = [part for part in reply.parts if part.kind == "tool_call"]
        shown = await self._session.redact_history(
            lambda redactor: tuple(
                shown_call(call.tool or "", redactor.redact_recurring(call.content)) for call in calls
            )
        )
        if sum(map(len, shown)) > _MAX_SHOWN_CHARS or (holds := await self._later_holds(later, steps)) is None:
            return None
        holds.insert(0, first)
        code = await self._code_for(held, [*dict.fromkeys(each.approval_id or "" for each in holds)])
        reasons = dict.fromkeys(each.reason for each in map(Refusal.of, holds) if each)
        return code, replace(refusal, reason=" ".join(reasons), calls=shown)

    async def redeem(self, offer_id: str | None, code: str) -> HeldReply | Refusal:
        """Count one try. If it is the code, approve the held calls and return their reply."""
        if offer_id is None:
            return Refusal.of_code(0)
        async with self._conversations.offer_lock(offer_id):
            if (offer := await self._find(offer_id)) is None or not await self._is_still_open(offer):
                return Refusal.of_code(0)
            is_right = hmac.compare_digest(code.encode(), offer.code.encode())
            offer.tries_left = 0 if is_right else offer.tries_left - 1
            await self._save(offer_id, offer)
            if not offer.tries_left:
                await self._decide(offer, approve=is_right)
        return offer.reply if is_right else Refusal.of_code(offer.tries_left, offer.approval_ids[0])

    async def decline(self, offer_id: str) -> None:
        """Reject the held calls, since the user has gone on without the code."""
        async with self._conversations.offer_lock(offer_id):
            if (offer := await self._find(offer_id)) is not None:
                offer.tries_left = 0
                await self._save(offer_id, offer)
                await self._decide(offer, approve=False)

    async def _later_holds(self, parts: Sequence[ReplyPart], steps: ReplySteps) -> list[Decision] | None:
        """Open an approval for each part that is held too. Return None if the user may not decide one of them.

        The other parts are only looked at. They are decided when the reply is delivered.
        """
        session, holds = self._session, []
        for part in parts:
            if part.content is None:
                return None
            if not await steps.is_step(part):
                continue
            if await session.would_allow(steps.step_of(part)) or all(await session.are_approved([steps.step_of(part)])):
                continue
            if part.kind != "tool_call":
                return None
            if (decision := await session.decide(steps.step_of(part))).verdict is not None:
                if not await self._is_for_the_user(decision):
                    return None
                holds.append(decision)
        return holds

    async def _is_for_the_user(self, decision: Decision) -> bool:
        """A refusal shows only calls, so a code approves nothing else."""
        is_held_call = decision.outcome == "hold" and decision.step.kind == "tool_call"
        return is_held_call and await self._session.user_may_decide(decision.approval_id or "")

    async def _code_for(self, held: HeldReply, approval_ids: list[str]) -> str:
        """A repeated request gets the same code, and no new tries."""
        offer = await self._conversations.find_offer(held.offer) if held.offer else None
        if offer is None or not set(approval_ids) <= set(offer.approval_ids):
            held.offer = new_id()
            offer = Offer(new_code(), _TRIES, self._session.run.id, self._request.end_user, approval_ids, held)
            self._keep(held.offer, offer)
        return offer.code

    async def _find(self, offer_id: str) -> Offer | None:
        """An offer is for one user in one run, so a fork cannot answer it."""
        offer = await self._conversations.find_offer(offer_id)
        return offer if offer and (offer.run_id, offer.user) == (self._session.run.id, self._request.end_user) else None

    async def _is_still_open(self, offer: Offer) -> bool:
        session = self._session
        for each in offer.approval_ids:
            if not await session.user_may_decide(each) and await session.approval_status(each) != "approved":
                return False
        return True

    async def _save(self, offer_id: str, offer: Offer) -> None:
        """A try is on disk before anyone learns its outcome, and before the lock is given up."""
        self._keep(offer_id, offer)
        await self._session.durable()

    def _keep(self, offer_id: str, offer: Offer) -> None:
        if not self._session.was_erased:
            self._conversations.keep_offer(offer_id, offer)

    async def _decide(self, offer: Offer, *, approve: bool) -> None:
        user = offer.user or self._session.caller.subject
        for each in offer.approval_ids:
            # An operator may have been faster, or the settings may have changed.
            with suppress(Conflict, Denied):
                await self._session.confirm(each, approve=approve, user=user, via="chat")
