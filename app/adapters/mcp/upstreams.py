"""Gives each subject its own session with each server, so that no subject sees another's state."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

from genie_mesh.app.adapters.mcp.changes import Changes
from genie_mesh.app.adapters.mcp.link import Link
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import OverLimit


class Upstreams:
    def __init__(
        self, links: list[Link], changes: Changes, clock: Clock, follow: Callable[[Link], Coroutine[Any, Any, None]]
    ) -> None:
        """`follow` runs for as long as a subject's session is open."""
        self.common = links
        """The gateway's own sessions. They take calls only for a shared server, and otherwise just give its lists."""
        self._changes = changes
        self._clock = clock
        self._follow = follow
        self._own: dict[str, dict[str | None, Link]] = {link.name: {} for link in links}
        self._following: dict[Link, asyncio.Task[None]] = {}
        self._used_at: dict[Link, float] = {}
        self._in_use: Counter[Link] = Counter()
        self._closing: set[asyncio.Task[None]] = set()

    def of(self, subject: str | None) -> list[Link]:
        """One link for each server. Until a subject uses a server, it sees what a fresh session offers."""
        return [self._own[link.name].get(subject, link) for link in self.common]

    def common_to(self, link: Link) -> Link:
        return next(each for each in self.common if each.name == link.name)

    @contextmanager
    def using(self, server: Link, subject: str) -> Iterator[Link]:
        """The subject's session with that server, which stays open during the block."""
        if server.settings.shared:
            yield server
            return
        link = self._own[server.name].get(subject) or self._open(server, subject)
        self._in_use[link] += 1
        try:
            yield link
        finally:
            self._in_use -= Counter([link])
            self._used_at[link] = self._clock()

    async def close_idle(self) -> None:
        for link in [*self.common, *self._following]:
            before = self._clock() - link.settings.idle_s
            await link.subscriptions.drop_unheard(before, self._changes.is_listening)
            is_idle = link in self._following and link not in self._in_use and self._used_at[link] < before
            if is_idle and not link.subscriptions.uris:
                self._close(link)

    async def close(self) -> None:
        for link in [*self._following]:
            self._close(link)
        await asyncio.gather(*self._closing, *(link.close() for link in self.common))

    def _open(self, server: Link, subject: str) -> Link:
        sessions, most = self._own[server.name], server.settings.max_sessions
        if len(sessions) >= most:
            unused = [link for link in sessions.values() if link not in self._in_use]
            if not unused:
                problem = f"All {most} sessions with the MCP server {server.name} are busy."
                raise OverLimit(f"{problem} Try again, or raise its `max_sessions`.", rule="mcp.sessions")
            self._close(min(unused, key=self._used_at.__getitem__))
        link = sessions[subject] = server.another(subject)
        self._used_at[link] = self._clock()
        self._following[link] = asyncio.create_task(self._follow(link))
        return link

    def _close(self, link: Link) -> None:
        del self._own[link.name][link.subject], self._used_at[link]
        self._following.pop(link).cancel()
        self._closing.add(closing := asyncio.create_task(link.close()))
        closing.add_done_callback(self._closing.discard)
