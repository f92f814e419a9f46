"""Where one installation keeps its data and finds its config."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from genie_mesh.app.settings import Settings


@dataclass(frozen=True)
class Home:
    data_dir: Path
    config: Path | None = None
    model: str | None = None
    """An Ollama model named on the command line, tried before the configured providers."""

    @property
    def database_path(self) -> Path:
        return self.data_dir / "genie.db"

    def announce(self, url: str) -> None:
        """Tell the commands of this installation where its server listens."""
        (self.data_dir / "server.url").write_text(url)

    def server_url(self) -> str:
        path = self.data_dir / "server.url"
        return path.read_text() if path.exists() else "http://127.0.0.1:8080"

    def settings(self) -> "Settings":
        # Imported here so that commands which need no settings start quickly.
        from genie_mesh.app.settings import load_settings

        return load_settings(self.config, self.model)
