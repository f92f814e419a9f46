"""Maps an identity provider's groups to teams."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from genie_mesh.core.errors import Denied

TeamGroups = Mapping[str, Sequence[str]]
"""The groups of each team in the config."""

_EVERYONE = "*"


class Membership(NamedTuple):
    groups: frozenset[str]
    """The groups that the token names."""
    global_groups: Sequence[str]
    """Those of its issuer's groups whose members have their roles on the whole server."""

    def teams(self, configured: TeamGroups) -> frozenset[str]:
        """Return no teams for a token that has its roles on the whole server."""
        if not configured or not self.groups.isdisjoint(set(self.global_groups) - {_EVERYONE}):
            return frozenset()
        teams = frozenset(team for team, groups in configured.items() if not self.groups.isdisjoint(groups))
        if teams or _EVERYONE in self.global_groups:
            return teams
        cause = (
            "none of its groups is in `teams.*.groups` or `issuers[].global_groups`"
            if self.groups
            else "it names no groups in the claim that `issuers[].groups_claim` sets"
        )
        raise Denied(f"The token belongs to no team, because {cause}.", rule="access.team")
