"""Stores calibration results as lines in a file, so that a command can add one while a server runs."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

import msgspec

from genie_mesh.core.teams import NO_TEAM, is_visible
from genie_mesh.eval.calibration.agreement import Agreement

_FILE = "calibrations.jsonl"


class Calibration(Agreement):
    timestamp: datetime
    data: str
    judge: str
    """The source of the scores: `recorded`, `rules` or the name of the model."""
    constitution_hash: str
    team: str | None = None
    """The team whose reviews were used."""


def append(data_dir: Path, calibration: Calibration) -> None:
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (data_dir / _FILE).open("ab") as file:
        # The line break is written first, so that a line cut short by a crash does not corrupt the next.
        file.write(b"\n" + msgspec.json.encode(calibration))


def read_all(data_dir: Path) -> list[Calibration]:
    """Return the calibrations of the visible teams, oldest first."""
    calibrations = []
    with suppress(FileNotFoundError):
        for line in (data_dir / _FILE).read_bytes().splitlines():
            with suppress(msgspec.DecodeError):
                calibrations.append(msgspec.json.decode(line, type=Calibration))
    return [each for each in calibrations if is_visible(each.team or NO_TEAM)]
