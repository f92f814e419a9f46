"""Where one installation keeps its data and finds its config."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from genie_mesh.core.errors import InvalidInput

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from genie_mesh.app.settings import Settings


@dataclass(frozen=True)
class Home:
    data_dir: Path
    config: Path | None = None
    config_optional: bool = False
    """The file is the default one, which counts whenever it exists."""
    model: str | None = None
    """An Ollama model named on the command line, tried before the configured providers."""

    @property
    def database_path(self) -> Path:
        return self.data_dir / "genie.db"

    @property
    def present_config(self) -> Path | None:
        return None if self.config and self.config_optional and not self.config.exists() else self.config

    def announce(self, url: str) -> None:
        """Tell the commands of this installation where its server listens."""
        (self.data_dir / "server.url").write_text(url)

    def server_url(self) -> str:
        path = self.data_dir / "server.url"
        return path.read_text() if path.exists() else "http://127.0.0.1:8080"

    @contextmanager
    def reading(self) -> Iterator["Connection"]:
        """The database, for a command that only reads. Safe beside a running server."""
        from sqlalchemy import URL, NullPool, create_engine
        from sqlalchemy.exc import DatabaseError

        if not self.database_path.exists():
            raise InvalidInput(f"There is no database at {self.database_path}. Check --data-dir.")
        url = URL.create("sqlite", database=str(self.database_path))
        try:
            with create_engine(url, poolclass=NullPool).connect() as connection:
                yield connection
        except DatabaseError as error:
            raise InvalidInput(f"{self.database_path} cannot be read: {error.orig}.") from None

    def settings(self) -> "Settings":
        # Imported here so that commands which need no settings start quickly.
        from genie_mesh.app.settings import load_settings

        return load_settings(self.present_config, self.model)
