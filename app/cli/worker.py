"""`genie worker`."""

import os

import click

from genie_mesh.app.cli.options import WrongUse, with_data_directory
from genie_mesh.app.cli.serve import stop_signal
from genie_mesh.app.config.data_directory import DataDirectory


@click.command()
@click.option("--agent", "names", multiple=True, help="Run only this agent. The option can be repeated.")
@with_data_directory
def worker(directory: DataDirectory, names: tuple[str, ...]) -> None:
    """Run agents on behalf of the servers that use the NATS at GENIE_NATS_URL."""
    import uvloop

    from genie_mesh.agents.workers.nats_settings import require_nats

    if not (url := os.environ.get("GENIE_NATS_URL")):
        raise WrongUse("Set GENIE_NATS_URL to the NATS that the servers use, such as nats://127.0.0.1:4222.")
    require_nats(url)
    uvloop.run(_work(directory, url, names))


async def _work(directory: DataDirectory, url: str, names: tuple[str, ...]) -> None:
    from genie_mesh.agents.loading import load_agent
    from genie_mesh.agents.workers.worker import Worker
    from genie_mesh.core.telemetry.logs import log_as_json

    settings = directory.settings()
    offered = {name: agent for name, agent in settings.mesh.agents.items() if agent.for_workers}
    if not offered:
        raise WrongUse("No agent is for workers: that takes a `handler`, and no `local: true`.")
    if unknown := [name for name in names if name not in offered]:
        raise WrongUse(f"--agent names `{unknown[0]}`, but the agents for workers are: {', '.join(offered)}")
    agents = [load_agent(name, agent) for name, agent in offered.items() if not names or name in names]
    # A worker has no key to mask with, so it logs no content at all.
    log_as_json(settings.server.log_level, mask=str)
    ready = f"Worker is ready for: {', '.join(agent.id for agent in agents)}"
    await Worker(url, agents, lambda: click.echo(ready)).work(stop_signal(), settings.server.drain_s)
