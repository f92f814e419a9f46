"""Makes a token from the data directory's key."""

import time
from collections.abc import Iterable
from functools import partial

import click

from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.governance.model.caller import Role


def mint(
    directory: DataDirectory,
    subject: str,
    roles: Iterable[Role],
    ttl_s: float,
    agents: Iterable[str] = (),
    teams: Iterable[str] = (),
) -> str:
    from genie_mesh.app.auth.tokens import Tokens

    path = directory.path / "secret.key"
    had_key, keys = path.exists(), directory.keys()
    if directory.database_url and not had_key and path.exists():
        click.echo(f"Made a new {path}. Servers with another key refuse this token: set GENIE_SECRET_KEY.", err=True)
    return Tokens(keys, time.time, partial(_cut_off, directory)).issue(subject, roles, ttl_s, agents, teams)


def _cut_off(directory: DataDirectory, subject: str) -> float | None:
    """Return None if the database is out of reach. The token's time of issue then decides whether it is revoked."""
    from sqlalchemy import select
    from sqlalchemy.exc import SQLAlchemyError

    from genie_mesh.app.auth.revocations import revocations
    from genie_mesh.core.errors import GenieError

    try:
        with directory.reading() as connection:
            return connection.scalar(select(revocations.c.at).filter_by(kind="subject", name=subject)) or 0.0
    except (GenieError, SQLAlchemyError, OSError):
        return None
