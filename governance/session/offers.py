"""Offers a held reply to the user of a chat, and takes the user's answer."""

import hmac
from collections.abc import Sequence
from contextlib import suppress

from genie_mesh.core.errors import Conflict, Denied
from genie_mesh.core.ids import new_id
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.runs.conversations import Bookmark, Conversations, HeldReply, Offer
from genie_mesh.governance.session.codes import new_code
from genie_mesh.governance.session.refusal import Refusal
from genie_mesh.governance.session.session import Session

_TRIES = 5


class Offers:
    def __init__(self, session: Session, request: SessionRequest, conversations: Conversations) -> None:
        self._session = session
        self._request = request
        self._conversations = conversations

    def reach_a_user(self, bookmark: Bookmark) -> bool:
        """Return false for a subagent's conversation. The sequel to a compacted chat is the only other sub-run."""
        is_sequel = bool(bookmark.summaries) and self._request.parent_run_id is None
        return not bookmark.by_agent and (is_sequel or not self._session.run.ancestors)

    async def make(self, held: HeldReply, approval_ids: Sequence[str]) -> str:
        """Return the code for these approvals of the reply. A repeated request gets the same code, and no new tries."""
        offer = await self._conversations.find_offer(held.offer) if held.offer else None
        if offer is None or not set(approval_ids) <= set(offer.approval_ids):
            held.offer = new_id()
            offer = Offer(new_code(), _TRIES, self._session.run.id, self._request.end_user, [*approval_ids], held)
            self._keep(held.offer, offer)
        return offer.code

    async def redeem(self, offer_id: str | None, code: str) -> HeldReply | Refusal:
        """Count one try. If it is the code, approve the held calls and return their reply."""
        if offer_id is None:
            return Refusal.of_code(0)
        async with self._conversations.offer_lock(offer_id):
            if (offer := await self._find(offer_id)) is None or not await self._stands(offer):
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

    async def _find(self, offer_id: str) -> Offer | None:
        """An offer is for one user in one run, so a fork cannot answer it."""
        offer = await self._conversations.find_offer(offer_id)
        return offer if offer and (offer.run_id, offer.user) == (self._session.run.id, self._request.end_user) else None

    async def _stands(self, offer: Offer) -> bool:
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
