"""`genie experiment`."""

import click


@click.group()
def experiment() -> None:
    """Run a dataset through the gate, and compare the results."""
