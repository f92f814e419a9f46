"""Works out which spans of a trace are hops, and the agent, the causes and the cost of each hop."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter

from genie_mesh.core.llm.prices import Prices
from genie_mesh.core.llm.types import Usage
from genie_mesh.eval.traces.spans import Span

_MAX_ANCESTORS = 100
_MAX_CAUSES = 32


class Tree:
    """The tree does not depend on the order in which the spans arrived."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self.spans = {span.id: span for span in spans}
        self._ancestors = {span: self._climb(span) for span in self.spans.values()}
        self.hops = sorted(
            filter(self._is_hop, self.spans.values()),
            key=lambda span: (span.end_ns, -self.depth(span), span.start_ns, span.id),
        )
        """The hops in the order they ended, so that each comes after all the hops that it read from."""
        self._index = {hop: index for index, hop in enumerate(self.hops)}
        self._within: defaultdict[Span | None, list[Span]] = defaultdict(list)
        for hop in self.hops:
            self._within[next(iter(self.enclosing(hop)), None)].append(hop)
        # A parent's usage repeats its children's, so only the innermost counts.
        repeating = {above for hop in self.hops if hop.has_usage for above in self._ancestors[hop]}
        self.billed = {hop for hop in self.hops if hop not in repeating and (hop.has_usage or self._hides_usage(hop))}

    @property
    def roots(self) -> list[Span]:
        """The outermost spans, earliest first."""
        spans = sorted(self.spans.values(), key=lambda span: (span.start_ns, span.id))
        outermost = [span for span in spans if not self._ancestors[span]]
        return [span for span in outermost if span.is_root] or outermost or spans

    def depth(self, span: Span) -> int:
        return len(self._ancestors[span])

    def enclosing(self, hop: Span) -> list[Span]:
        """Return the hops that enclose the span, nearest first."""
        return [above for above in self._ancestors[hop] if above in self._index]

    def agent_of(self, hop: Span) -> str | None:
        return next((span.agent for span in (hop, *self._ancestors[hop]) if span.agent), hop.service)

    def causes(self, hop: Span) -> list[int]:
        """Return the last hops inside the span, or else the last to end before it or before an enclosing span."""
        last = _last_of(self._within[hop][-_MAX_CAUSES:])
        lineage = [hop, *self.enclosing(hop)]
        for inner, outer in zip(lineage, [*lineage[1:], None], strict=True):
            if last:
                break
            siblings = self._within[outer]
            ended = bisect_right(siblings, inner.start_ns, key=attrgetter("end_ns"))
            last = _last_of([each for each in siblings[max(0, ended - _MAX_CAUSES) : ended] if each is not inner])
        return [self._index[cause] for cause in last if self._index[cause] < self._index[hop]]

    def _climb(self, span: Span) -> list[Span]:
        found: list[Span] = []
        above = self.spans.get(span.parent or "")
        while above is not None and above is not span and len(found) < _MAX_ANCESTORS:
            found.append(above)
            above = self.spans.get(above.parent or "")
        return found

    def _is_hop(self, span: Span) -> bool:
        """Frameworks wrap every small step in a chain, so only the outermost is a hop."""
        return span.may_be_hop and not (span.kind == "chain" and any(up.may_be_hop for up in self._ancestors[span]))

    def _hides_usage(self, hop: Span) -> bool:
        return hop.kind == "llm" and not hop.error and not any(above.has_usage for above in self._ancestors[hop])


def cost_of(hop: Span, prices: Prices) -> int | None:
    if not hop.models:
        return None
    return prices.cost_micros(Usage(hop.input_tokens, hop.output_tokens), hop.models[-1], hop.models[0])


def _last_of(hops: list[Span]) -> list[Span]:
    """Return the hops that no other given hop follows."""
    latest_start = max((hop.start_ns for hop in hops), default=0)
    return [hop for hop in hops if hop.end_ns > latest_start or hop.start_ns == latest_start]
