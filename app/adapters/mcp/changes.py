"""Tells the clients that listen on this server when a list or a resource has changed."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal, NamedTuple

from genie_mesh.core.errors import OverLimit, Unavailable
from genie_mesh.core.shares import Shares
from genie_mesh.core.teams import current_team

Topic = Literal["tools", "prompts", "resources"]
MAX_LISTENERS = 100
# Below the five seconds after which httpx gives up on a silent stream.
_KEEP_ALIVE_S = 3
MAX_FOR_A_SUBJECT = 100


class ClientId(NamedTuple):
    subject: str
    session: str


class Updated(NamedTuple):
    uri: str


class Listener:
    """One client's stream of changes. The pending ones are a set, so a slow client costs no further memory."""

    def __init__(self, client: ClientId) -> None:
        self.client = client
        self.pending: set[Topic | Updated] = set()
        self.woken = asyncio.Event()
        self.closed = False

    def tell(self, change: Topic | Updated) -> None:
        self.pending.add(change)
        self.woken.set()

    def close(self) -> None:
        self.closed = True
        self.woken.set()

    async def __aiter__(self) -> AsyncIterator[Topic | Updated | None]:
        """Yields None after a quiet while, so that the connection can be kept alive."""
        while not self.closed:
            with suppress(TimeoutError):
                async with asyncio.timeout(_KEEP_ALIVE_S):
                    await self.woken.wait()
            self.woken.clear()
            if not self.pending:
                yield None
            while self.pending:
                yield self.pending.pop()


class Changes:
    def __init__(self) -> None:
        self._listeners: set[Listener] = set()
        self._shares = Shares()
        self._closed = False

    def announce(self, topic: Topic, subject: str | None) -> None:
        """Tell the subject's clients that a list has changed. With no subject, tell every client."""
        for listener in self._listeners:
            if subject in (None, listener.client.subject):
                listener.tell(topic)

    def announce_update(self, client: ClientId, uri: str) -> None:
        for listener in self._listeners:
            if listener.client == client:
                listener.tell(Updated(uri))

    def is_listening(self, client: ClientId) -> bool:
        return any(listener.client == client for listener in self._listeners)

    def require_room(self) -> None:
        if self._closed:
            raise Unavailable("The server is stopping.")
        if not self._shares.admits(current_team(), MAX_LISTENERS):
            raise OverLimit(f"At most {MAX_LISTENERS} clients can listen for list changes.", rule="limits.listeners")

    @contextmanager
    def listening(self, client: ClientId) -> Iterator[Listener]:
        self.require_room()
        self._listeners.add(listener := Listener(client))
        self._shares.take(team := current_team())
        try:
            yield listener
        finally:
            self._listeners.discard(listener)
            self._shares.give_back(team)

    def close(self) -> None:
        """End every stream. They never end by themselves, so a server that stops would wait for ever."""
        self._closed = True
        for listener in self._listeners:
            listener.close()


class Subscription(NamedTuple):
    uri: str
    """The URI as the server knows it. The client may know it with a placeholder."""
    since: float
    tell: Callable[[], None]


class Subscriptions:
    """The clients that want to hear when a resource of one upstream session changes."""

    def __init__(self, release: Callable[[str], Awaitable[None]]) -> None:
        """`release` is called with a URI that has lost its last subscriber."""
        self._release = release
        self._all: dict[tuple[ClientId, str], Subscription] = {}

    @property
    def uris(self) -> set[str]:
        return {each.uri for each in self._all.values()}

    def add(self, client: ClientId, asked: str, subscription: Subscription) -> None:
        others = sum(key[0].subject == client.subject and key != (client, asked) for key in self._all)
        if others >= MAX_FOR_A_SUBJECT:
            problem = f"A subject can have at most {MAX_FOR_A_SUBJECT} subscriptions on one MCP server."
            raise OverLimit(problem, rule="mcp.subscriptions")
        self._all[client, asked] = subscription

    def updated(self, uri: str) -> None:
        for each in self._all.values():
            if each.uri == uri:
                each.tell()

    async def drop(self, client: ClientId, asked: str | None = None) -> None:
        """End the client's subscription to the URI that it asked for, or all of its subscriptions."""
        await self._drop([key for key in self._all if key[0] == client and asked in (None, key[1])])

    async def drop_unheard(self, before: float, is_listening: Callable[[ClientId], bool]) -> None:
        """End the old subscriptions of clients that do not listen, since a client can leave without saying so."""
        await self._drop([key for key, each in self._all.items() if each.since < before and not is_listening(key[0])])

    async def _drop(self, keys: list[tuple[ClientId, str]]) -> None:
        for uri in {self._all.pop(key).uri for key in keys}:
            if uri not in self.uris:
                await self._release(uri)


def notification(topic: Topic | Updated) -> dict[str, Any]:
    if isinstance(topic, Updated):
        return {"jsonrpc": "2.0", "method": "notifications/resources/updated", "params": {"uri": topic.uri}}
    return {"jsonrpc": "2.0", "method": f"notifications/{topic}/list_changed"}
