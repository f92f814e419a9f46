"""Identifiers that sort by the time they were made, so that indexes grow at one end."""

import os
import time


def new_id() -> str:
    """Return a new id of 32 hex digits: the time in microseconds, then 72 random bits."""
    return f"{time.time_ns() // 1000:014x}{os.urandom(9).hex()}"
