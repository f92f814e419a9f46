"""Stores what the proxy must know between the requests of a conversation. Each row is encrypted and expires."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from itertools import cycle
from typing import Any, TypeVar

import msgspec
from sqlalchemy import Column, Connection, Double, LargeBinary, String, Table, bindparam, select

from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.keys import Keys
from genie_mesh.core.llm.types import StoredHistory
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.model.conversation import Conversation
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.runs.conversation_keys import LIKELY_KEYS, ConversationKeys, PrefixKeys, keyed_hash

T = TypeVar("T")

proxy_threads = Table(
    "proxy_threads",
    metadata,
    Column("key", String, primary_key=True),
    Column("forget_at", Double, nullable=False, index=True),
    Column("sealed", LargeBinary, nullable=False),
    # Only a row that has text of a run names it.
    Column("run_id", String, index=True),
    team_column(primary_key=True),
    info={"sealed_with": "key"},
)

_KEYS_PER_QUERY = 500
_PROVIDERS_KEEP_S = 30 * DAY_S
_KEY_NAMES = [f"key_{number}" for number in range(LIKELY_KEYS)]
_CURRENT = select(proxy_threads.c.key, proxy_threads.c.sealed).where(proxy_threads.c.forget_at > bindparam("now"))
_BY_FEW_KEYS = _CURRENT.where(proxy_threads.c.key.in_([bindparam(name, type_=String) for name in _KEY_NAMES]))
_BY_MANY_KEYS = _CURRENT.where(proxy_threads.c.key.in_(bindparam("keys", expanding=True)))


class HeldReply(msgspec.Struct):
    """A reply that waits for approval. It is kept so that the client gets the very reply that a person saw."""

    body: dict[str, Any] = msgspec.field(name="completion")
    cleared: int
    """How many of its steps the gate had allowed before the held one, as earlier releases stored it."""
    approval_id: str
    allowed: list[int] = []
    """The places of the parts that the gate has allowed."""
    offer: str | None = None
    """The id of its `Offer`, if the user was given a code."""

    def cleared_parts(self) -> list[int]:
        return [*range(self.cleared), *self.allowed]


class Offer(msgspec.Struct):
    """A held reply that the user can release with a code. It has one row, whichever history leads to it."""

    code: str
    tries_left: int
    run_id: str
    user: str | None
    approval_ids: list[str]
    reply: HeldReply


class RefusedTurn(msgspec.Struct):
    rule: str
    approval_id: str | None
    """Set if the turn was held."""


class Bookmark(msgspec.Struct):
    """How far a conversation has come. It is stored under the key of the turns so far."""

    run_id: str
    known: int
    """How many of the conversation's messages have been decided."""
    held: HeldReply | None = None
    head: str | None = None
    """The run's `conversation` when this was stored. If that has changed, another chat has gone on in the run.
    Earlier releases stored none."""
    refused: dict[int, RefusedTurn] = {}
    """The turns that the model must not see, by their index."""
    foreign: list[int] = []
    """The assistant turns that did not come through the proxy, by their index."""
    calls: dict[str, str] = {}
    """The tool of each call in the last reply, by the call's id."""
    stored: StoredHistory | None = None
    """What the provider has of the conversation since its last reply."""
    by_agent: bool = False
    """An agent began the conversation, so no user turn in it is the user's."""
    summaries: list[int] = []
    """The turns that repeat what a model wrote in another conversation, by their index."""
    tainted: bool = False
    """The model has read untrusted content that the history may not show, so a fork must be told."""
    cut_off: bool = False
    """The conversation comes from a run that could not become its ancestor."""
    prompt_changed: bool = False
    """The system turns among the known ones are not those that were decided."""
    offer: str | None = None
    """The id of the `Offer` that the last reply asks the user to answer."""
    erasures: int = 0
    """The run's `erasures` when this was stored."""


class Author(msgspec.Struct, frozen=True):
    """The run in which a model wrote a text. It is stored under the keys of the text's pieces."""

    run_id: str
    ancestors: tuple[str, ...]
    placeholder_salt: str
    in_call: bool
    """The text was an argument of a tool call, and not an answer."""
    by_agent: bool
    """An agent had begun that conversation too."""


class StoredReply(msgspec.Struct):
    """A reply that the provider keeps, so that a later request can name it in place of the history."""

    run_id: str
    calls: dict[str, str] = {}
    question: str = ""
    """Its text, if that asks something which the user's next words could confirm."""
    stand_in: Any = None
    """For a reply that the proxy wrote, which the provider does not know: what the converter sends in its place."""
    stored: StoredHistory | None = None
    by_agent: bool = False
    offer: str | None = None


