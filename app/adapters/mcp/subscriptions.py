"""Which clients want to hear when a resource of one upstream session changes."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from genie_mesh.app.adapters.mcp.changes import ClientId
from genie_mesh.core.errors import OverLimit

MAX_FOR_A_SUBJECT = 100


class Subscription(NamedTuple):
    uri: str
    """As the server knows it. The client may know it with a placeholder."""
    since: float
    tell: Callable[[], None]


class Subscriptions:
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
        """Without `asked`, all of the client's subscriptions end."""
        await self._drop([key for key in self._all if key[0] == client and asked in (None, key[1])])

    async def drop_unheard(self, before: float, is_listening: Callable[[ClientId], bool]) -> None:
        """A client can go away without a word."""
        await self._drop([key for key, each in self._all.items() if each.since < before and not is_listening(key[0])])

    async def _drop(self, keys: list[tuple[ClientId, str]]) -> None:
        for uri in {self._all.pop(key).uri for key in keys}:
            if uri not in self.uris:
                await self._release(uri)
