"""Writes a run on the bus into the run history, with one hop for each agent's turn."""

from collections.abc import Callable

from genie_mesh.agents.mesh_run import Hop, MeshRun
from genie_mesh.core.errors import Denied, Held
from genie_mesh.core.message import USER
from genie_mesh.eval.history.edges import Edge, Edges
from genie_mesh.eval.history.recorder import History
from genie_mesh.governance.model.scan import Scan


def record(run: MeshRun, history: History, mask: Callable[[str], str]) -> None:
    history.add(run.state, [_edge(hop, history.edges) for hop in run.trail])
    failure = run.failure
    # A verdict's reason may quote content, so it stays with the hop, which is encrypted.
    if failure is None:
        reason = None
    elif isinstance(failure, (Denied, Held)):
        reason = f"Stopped by {failure.rule}."
    else:
        reason = mask(failure.detail)
    history.end(run.state, run.status, reason)


def _edge(hop: Hop, edges: Edges) -> Edge:
    checks, written = [], list[Scan]()
    for decision in hop.decisions:
        check, step = edges.check_of(decision), decision.step
        checks.append(check)
        if step.scanned is not None and step.tool is not None:
            check.preview = edges.preview_of(step.scanned)
        elif step.scanned is not None and all(step.scanned.value != each.value for each in written):
            written.append(step.scanned)
    asked = hop.received[0].sender == USER
    return Edge(
        hop_index=hop.index,
        agent=hop.agent_id,
        causes=[message.hop_index for message in hop.received if message.hop_index is not None],
        to=[message.to or message.topic or "" for message in hop.sent],
        tokens=hop.tokens,
        cost_micros=hop.cost_micros,
        started_at=hop.started_at,
        latency_ms=round(hop.duration_s * 1000, 3),
        # Any other hop's input is the output of its causes.
        input_preview=edges.preview(hop.received[0].encoded.decode()) if asked else None,
        output_preview=_preview_of_all(written, edges),
        error=hop.error,
        outside_fault=hop.fault == "outside",
        degraded=hop.degraded,
        span_id=hop.trace.span_id,
        checks=checks,
    )


def _preview_of_all(written: list[Scan], edges: Edges) -> str | None:
    if len(written) == 1:
        return edges.preview(written[0].value, is_clean=written[0].is_clean)
    return edges.preview([each.value for each in written] or None)