class OpenCall(msgspec.Struct):
    """A request that another gateway has taken to a model, with what is needed to decide the reply."""

    whole: str
    """The key of its conversation."""
    bookmark: Bookmark
    descriptions: dict[str, str]
    agent: str | None
    said: list[str] = []
    """The keys of the user's own words, which a model that repeats them has not written."""
    loose: str | None = None
    """The key that leaves out the words of system turns."""


def erase_threads(connection: Connection, run_id: str, keys: Keys) -> None:
    """A bookmark stays without its held reply, so that the conversation goes on in its tainted run."""
    for row in connection.execute(select(proxy_threads).where(proxy_threads.c.run_id == run_id)).all():
        this_row = proxy_threads.c.key == row.key
        if row.key.startswith(("content ", "offer ", "call ")):
            connection.execute(proxy_threads.delete().where(this_row))
            continue
        bookmark = msgspec.json.decode(keys.unseal(row.sealed, row.key), type=Bookmark)
        bookmark.held = bookmark.offer = None
        sealed = keys.seal(msgspec.json.encode(bookmark), row.key)
        connection.execute(proxy_threads.update().where(this_row).values(sealed=sealed, run_id=None))


class Conversations:
    def __init__(
        self,
        database: Database,
        journal: Journal,
        keys: Keys,
        clock: Clock,
        idle_s: Callable[[], float],
        approval_ttl_s: float,
    ) -> None:
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock
        self._idle_s = idle_s
        self._approval_ttl_s = approval_ttl_s
        self._secret = keys.derive("threads")
        self._find_few = database.finder(_BY_FEW_KEYS)

    def keys_of(self, request: SessionRequest, run_id: str | None, conversation: Conversation) -> PrefixKeys:
        whose = [request.caller.subject, request.agent_id, run_id, *(() if run_id else conversation.end_user)]
        if conversation.previous:
            whose.append(conversation.previous)
        return PrefixKeys.of(self._secret, whose, conversation.turns)

    async def find_from_earlier_release(self, request: SessionRequest, conversation: Conversation) -> Bookmark | None:
        """Find a bookmark of an earlier release, which left the end user out of the key."""
        found = await self.find(self.keys_of(request, None, Conversation(conversation.turns)))
        return found if found and found.head is None else None

    async def find(self, keys: PrefixKeys) -> Bookmark | None:
        """Return the bookmark of the longest known beginning, with the same system prompt or else with another.

        Chats that differ only in their prompts are often those of different people. So another prompt counts only if
        the beginning has a reply of the model, and the last reply is not known under this prompt.
        """
        exact = await self._longest(keys, 0)
        if keys.loose is None or not keys.replies or (exact and exact.known > max(keys.replies)):
            return exact
        loose = await self._longest(keys.loose, min(keys.replies))
        if loose is None or (exact and exact.known >= loose.known):
            return exact
        return msgspec.structs.replace(loose, prompt_changed=True)

    async def _longest(self, keys: PrefixKeys, first_turn: int) -> Bookmark | None:
        for candidates in keys.to_look_up(first_turn):
            if found := await self._sealed(candidates):
                key = max(found, key=candidates.index)
                bookmark = self._opened(found, key, Bookmark)
                # A held reply belongs only to the whole conversation.
                return bookmark if key == keys.whole else msgspec.structs.replace(bookmark, held=None)
        return None

    def keep(self, key: str, bookmark: Bookmark) -> None:
        waits = bookmark.held or bookmark.refused or bookmark.offer
        for_s = max(self._idle_s(), self._approval_ttl_s if waits else 0)
        self._put(key, bookmark, for_s, bookmark.run_id if bookmark.held else None)

    def keep_reply(self, subject: str, reply_id: str, reply: StoredReply, *, replaces: bool = False) -> None:
        """Remember a reply's run for as long as providers keep a reply, and any content only as long as an approval.

        `replaces` is for a held reply, whose id a streamed refusal has had before it.
        """
        with_content, without = self._reply_keys(subject, reply_id)
        if reply.question or reply.stand_in is not None:
            self._put(with_content, reply, max(self._idle_s(), self._approval_ttl_s), reply.run_id)
        elif replaces:
            self.forget(with_content)
        if reply.stand_in is None:
            self._put(without, msgspec.structs.replace(reply, question=""), _PROVIDERS_KEEP_S)

    async def find_reply(self, subject: str, reply_id: str) -> StoredReply | None:
        keys = self._reply_keys(subject, reply_id)
        found = await self._sealed(keys)
        return self._opened(found, min(found, key=keys.index), StoredReply) if found else None

    def keep_offer(self, offer_id: str, offer: Offer) -> None:
        """An offer with no tries left is erased."""
        if offer.tries_left:
            self._put(f"offer {offer_id}", offer, self._approval_ttl_s, offer.run_id)
        else:
            self.forget(f"offer {offer_id}")

    async def find_offer(self, offer_id: str) -> Offer | None:
        return await self._get(f"offer {offer_id}", Offer)

    def offer_lock(self, offer_id: str) -> AbstractAsyncContextManager[None]:
        return self._database.lock(f"offer {offer_id}")

    def text_keys(self, whose: Sequence[str], pieces: Iterable[str]) -> list[str]:
        return [f"text {keyed_hash(self._secret, [whose, piece])}" for piece in pieces]

    def keep_author(self, keys: Iterable[str], author: Author) -> None:
        for key in keys:
            self._put(key, author, self._idle_s())

    async def find_authors(self, keys: Sequence[str]) -> dict[str, Author]:
        found: dict[str, bytes] = {}
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            found |= await self._sealed(keys[start : start + _KEYS_PER_QUERY])
        return {key: self._opened(found, key, Author) for key in found}

    def keep_call(self, whose: Sequence[str], call_id: str, call: OpenCall) -> None:
        self._put(self._call_key(whose, call_id), call, self._idle_s(), call.bookmark.run_id)

    async def find_call(self, whose: Sequence[str], call_id: str) -> tuple[OpenCall, ConversationKeys] | None:
        call = await self._get(self._call_key(whose, call_id), OpenCall)
        if call is None:
            return None
        return call, ConversationKeys(
            self._secret, call.whole, ConversationKeys(self._secret, call.loose) if call.loose else None
        )

    def forget_call(self, whose: Sequence[str], call_id: str) -> None:
        self.forget(self._call_key(whose, call_id))

    async def claim_run(self, subject: str, end_user: Sequence[str], run_id: str) -> bool:
        """Give a named run to the first of a subject's end users who names it. Return false to any other."""
        key, claimant = f"run {keyed_hash(self._secret, [subject, run_id])}", keyed_hash(self._secret, end_user)
        if await self._get(key, str) not in (None, claimant):
            return False
        self._put(key, claimant, _PROVIDERS_KEEP_S)
        return True

    def forget(self, key: str) -> None:
        self._journal.remove(proxy_threads, (key,))

    async def forget_old(self) -> None:
        await self._database.purge(proxy_threads, proxy_threads.c.forget_at < self._clock())

    async def _sealed(self, keys: Sequence[str]) -> dict[str, bytes]:
        """Return the rows that these keys have, still encrypted."""
        if not keys:
            return {}
        if len(keys) <= LIKELY_KEYS:
            rows = await self._find_few(now=self._clock(), **dict(zip(_KEY_NAMES, cycle(keys), strict=False)))
        else:
            rows = await self._database.look_up(_BY_MANY_KEYS, {"keys": keys, "now": self._clock()})
        return {row[0]: row[1] for row in rows}

    def _opened(self, found: dict[str, bytes], key: str, shape: type[T]) -> T:
        return msgspec.json.decode(self._keys.unseal(found[key], key), type=shape)

    async def _get(self, key: str, shape: type[T]) -> T | None:
        found = await self._sealed([key])
        return self._opened(found, key, shape) if found else None

    def _call_key(self, whose: Sequence[str], call_id: str) -> str:
        return f"call {keyed_hash(self._secret, [whose, call_id])}"

    def _put(
        self,
        key: str,
        value: Bookmark | StoredReply | OpenCall | Offer | Author | str,
        for_s: float,
        run_id: str | None = None,
    ) -> None:
        """`run_id` is given if the value holds text of that run, which an erasure must then remove."""
        sealed = self._keys.seal(msgspec.json.encode(value), key)
        row = {"key": key, "forget_at": self._clock() + for_s, "sealed": sealed, "run_id": run_id}
        self._journal.put(proxy_threads, row)

    def _reply_keys(self, subject: str, reply_id: str) -> list[str]:
        digest = keyed_hash(self._secret, [subject, reply_id])
        return [f"content {digest}", f"reply {digest}"]
