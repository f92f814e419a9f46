"""`genie experiment`."""

import click

from genie_mesh.app.cli.experiment_compare import compare


@click.group(commands=[compare])
def experiment() -> None:
    """Run a dataset through the gate, and compare the results."""
