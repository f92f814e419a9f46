"""`genie demo`."""

import asyncio
import logging
import tempfile
from contextlib import closing
from importlib.resources import files
from pathlib import Path

import click

from genie_mesh.app.cli.options import with_data_directory
from genie_mesh.app.cli.serve import stop_signal
from genie_mesh.app.config.data_directory import DataDirectory


@click.command()
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, help="Listen on this port. By default, a free port is chosen."
)
@click.option(
    "--exit", "then_exit", is_flag=True, help="Exit after the demonstration instead of keeping the web console open."
)
@with_data_directory
def demo(directory: DataDirectory, port: int, then_exit: bool) -> None:
    """Run a demonstration that needs no model and no config.

    The demonstration uses a temporary data directory and does not touch yours.
    """
    logging.disable()
    with tempfile.TemporaryDirectory(prefix="genie-demo-") as folder:
        config = Path(folder) / "genie.yaml"
        config.write_bytes((files("genie_mesh.app.cli.demo") / "genie.yaml").read_bytes())
        if not asyncio.run(_play(DataDirectory(Path(folder) / "data", config), config, port, then_exit)):
            raise SystemExit(1)


async def _play(directory: DataDirectory, config: Path, port: int, then_exit: bool) -> bool:
    import httpx
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from genie_mesh.app.bootstrap.server import listen, serving, url_of
    from genie_mesh.app.bootstrap.services import Services
    from genie_mesh.app.cli.demo.scenes import Api, Rollout, Scenes
    from genie_mesh.core.telemetry.export import Telemetry

    console, as_expected = Console(), True
    console.print(
        "A real server, in a temporary directory. Whoever is named scripted_* follows a script.\n", style="dim"
    )
    with listen("127.0.0.1", port) as listener, listen("127.0.0.1", 0) as metrics, closing(Telemetry()) as telemetry:
        services = Services(directory, directory.settings(), telemetry)
        async with (
            serving(services, listener, metrics),
            httpx.AsyncClient(base_url=url_of(listener), trust_env=False) as http,
        ):
            api = Api(services.tokens, http)
            for part in (Rollout(api, config), Scenes(api, services.audit, directory.path)):
                async for title, ok, report in part.play():
                    as_expected &= ok
                    line = Table.grid(padding=(0, 1))
                    line.add_column(width=17, style="bold green" if ok else "bold red")
                    line.add_row(title if ok else f"NOT {title.lower()}", Text(report))
                    console.print(line)
            if not then_exit:
                stop = stop_signal()
                click.echo(
                    f"\nThe console is open until Ctrl-C: {url_of(listener)}{services.browser_sessions.sign_in_path()}"
                )
                await stop.wait()
    return as_expected
