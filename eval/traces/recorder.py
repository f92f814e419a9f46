"""Converts a trace into the edges and totals of the run history."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable

from genie_mesh.core.llm.prices import Prices
from genie_mesh.eval.history.edges import Check, Edge, Edges
from genie_mesh.eval.traces.span_tree import Tree, cost_of
from genie_mesh.governance.model.run import Summary
from genie_mesh.governance.model.step import Decision

_MAX_PROVIDERS = 100
_MAX_TOTAL = 2**53


class Recorder:
    def __init__(self, edges: Edges, prices: Prices, mask: Callable[[str], str]) -> None:
        self._edges = edges
        self._prices = prices
        self._mask = mask

    async def edges(self, tree: Tree, decisions: list[Decision], owner: str) -> list[Edge]:
        checks = defaultdict(list)
        for decision in decisions:
            checks[decision.trace.span_id].append(self._check(decision))
        edges, preview = [], self._edges.preview
        for index, hop in enumerate(tree.hops):
            requested = [{"tool": use.name, "args": use.args} for use in hop.requested]
            read = [use.result for use in hop.returned] or hop.asked
            edge = Edge(
                hop_index=index,
                agent=self._mask(tree.agent_of(hop) or owner),
                kind="tool_call" if hop.tool else "turn",
                causes=tree.causes(hop),
                started_at=hop.start_ns / 1e9,
                latency_ms=(hop.end_ns - hop.start_ns) / 1e6,
                input_preview=preview({"tool": hop.tool.name, "args": hop.tool.args} if hop.tool else read),
                output_preview=preview(hop.tool.result if hop.tool else hop.answered or requested or None),
                error=hop.error and self._mask(hop.error),
                span_id=hop.id,
                checks=checks[hop.id],
            )
            if hop in tree.billed:
                edge.tokens = _total([hop.input_tokens, hop.output_tokens])
                edge.cost_micros = _total([cost_of(hop, self._prices)])
            edges.append(edge)
            await asyncio.sleep(0)
        return edges

    def summary(self, tree: Tree, policy_hash: str) -> Summary:
        spans = tree.spans.values()
        error = next((root.error for root in tree.roots if root.error), None)
        providers = {hop.provider for hop in tree.hops if hop.provider and (hop.kind == "llm" or hop in tree.billed)}
        summary = Summary(
            status="failed" if error else "success",
            error=error and self._mask(error),
            duration_s=(max(span.end_ns for span in spans) - min(span.start_ns for span in spans)) / 1e9,
            hops=len(tree.hops),
            providers=[self._mask(name) for name in sorted(providers)[:_MAX_PROVIDERS]],
            input_tokens=_total(hop.input_tokens for hop in tree.billed),
            output_tokens=_total(hop.output_tokens for hop in tree.billed),
            cost_micros=_total(cost_of(hop, self._prices) for hop in tree.billed),
            config_hash=policy_hash,
        )
        for hop in tree.hops:
            if hop.models and (hop.kind == "llm" or hop in tree.billed):
                summary.note_model(self._mask(hop.models[0]))
        return summary

    def _check(self, decision: Decision) -> Check:
        check, step = self._edges.check_of(decision), decision.step
        if step.tool:
            check.tool = self._mask(step.tool)
            check.preview = self._edges.preview_of(step.scanned)
        return check


def _total(amounts: Iterable[int | None]) -> int | None:
    """The sum is unknown if any part is unknown."""
    parts = list(amounts)
    return min(sum(filter(None, parts)), _MAX_TOTAL) if parts and None not in parts else None
