"""Shrinks a SQLite file after rows were deleted."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path

log = logging.getLogger(__name__)

INCREMENTAL = "PRAGMA auto_vacuum=INCREMENTAL"
"""This setting takes effect in an empty file, or when the file is next rewritten."""

_STEP_PAGES = 256
_REWRITE_BYTES = 32 << 20
_PATIENCE_S = 0.1


def shrink_a_little(path: Path) -> bool:
    """Shrink the file by one short step, since writers wait meanwhile. Return true if there is more to do."""
    with closing(sqlite3.connect(path, timeout=_PATIENCE_S, isolation_level=None)) as connection:
        free, pages, page_size, stepwise = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("freelist_count", "page_count", "page_size", "auto_vacuum")
        )
        if stepwise and free:
            connection.executescript(f"PRAGMA incremental_vacuum({_STEP_PAGES})")
            if free > _STEP_PAGES:
                return True
        elif free * 4 < pages:
            return False
        elif (pages - free) * page_size <= _REWRITE_BYTES:
            # A file from the first release cannot shrink in steps until it has been rewritten once.
            connection.executescript(f"{INCREMENTAL}; VACUUM")
        else:
            log.warning(
                "%s has %d MB of free space, but is too large to rewrite while serving. "
                "Stop the server and run `genie compact` once.",
                path,
                free * page_size >> 20,
            )
            return False
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return False


def rewrite(path: Path) -> None:
    """Drop all free space, and let the file shrink in steps from now on."""
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(f"{INCREMENTAL}; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
