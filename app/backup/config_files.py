"""Backs up and restores the config file and the constitution that it names."""

import os
from pathlib import Path

from genie_mesh.app.backup.manifest import CONFIG, Manifest
from genie_mesh.app.backup.private_files import copy
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.errors import InvalidInput
from genie_mesh.governance.checks.constitution import BUNDLED


def save_config(directory: DataDirectory, folder: Path, notes: list[str]) -> tuple[str | None, str | None]:
    """Copy the config and its constitution. Return the manifest's `config` and `constitution_outside`."""
    config = directory.present_config
    if config is None:
        notes.append("No config file was found, so the backup has none. If the server uses one, give --config.")
    else:
        copy(config, folder / CONFIG / config.name)
    name = config.name if config else None
    try:
        named = directory.settings().constitution
    except InvalidInput as error:
        # A mistake in the config must not prevent the backup of the audit log.
        notes.append(f"The config cannot be loaded, so a constitution that it names is not included: {error.detail}")
        return name, None
    if named is None or named in map(str, BUNDLED.values()):
        return name, None
    path = Path(os.path.normpath(named))
    if not path.is_file():
        notes.append(f"The constitution {path} does not exist, so it is not included.")
        return name, None
    if config and path.is_relative_to(config.resolve().parent):
        copy(path, folder / CONFIG / path.relative_to(config.resolve().parent))
        return name, None
    copy(path, folder / CONFIG / "outside" / path.name)
    return name, str(path)


def restore_config(manifest: Manifest, folder: Path, directory: DataDirectory) -> list[str]:
    """Restore the files to where the server reads them, unless different files are there. Return notes."""
    notes, config = [], directory.config or Path("genie.yaml")
    for saved in (Path(name) for name in manifest.files if name.startswith(f"{CONFIG}/")):
        source, relative = folder / saved, saved.relative_to(CONFIG)
        is_config = str(relative) == manifest.config
        outside = None if is_config else manifest.constitution_outside
        target = config if is_config else Path(outside or config.parent / relative)
        if target.is_file() and target.read_bytes() == source.read_bytes():
            continue
        # A manifest must not be able to direct a write to any path of this machine.
        if outside or target.exists() or not _copied(source, target):
            copy(source, aside := directory.path / "restored-config" / relative)
            notes.append(f"{target} was left as it is, and does not match the backup. The backup's copy is {aside}.")
        else:
            notes.append(f"Wrote {target}.")
    return notes


def _copied(source: Path, target: Path) -> bool:
    """Copy the file, or return false if the target's folder is read-only, as a mounted config often is."""
    if not os.access(next(parent for parent in target.absolute().parents if parent.exists()), os.W_OK):
        return False
    copy(source, target)
    return True
