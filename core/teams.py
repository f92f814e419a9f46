"""The team that the current work is for.

The route guard sets it for a request, and a background job sets it for each thing that it picks up. Storage reads it
(`core/storage/team_tables.py`), so no route or store passes a team along, and none can forget to.
"""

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


class in_scope:  # noqa: N801 - it is used like a function, as `contextlib.suppress` is
    """Set the scope for a block."""

    def __init__(self, scope: TeamScope) -> None:
        self._scope = scope

    def __enter__(self) -> None:
        self._before = _scope.get()
        _scope.set(self._scope)

    def __exit__(self, *_error: object) -> None:
        # A streamed reply can leave the block in another task, where a reset would fail.
        _scope.set(self._before)


def in_team(team: str) -> in_scope:
    return in_scope(TeamScope.only(team))
