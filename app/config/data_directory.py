"""Where one installation keeps its data and finds its config."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from genie_mesh.core.errors import InvalidInput

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from genie_mesh.app.config.settings import LoadedSettings
    from genie_mesh.core.keys import Inherited, Keys
    from genie_mesh.core.storage.database import Location


@dataclass(frozen=True)
class DataDirectory:
    path: Path
    config: Path | None = None
    config_optional: bool = False
    """True if `config` is the default file, which is used only if it exists."""
    model: str | None = None
    """An Ollama model named on the command line, tried before the configured providers."""
    database_url: str | None = field(default=None, repr=False)

    @property
    def database_path(self) -> Path:
        return self.path / "genie.db"

    @property
    def present_config(self) -> Path | None:
        return None if self.config and self.config_optional and not self.config.exists() else self.config

    def announce(self, url: str) -> None:
        """Tell the commands of this installation where its server listens."""
        (self.path / "server.url").write_text(url)

    def server_url(self) -> str:
        path = self.path / "server.url"
        return path.read_text() if path.exists() else "http://127.0.0.1:8080"

    def location(self) -> "Location":
        from genie_mesh.core.storage.connecting import postgres_url

        self._require_finished()
        if self.database_url:
            return postgres_url(self.database_url)
        # The signed head in this directory follows one log, and writing to another would break both.
        if self._postgres_marker.exists():
            raise InvalidInput(f"{self.path} belongs to an installation on PostgreSQL. Set GENIE_DATABASE_URL.")
        return self.database_path

    def location_to_serve(self) -> "Location":
        if self.database_url and self.database_path.exists() and not self._postgres_marker.exists():
            raise InvalidInput(
                f"{self.path} holds an installation on SQLite. Run `genie move` first, or use another --data-dir."
            )
        return self.location()

    def belong_to_postgres(self) -> None:
        self._postgres_marker.touch()

    @property
    def _postgres_marker(self) -> Path:
        return self.path / "on-postgresql"

    @property
    def restore_marker(self) -> Path:
        """Exists from the first write of a restore until its last."""
        return self.path / "restore-unfinished"

    def _require_finished(self) -> None:
        if self.restore_marker.exists():
            raise InvalidInput(
                f"{self.path} holds a restore that has not finished. If `genie restore` is no longer running, "
                "empty the directory (and the PostgreSQL database, if there is one) and run it again."
            )

    def keys(self) -> "Keys":
        """Return the keys that derive from the secret. A secret is made only for a new installation."""
        from genie_mesh.core.keys import SECRET_FILE, SECRET_VARIABLE, Keys, load_secret

        self._require_finished()
        if not Keys.exist(self.path):
            if (self.path / "audit.head").exists() or self._postgres_marker.exists() or self.secret_fingerprint():
                raise InvalidInput(
                    f"{self.path / SECRET_FILE} is missing, and this installation's tokens and stored data depend on "
                    f"it. Put the secret key back from a backup or another server, or give it in {SECRET_VARIABLE}."
                )
            return Keys.load(self.path)
        keys = Keys(load_secret(self.path), self._inherited)
        # An operator must be able to get a token while PostgreSQL is away.
        if not (self.database_url or self._postgres_marker.exists()) and (stored := self.secret_fingerprint()):
            keys.require_fingerprint(stored)
        return keys

    def secret_fingerprint(self) -> str | None:
        from genie_mesh.core.keys import stored_fingerprint

        with self._inspecting() as connection:
            return stored_fingerprint(connection) if connection else None

    def _inherited(self, keys: "Keys") -> "Inherited | None":
        from genie_mesh.core.keys import stored_fingerprint

        with self._inspecting() as connection:
            if connection is None or (stored := stored_fingerprint(connection)) is None:
                return None
            keys.require_fingerprint(stored)
            return keys.read_inherited(connection)

    @contextmanager
    def _inspecting(self) -> Iterator["Connection | None"]:
        """Open the database so that no file changes. Give None if it has not been set up."""
        from sqlalchemy import inspect

        from genie_mesh.core.storage.connecting import connected

        location = self.location()
        if isinstance(location, Path) and not location.exists():
            yield None
            return
        with connected(location, untouched=True) as connection:
            yield connection if inspect(connection).has_table("alembic_version") else None

    def require_intact(self, *, check_secret: bool = True) -> bool:
        """Refuse an installation that a start would damage, and change nothing. Return false if it is a new one."""
        from genie_mesh.app.migrations import is_current
        from genie_mesh.core.keys import stored_fingerprint
        from genie_mesh.core.storage.connecting import name_of
        from genie_mesh.governance.audit.key_files import AuditFiles, require_signing_key

        location = self.location_to_serve()
        with self._inspecting() as connection:
            if connection is None:
                if (self.path / "audit.head").exists():
                    raise InvalidInput(
                        f"{name_of(location)} is missing or empty, but {self.path} holds the signed head of its audit "
                        "log. Put the database back, or run `genie restore` with an empty --data-dir."
                    )
                # A damaged key is refused before the database is made.
                AuditFiles(self.path).signer()
                return False
            is_current(connection, location)
            if check_secret and (stored := stored_fingerprint(connection)):
                self.keys().require_fingerprint(stored)
            require_signing_key(connection, self.path)
            return True

    @contextmanager
    def reading(self) -> Iterator["Connection"]:
        """Open the database for a command that only reads. This is safe while a server runs."""
        from genie_mesh.app.migrations import is_current
        from genie_mesh.core.storage.connecting import connected

        with connected(self.location()) as connection:
            if not is_current(connection, self.location()):
                raise InvalidInput("The database is not set up for this release yet. Start `genie serve` on it once.")
            yield connection

    def settings(self) -> "LoadedSettings":
        # Imported here so that commands which need no settings start quickly.
        from genie_mesh.app.config.settings import load_settings

        return load_settings(self.present_config, self.model)
