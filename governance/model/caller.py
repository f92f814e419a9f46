"""The identity and roles of a caller."""

from typing import Literal, get_args

from msgspec import Struct, field

from genie_mesh.core.errors import Denied
from genie_mesh.core.teams import NO_TEAM

Role = Literal["user", "agent", "auditor", "operator", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)


class Caller(Struct, frozen=True):
    """The holder of a verified token."""

    subject: str
    roles: frozenset[Role]
    agents: frozenset[str] = frozenset()
    """The agents that the caller may speak for, besides the one named like its subject."""
    elevated: frozenset[Role] = field(default=frozenset(), name="lent")
    """The roles that come from an elevation. Stored callers have this field under the name `lent`."""

    team: str = NO_TEAM
    """The team that the caller acts in."""
    teams: frozenset[str] = frozenset()
    """The teams that the token belongs to. A token with none has its roles on the whole server."""

    @property
    def key(self) -> str:
        """The key for limits that are kept in memory. It tells apart subjects of the same name in different teams."""
        return f"{self.team}\0{self.subject}" if self.team else self.subject

    def has_any(self, roles: frozenset[Role]) -> bool:
        return "admin" in self.roles or not self.roles.isdisjoint(roles)

    @property
    def reads_all(self) -> bool:
        return self.has_any(frozenset(["auditor", "operator"]))

    def may_read(self, owner: str) -> bool:
        return self.subject == owner or self.reads_all

    def is_or_admin(self, *subjects: str) -> bool:
        return self.subject in subjects or "admin" in self.roles

    def require_owner(self, owner: str) -> None:
        """Raise `Denied` unless the caller is the run's owner or an admin.

        Only they may add words that ground targets.
        """
        if not self.is_or_admin(owner):
            raise Denied("Only the run's owner or an admin may send `input` or `context`.", rule="access.run")

    def acting_as(self, agent: str | None) -> str:
        """Return the agent that a step counts against: the named one if the token may speak for it, or else the
        subject.
        """
        return agent if agent and (agent in self.agents or "admin" in self.roles) else self.subject


SYSTEM = Caller("system", frozenset(["admin"]))
"""The caller that stands for the server itself in scheduled jobs."""
