"""Gives each subject its own session with each server, so that no subject sees another's state."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

from genie_mesh.app.adapters.mcp.changes import Changes
from genie_mesh.app.adapters.mcp.upstream_session import UpstreamSession
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import OverLimit


class Upstreams:
    def __init__(
        self,
        sessions: list[UpstreamSession],
        changes: Changes,
        clock: Clock,
        follow: Callable[[UpstreamSession], Coroutine[Any, Any, None]],
    ) -> None:
        """`follow` runs for as long as a subject's session is open."""
        self.common = sessions
        """The gateway's own sessions. They take calls only for a shared server, and otherwise just give its lists."""
        self._changes = changes
        self._clock = clock
        self._follow = follow
        self._own: dict[str, dict[str | None, UpstreamSession]] = {upstream.name: {} for upstream in sessions}
        self._following: dict[UpstreamSession, asyncio.Task[None]] = {}
        self._used_at: dict[UpstreamSession, float] = {}
        self._in_use: Counter[UpstreamSession] = Counter()
        self._closing: set[asyncio.Task[None]] = set()

    def of(self, subject: str | None) -> list[UpstreamSession]:
        """Return one session for each server. Until a subject uses a server, it sees what a fresh session offers."""
        return [self._own[upstream.name].get(subject, upstream) for upstream in self.common]

    def common_to(self, upstream: UpstreamSession) -> UpstreamSession:
        return next(each for each in self.common if each.name == upstream.name)

    @contextmanager
    def using(self, server: UpstreamSession, subject: str) -> Iterator[UpstreamSession]:
        """The subject's session with that server, which stays open during the block."""
        if server.settings.shared:
            yield server
            return
        upstream = self._own[server.name].get(subject) or self._open(server, subject)
        self._in_use[upstream] += 1
        try:
            yield upstream
        finally:
            self._in_use -= Counter([upstream])
            self._used_at[upstream] = self._clock()

    async def close_idle(self) -> None:
        for upstream in [*self.common, *self._following]:
            before = self._clock() - upstream.settings.idle_s
            await upstream.subscriptions.drop_unheard(before, self._changes.is_listening)
            is_idle = upstream in self._following and upstream not in self._in_use and self._used_at[upstream] < before
            if is_idle and not upstream.subscriptions.uris:
                self._close(upstream)

    async def close(self) -> None:
        for upstream in [*self._following]:
            self._close(upstream)
        await asyncio.gather(*self._closing, *(upstream.close() for upstream in self.common))

    def _open(self, server: UpstreamSession, subject: str) -> UpstreamSession:
        sessions, most = self._own[server.name], server.settings.max_sessions
        if len(sessions) >= most:
            unused = [upstream for upstream in sessions.values() if upstream not in self._in_use]
            if not unused:
                problem = f"All {most} sessions with the MCP server {server.name} are busy."
                raise OverLimit(f"{problem} Try again, or raise its `max_sessions`.", rule="mcp.sessions")
            self._close(min(unused, key=self._used_at.__getitem__))
        upstream = sessions[subject] = server.another(subject)
        self._used_at[upstream] = self._clock()
        self._following[upstream] = asyncio.create_task(self._follow(upstream))
        return upstream

    def _close(self, upstream: UpstreamSession) -> None:
        del self._own[upstream.name][upstream.subject], self._used_at[upstream]
        self._following.pop(upstream).cancel()
        self._closing.add(closing := asyncio.create_task(upstream.close()))
        closing.add_done_callback(self._closing.discard)
