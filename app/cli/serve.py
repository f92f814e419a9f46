"""`genie serve`."""

import asyncio
import dataclasses
import gc
import logging
import os
import shlex
import shutil
import signal
import sys
import sysconfig
from contextlib import closing
from pathlib import Path

import click

from genie_mesh.app.cli.options import with_data_directory
from genie_mesh.app.config.data_directory import DataDirectory

log = logging.getLogger(__name__)

# Few objects are in cycles, and the default of 700 has the collector walk every request in flight again and again.
# A collection stops every request, so the young generations must not grow large either.
_GC_THRESHOLDS = (5000, 3, 100)
# While the event loop is busy, the thread that commits waits this long for the interpreter lock, three times a commit.
_SWITCH_INTERVAL_S = 0.0005
_FIRST_QUESTION = "What is my portfolio risk given the current RBI rate outlook?"


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="Listen on this address.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8080,
    show_default=True,
    help="Serve the API and the web console on this port.",
)
@click.option(
    "--metrics-port",
    type=click.IntRange(0, 65535),
    default=9464,
    show_default=True,
    help="Serve Prometheus metrics on this port.",
)
@click.option("--model", help="Try this Ollama model, at OLLAMA_HOST, before the configured providers.")
@with_data_directory
def serve(directory: DataDirectory, host: str, port: int, metrics_port: int, model: str | None) -> None:
    """Start the server, with its API, model proxy, MCP gateway and web console."""
    import uvloop

    uvloop.run(_serve(dataclasses.replace(directory, model=model), host, port, metrics_port))


async def _serve(directory: DataDirectory, host: str, port: int, metrics_port: int) -> None:
    from genie_mesh.app.bootstrap.server import listen, serving, url_of
    from genie_mesh.app.bootstrap.services import Services
    from genie_mesh.core.telemetry.export import Telemetry
    from genie_mesh.core.telemetry.logs import log_as_json

    settings = directory.settings()
    stop = stop_signal()
    with listen(host, port) as listener, listen(host, metrics_port) as metrics, closing(Telemetry()) as telemetry:
        services = Services(directory, settings, telemetry, nats_url=os.environ.get("GENIE_NATS_URL"))
        log_as_json(settings.server.log_level, services.engine.mask)
        services.config.log_warnings()
        async with serving(services, listener, metrics):
            # What exists now lives for ever, so the collector need not look at it again.
            gc.freeze()
            gc.set_threshold(*_GC_THRESHOLDS)
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            click.echo(_welcome(url_of(listener), url_of(metrics), services.tokens.issue("you", ["user"], 3600)))
            click.echo(
                f"Open the console (this link works once): {url_of(listener)}{services.browser_sessions.sign_in_path()}"
            )
            for warning in await services.llm.preflight():
                log.warning("%s", warning)
            await stop.wait()
            log.info("draining")


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def _program() -> str:
    """Return what the reader types to run `genie`. After `make run`, it is not on the PATH."""
    return "genie" if shutil.which("genie") else shlex.quote(str(Path(sysconfig.get_path("scripts"), "genie")))


def _welcome(url: str, metrics_url: str, token: str) -> str:
    return (
        f"Genie Mesh is ready at {url} (metrics at {metrics_url}/metrics)\n\n"
        "To see an attack stopped, run this in a second terminal:\n\n"
        f"  {_program()} demo --exit\n\n"
        "Or ask the agents that this server runs (this token has the role `user` and lasts an hour):\n\n"
        f"  curl -s {url}/v1/ask \\\n"
        f"    -H 'Authorization: Bearer {token}' \\\n"
        "    -H 'Content-Type: application/json' \\\n"
        f'    -d \'{{"query": "{_FIRST_QUESTION}"}}\'\n'
    )
