"""The subjects that are one person, so that nobody approves their own request under another name.

Single sign-on shows a person under a mail address, while that person's tokens from the provider carry a `sub`.
"""

from collections.abc import Iterable

from sqlalchemy import Column, Double, String, Table, select

from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal

aliases = Table(
    "aliases",
    metadata,
    Column("subject", String, primary_key=True),
    Column("person", String, primary_key=True, index=True),
    Column("seen_at", Double, nullable=False),
)


def link(journal: Journal, person: str, subjects: Iterable[str], now: float) -> None:
    """Record that these subjects are one person. `person` is an id that stays when a mail address changes."""
    for subject in subjects:
        journal.put(aliases, {"subject": subject, "person": person, "seen_at": now})


async def names_of(database: Database, subject: str) -> frozenset[str]:
    """Return the subject, and every other subject that the same person is known by."""
    people = select(aliases.c.person).where(aliases.c.subject == subject)
    rows = await database.fetch(select(aliases.c.subject).where(aliases.c.person.in_(people)))
    return frozenset([subject, *(row.subject for row in rows)])
