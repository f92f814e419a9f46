"""Who is asking."""

from typing import Literal, get_args

from msgspec import Struct

Role = Literal["user", "agent", "auditor", "operator", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)


class Caller(Struct, frozen=True):
    """The holder of a verified token."""

    subject: str
    roles: frozenset[Role]
    agents: frozenset[str] = frozenset()
    """Agents that it may speak for, besides the one named like its subject."""

    def has_any(self, roles: frozenset[Role]) -> bool:
        return "admin" in self.roles or not self.roles.isdisjoint(roles)

    def speaks_for(self, agent: str) -> bool:
        return agent == self.subject or agent in self.agents or "admin" in self.roles
