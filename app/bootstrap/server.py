"""Serves the API on a socket, and drains before it stops."""

import asyncio
import contextlib
import errno
import logging
import math
import socket
from collections.abc import AsyncIterator, Iterator
from functools import partial
from typing import Any

import uvicorn

from genie_mesh.app.api.scrape import Scrape
from genie_mesh.app.bootstrap.api import create_api
from genie_mesh.app.bootstrap.lifecycle import running
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.telemetry.names import Metric

log = logging.getLogger(__name__)

_AFTER_A_FAILED_ACCEPT_S = 0.5


class _Uvicorn(uvicorn.Server):
    """Leaves signals to the caller, and stops without uvicorn's polling delays."""

    def __init__(self, config: uvicorn.Config, listener: socket.socket) -> None:
        super().__init__(config)
        self._listener = listener
        self.ready = asyncio.Event()
        self.stopping = asyncio.Event()

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield

    async def main_loop(self) -> None:
        self.ready.set()
        async with asyncio.TaskGroup() as tasks:
            endless = [tasks.create_task(super().main_loop()), tasks.create_task(self._accept(tasks))]
            await self.stopping.wait()
            for task in endless:
                task.cancel()
        self._listener.close()

    async def _accept(self, tasks: asyncio.TaskGroup) -> None:
        """Accept every waiting connection at once.

        uvloop accepts one connection in each turn of the loop. Under load the rest would wait in the kernel, where they
        can be neither shed nor, if they bring a kill switch, served.
        """
        self._listener.setblocking(False)
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
                while True:
                    tasks.create_task(self._adopt(connection))
                    connection, _ = self._listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError as error:
                log.error("cannot accept a connection: %s", error.strerror)
                await asyncio.sleep(_AFTER_A_FAILED_ACCEPT_S)

    async def _adopt(self, connection: socket.socket) -> None:
        protocol: Any = self.config.http_protocol_class
        speak = partial(protocol, config=self.config, server_state=self.server_state, app_state={})
        try:
            await asyncio.get_running_loop().connect_accepted_socket(speak, connection)
        except OSError:
            connection.close()


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = error.strerror
        if error.errno == errno.EADDRINUSE:
            reason = "Address already in use. Stop what uses it, or choose another port (see this command's `--help`)"
        raise InvalidInput(f"Cannot listen on {host}:{port}: {reason}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextlib.asynccontextmanager
async def serving(services: Services, listener: socket.socket, metrics_listener: socket.socket) -> AsyncIterator[None]:
    """Serve until the block ends. Requests in flight are then finished and their records written."""
    drain_s, api = services.settings.server.drain_s, create_api(services)
    services.gauges.readers.append(lambda: services.metrics.set(Metric.HTTP_ACTIVE, api.active_requests))
    services.outbox.public_url = services.settings.server.public_url or url_of(listener)
    async with (
        running(services),
        _listening(Scrape(services.gauges, services.telemetry), metrics_listener, drain_s),
        _listening(api, listener, drain_s),
    ):
        services.directory.announce(url_of(listener))
        try:
            yield
        finally:
            services.engine.approvals.is_stopping = True
            if services.gateway is not None:
                services.gateway.catalogue.changes.close()


@contextlib.asynccontextmanager
async def _listening(app: Any, listener: socket.socket, drain_s: float) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=math.ceil(drain_s),
    )
    server = _Uvicorn(config, listener)
    task = asyncio.create_task(server.serve([]))
    task.add_done_callback(lambda _: server.ready.set())
    try:
        await server.ready.wait()
        if task.done():
            task.result()
        yield
    finally:
        server.stopping.set()
        await task
