"""Which hop read from which, and which of them fed the failure."""

from collections.abc import Sequence

from genie_mesh.core.message import USER
from genie_mesh.eval.history.edges import Edge


def is_asker(edge: Edge) -> bool:
    return edge.kind == "input" or edge.agent.lower() in (USER, "human")


def hops_of(edges: Sequence[Edge]) -> list[Edge]:
    """Return the hops in order. If the host posted edges, only those count. The user's input is not a hop."""
    chosen = [edge for edge in edges if edge.posted] or edges
    return sorted((edge for edge in chosen if not is_asker(edge)), key=lambda edge: edge.hop_index)


def causes_of(hops: Sequence[Edge]) -> list[list[int]]:
    """For each hop, return the indexes of the earlier hops that it read from. The graph thus has no cycle."""
    places = {hop.hop_index: place for place, hop in enumerate(hops)}
    last_of: dict[str, int] = {}
    inbox: dict[str, list[int]] = {}
    causes = []
    for place, hop in enumerate(hops):
        if hop.causes is not None:
            found = {places[cause] for cause in hop.causes if places.get(cause, place) < place}
        else:
            told = inbox.pop(hop.agent, []) + ([last_of[hop.from_agent]] if hop.from_agent in last_of else [])
            found = set(told)
            if hop.agent in last_of:
                found.add(last_of[hop.agent])
            # A turn that nobody sent anything, or an agent's first hop, is assumed to have read the previous hop.
            if place and not told and (hop.kind == "turn" or hop.agent not in last_of):
                found.add(place - 1)
        causes.append(sorted(found))
        last_of[hop.agent] = place
        for receiver in hop.to:
            inbox.setdefault(receiver, []).append(place)
    return causes


def went_wrong(hop: Edge) -> bool:
    """True if the hop crashed or was stopped, and nothing replaced it."""
    stopped = any(check.decision != "allow" for check in hop.checks)
    return not hop.degraded and (stopped or (hop.error is not None and not hop.outside_fault))


def ends_of(hops: Sequence[Edge], causes: Sequence[Sequence[int]]) -> list[int]:
    """Return the hops where the failure appeared: those that failed without recovery, or else the answer."""
    read = {cause for each in causes for cause in each}
    fatal = [place for place, hop in enumerate(hops) if place not in read and went_wrong(hop)]
    answers = [place for place, hop in enumerate(hops) if USER in hop.to or hop.kind == "output"]
    return fatal or answers[-1:] or [len(hops) - 1]


def upstream_of(ends: Sequence[int], causes: Sequence[Sequence[int]]) -> list[bool]:
    fed = [False] * len(causes)
    for end in ends:
        fed[end] = True
    for place in reversed(range(len(causes))):
        if fed[place]:
            for cause in causes[place]:
                fed[cause] = True
    return fed
