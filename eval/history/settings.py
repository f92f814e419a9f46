"""The settings for what is kept of a run."""

from typing import Annotated

from msgspec import Meta

from genie_mesh.core.section import Section


class HistorySettings(Section, frozen=True):
    preview_chars: Annotated[int, Meta(ge=0, le=20_000)] = 1200
    """How many characters of each hop's content are stored, masked and encrypted.

    With 0, nothing is stored and blame has less evidence.
    """
