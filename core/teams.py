"""The team that the current work is for.

The route guard sets it for a request, and a background job sets it for each thing that it picks up. Storage reads it
(`core/storage/team_tables.py`), so no route or store passes a team along, and none can forget to.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated, NamedTuple, TypeVar

from msgspec import Meta

K = TypeVar("K")

NO_TEAM = ""
"""The team of tokens that have none, and of everything that was stored before there were teams."""

TeamName = Annotated[
    str,
    Meta(
        pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}(?![\s\S])",
        description="up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit",
    ),
]


class TeamScope(NamedTuple):
    team: str
    """The team that owns what the work creates."""
    visible: frozenset[str] | None
    """The teams whose rows the work can read and change. None means all."""

    @classmethod
    def only(cls, team: str) -> "TeamScope":
        return cls(team, frozenset([team]))

    @property
    def is_one_team(self) -> bool:
        return self == self.only(self.team)


EVERY_TEAM = TeamScope(NO_TEAM, None)
"""The scope of scheduled jobs, of commands that read the database, and of lists for callers with no team."""

NOBODY = TeamScope(NO_TEAM, frozenset(["?"]))
"""The scope of a request until its caller is known. No team has this name."""

_scope: ContextVar[TeamScope] = ContextVar("team scope", default=EVERY_TEAM)


def current_scope() -> TeamScope:
    return _scope.get()


def current_team() -> str:
    return _scope.get().team


def is_visible(team: str) -> bool:
    visible = _scope.get().visible
    return visible is None or team in visible


def of_team(key: K) -> tuple[str, K]:
    """Return the key under which the current team's thing is kept in memory, since teams may use the same names."""
    return _scope.get().team, key


def enter(scope: TeamScope) -> None:
    """Set the scope for the rest of this task, and for the tasks that it starts."""
    _scope.set(scope)


@contextmanager
def in_scope(scope: TeamScope) -> Iterator[None]:
    # A streamed reply can leave the block in another task, where a reset would fail.
    before = _scope.get()
    _scope.set(scope)
    try:
        yield
    finally:
        _scope.set(before)


@contextmanager
def in_team(team: str) -> Iterator[None]:
    with in_scope(TeamScope.only(team)):
        yield
