"""Puts a changed config file in force without a restart."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.config.policy import POLICY_KEYS, build_policies
from genie_mesh.app.config.settings import LoadedSettings
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.text import read_text
from genie_mesh.core.files.yaml_document import parse_yaml
from genie_mesh.core.teams import NO_TEAM, current_team
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.checks.constitution import BUNDLED
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.policy import Policy

log = logging.getLogger(__name__)
RELOADED_KEYS = (*POLICY_KEYS, "presets", "capture", "proxy", "budgets", "teams")
_LOOKS_AT_A_SHORTENED_FILE = 10


class ConfigStatus(Struct):
    policy_hash: str
    error: str | None
    """Why the file as it stands is not in force."""
    restart_needed: list[str]
    """Changed keys that take effect at the next start."""
    warnings: tuple[str, ...]
    """The doubtful settings in force, and what each is taken to mean."""


class LiveConfig:
    def __init__(
        self,
        directory: DataDirectory,
        settings: LoadedSettings,
        build: Callable[[LoadedSettings], Policy],
        engine: PolicyEngine,
        audit: AuditLog,
    ) -> None:
        self._loaded_settings = settings
        self._by_team = settings.by_team()
        self._directory = directory
        self._build = build
        self._engine = engine
        self._audit = audit
        self._had_file = directory.present_config is not None
        self._error: str | None = None
        self._restart_needed: list[str] = []
        self._loaded = self._last_look = self._stamps()
        self._texts = _texts_of(directory.config, settings.constitution)
        self._still_for = 0
        self._turn = asyncio.Lock()

    @property
    def settings(self) -> LoadedSettings:
        """Return the settings in force for the current team."""
        return self._by_team.get(current_team()) or self._by_team[NO_TEAM]

    def status(self) -> ConfigStatus:
        if team := current_team():
            # The server's errors and warnings may quote another team's part of the file.
            warnings = self.settings.warnings if team in self._by_team else ()
            return ConfigStatus(self._engine.policy.hash, None, [], warnings)
        return ConfigStatus(self._engine.policy.hash, self._error, self._restart_needed, self.settings.warnings)

    def log_warnings(self) -> None:
        for warning in self.settings.warnings:
            log.warning("%s", warning)

    async def watch(self) -> None:
        """Reload a file that has changed and then stood still, so that a half-written one is not read."""
        stamps, before = self._stamps(), self._last_look
        self._last_look = stamps
        self._still_for = self._still_for + 1 if stamps == before else 0
        if not self._still_for or stamps == self._loaded:
            return
        # A save that has stalled looks like the removal of the last lines, so it gets more time to finish.
        if self._still_for < _LOOKS_AT_A_SHORTENED_FILE and await asyncio.to_thread(self._any_shortened):
            return
        with suppress(InvalidInput):
            await self.reload("system")

    async def reload(self, actor: str) -> None:
        async with self._turn:
            self._loaded = self._stamps()
            try:
                read, settings, policies = await asyncio.to_thread(self._read)
            except InvalidInput as error:
                self._error = error.detail
                log.error("the config was not reloaded: %s", error.detail)
                await self._record(actor, "deny", self._engine.mask(error.detail))
                raise
            self._error, self._loaded_settings = None, settings
            self._by_team, self._engine.policies = settings.by_team(), policies
            self._restart_needed = [
                key for key in read.__struct_fields__ if getattr(read, key) != getattr(settings, key)
            ]
            if self._restart_needed:
                log.warning("changes to %s take effect at the next start", ", ".join(self._restart_needed))
            self.log_warnings()
            await self._record(actor, "allow", None)

    def _read(self) -> tuple[LoadedSettings, LoadedSettings, dict[str, Policy]]:
        """Return the settings as written, the settings to put in force, and each team's policy."""
        path = self._directory.config
        if path is not None and self._had_file and not path.exists():
            raise InvalidInput(f"{path} is gone. To go back to the defaults, write `{{}}` into it.")
        texts = _texts_of(path)
        _refuse_if_partial(self._texts, texts, config=path)
        read = self._directory.settings()
        settings = replace(
            self._loaded_settings, **{key: getattr(read, key) for key in (*RELOADED_KEYS, "warnings", "own_tools")}
        )
        settings = replace(settings, approvals=replace(settings.approvals, user_decides=read.approvals.user_decides))
        texts |= _texts_of(settings.constitution)
        policies = build_policies(settings.by_team(), self._build)
        _refuse_if_partial(self._texts, texts)
        if self._stamps() != self._loaded:
            raise InvalidInput("The config or the constitution changed while it was being read. It is read again soon.")
        self._had_file, self._texts = self._directory.present_config is not None, texts
        return read, settings, policies

    def _any_shortened(self) -> bool:
        return any(_is_shortened(self._texts[path], text) for path, text in _texts_of(*self._texts).items())

    async def _record(self, actor: str, decision: str, reason: str | None) -> None:
        policy_hash = self._engine.policy.hash
        self._audit.record(
            actor=actor, action="config.reload", decision=decision, reason=reason, policy_hash=policy_hash
        )
        await self._engine.durable()

    def _stamps(self) -> list[tuple[int, int, int] | None]:
        config, constitution = self._directory.config, self.settings.constitution
        # A file that appears beside the config replaces the bundled constitution of its name.
        rivals = [
            config.resolve().with_name(name) for name, path in BUNDLED.items() if config and str(path) == constitution
        ]
        return [_stamp(Path(path)) for path in (config, constitution, *filter(Path.is_file, rivals)) if path]


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


def _texts_of(*paths: Path | str | None) -> dict[Path, str]:
    """Read the files. One that cannot be read is left out, since loading it reports the cause."""
    texts = {}
    for path in filter(Path.is_file, (Path(path) for path in paths if path)):
        with suppress(InvalidInput):
            texts[path] = read_text(path)
    return texts


def _is_shortened(old: str, new: str) -> bool:
    return bool(new.strip()) and old.startswith(new) and bool(old[len(new) :].strip())


def _refuse_if_partial(in_force: Mapping[Path, str], texts: Mapping[Path, str], config: Path | None = None) -> None:
    """Refuse a file that looks half saved. The file `config` may be blank only if the one in force is blank too."""
    for path, new in texts.items():
        old = in_force.get(path, "")
        if path == config and _is_blank(new, path) and not _is_blank(old, path):
            raise InvalidInput(f"{path} is empty. To go back to the defaults, write `{{}}` into it.")
        if _is_shortened(old, new) and "\n" not in old[len(new) - 1 : len(new) + 1]:
            raise InvalidInput(
                f"{path} stops in the middle of a line of the file in force, so it may be cut short. "
                "If it is whole, end it with a line break."
            )


def _is_blank(text: str, path: Path) -> bool:
    return parse_yaml(text, str(path)).value is None
