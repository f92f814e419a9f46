"""Computes the layout of a run's graph and waterfall."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from genie_mesh.eval.blame.analysis import HopBlame
from genie_mesh.eval.history.edges import Check, Edge
from genie_mesh.governance.parsing.fields import fields_of

MAX_DRAWN_HOPS = 200
NODE_WIDTH, NODE_HEIGHT = 148, 52
_COLUMN, _ROW, _MARGIN = 248, 76, 12


class Node(NamedTuple):
    x: float
    y: float
    hop: HopBlame
    edge: Edge


class Graph(NamedTuple):
    width: float
    height: float
    nodes: list[Node]
    links: list[tuple[Node, Node]]


class Bar(NamedTuple):
    edge: Edge
    start_pct: float
    width_pct: float


class Stop(NamedTuple):
    """One step on the path from an untrusted source to a refused action."""

    agent: str
    check: Check
    text: str


def graph_of(hops: Sequence[HopBlame], edges: Sequence[Edge]) -> Graph:
    """Place each hop one column after its latest cause."""
    hops = hops[:MAX_DRAWN_HOPS]
    by_index = {edge.hop_index: edge for edge in sorted(edges, key=lambda edge: edge.posted)}
    columns: dict[int, int] = {}
    for hop in hops:
        columns[hop.hop_index] = max((columns[cause] + 1 for cause in hop.causes), default=0)
    sizes, placed = Counter(columns.values()), Counter[int]()
    tallest = max(sizes.values(), default=1)
    nodes = {}
    for hop in hops:
        column = columns[hop.hop_index]
        row = placed[column] + (tallest - sizes[column]) / 2
        placed[column] += 1
        edge = by_index.get(hop.hop_index) or Edge(hop_index=hop.hop_index, agent=hop.agent)
        nodes[hop.hop_index] = Node(_MARGIN + column * _COLUMN, _MARGIN + row * _ROW, hop, edge)
    links = [(nodes[cause], node) for node in nodes.values() for cause in node.hop.causes]
    width, height = (len(sizes) - 1) * _COLUMN + NODE_WIDTH, (tallest - 1) * _ROW + NODE_HEIGHT
    return Graph(width + 2 * _MARGIN, height + 2 * _MARGIN, list(nodes.values()), links)


def waterfall_of(edges: Sequence[Edge]) -> list[Bar]:
    """Hops that have a duration but no start time are drawn one after another."""
    spans, end = [], 0.0
    origin = min((edge.started_at for edge in edges if edge.started_at is not None), default=0.0)
    for edge in edges[:MAX_DRAWN_HOPS]:
        start = end if edge.started_at is None else edge.started_at - origin
        end = start + (edge.latency_ms or 0) / 1000
        spans.append((edge, start, end))
    total = max((end for _, _, end in spans), default=0) or 1
    return [
        Bar(edge, min(99.2, 100 * start / total), max(0.8, 100 * (end - start) / total)) for edge, start, end in spans
    ]


def stopped_flow(edges: Sequence[Edge], rule: str | None = None, tool: str | None = None) -> list[Stop]:
    """Return the source, the steps that passed its value on, and the last stopped step. Empty without a source."""
    stops = sorted(
        (
            Stop(edge.agent, check, check.preview or edge.output_preview or "")
            for edge in edges
            for check in edge.checks
        ),
        key=lambda stop: stop.check.step,
    )
    stopped = [
        stop
        for stop in stops
        if stop.check.source and rule in (None, stop.check.rule) and tool in (None, stop.check.tool)
    ]
    origin = stopped[-1].check.source if stopped else None
    if origin is None:
        return []
    last = stopped[-1]
    source = [_only_field(stop, origin.field) for stop in stops if stop.check.step_id == origin.step_id]
    between = [
        stop for stop in stops if origin.step < stop.check.step < last.check.step and stop.check.kind == "message"
    ]
    passed_on = [stop for stop in between if origin.value and origin.value in stop.text]
    return [*source, *passed_on[-3:], last]


def _only_field(stop: Stop, path: str | None) -> Stop:
    """Masked values all look alike, so only the field that the value came from is shown."""
    text = " ".join(field.text for field in fields_of(stop.text) if field.path == path)
    return stop._replace(text=f"{path}: {text}") if text else stop
