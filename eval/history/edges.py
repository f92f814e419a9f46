"""The hops of a run, as a causal graph whose edges are hash-linked in the order they were recorded."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import Column, Connection, Double, Integer, LargeBinary, String, Table, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.json_value import as_text
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.quotes import ERASED
from genie_mesh.governance.model.run import RunHeader
from genie_mesh.governance.model.scan import Scan
from genie_mesh.governance.model.step import Decision, Outcome

MAX_HOPS = 10_000
CUT = " … "
_MASK_MARGIN = 200

run_edges = Table(
    "run_edges",
    metadata,
    Column("run_id", String, primary_key=True),
    Column("first", Integer, primary_key=True),
    Column("at", Double, nullable=False, index=True),
    Column("sealed", LargeBinary, nullable=False),
    team_column(primary_key=True),
    info={"sealed_with": "run_id"},
)


class Origin(Struct, omit_defaults=True):
    """The earlier step to which a verdict is traced."""

    step: int
    step_id: str
    trust: str
    tool: str | None = None
    field: str | None = None
    value: str | None = None
    """The value that came from that step, with personal data and secrets masked."""


class Check(Struct, omit_defaults=True):
    """One decision of the gate within a hop."""

    step: int
    step_id: str
    kind: str
    decision: Outcome
    tool: str | None = None
    rule: str | None = None
    reason: str | None = None
    blameless: bool = False
    shadow: list[str] = []
    """The rules in shadow mode that would have stopped the step."""
    source: Origin | None = None
    untrusted: bool = False
    preview: str | None = None
    """A preview of the content. It is set only for a tool call or a tool result."""
    intent: str | None = None
    """The party that answered whether the user wanted the call: `grant:NAME`, `reviewer` or `rules`."""
    reviewer_reason: str | None = None


def cite(hop_index: int, step: int | None) -> str:
    """Name a hop for people. The gate's reasons cite step numbers, so a hop that is one step goes by that number."""
    return f"hop {hop_index}" if step is None else f"step {step}"


class Edge(Struct, kw_only=True, omit_defaults=True):
    """One hop. A signal that is absent was not reported."""

    hop_index: int
    agent: str
    kind: Literal["turn", "input", "context", "message", "tool_call", "tool_result", "output"] = "turn"
    causes: list[int] | None = None
    """The hops that this hop read from. If absent, they are inferred from the order and the agents' names."""
    from_agent: str | None = None
    to: list[str] = []
    confidence_in: float | None = None
    confidence_out: float | None = None
    intent_delta: float | None = None
    influence_score: float | None = None
    tokens: int | None = None
    cost_micros: int | None = None
    started_at: float | None = None
    """Seconds since the Unix epoch."""
    latency_ms: float | None = None
    input_preview: str | None = None
    output_preview: str | None = None
    error: str | None = None
    outside_fault: bool = False
    """True if the agent did not cause the error, as with a cancellation, a limit or bad user input."""
    degraded: bool = False
    posted: bool = False
    """True if the host application sent this edge to `/v1/edges`."""
    span_id: str | None = None
    checks: list[Check] = []
    private_to: str | None = None
    """The member who sent it without naming the run's owner. The owner may not read its previews."""
    hash: str = ""
    """SHA-256 over the hash of the edge recorded before it, and all other fields."""

    @property
    def step(self) -> int | None:
        """The step's number, if the hop is a single step."""
        return self.checks[0].step if [check.kind for check in self.checks] == [self.kind] else None

    @property
    def place(self) -> str:
        return cite(self.hop_index, self.step)

    def hidden_from(self, caller: Caller) -> bool:
        return self.private_to is not None and not caller.may_read(self.private_to)

    def without_previews(self) -> "Edge":
        """Return a copy without content. That includes the checks' reasons, which may quote it."""
        checks = [replace(check, reason=None, preview=None, source=None, reviewer_reason=None) for check in self.checks]
        return replace(self, input_preview=None, output_preview=None, error=None, checks=checks)


class Edges:
    """Stores and reads the edges of runs. Their previews are masked like all stored content, and are encrypted."""

    def __init__(
        self,
        preview_chars: int,
        database: Database,
        journal: Journal,
        keys: Keys,
        clock: Clock,
        mask: Callable[[str], str],
    ) -> None:
        self._preview_chars = preview_chars
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock
        self._mask = mask

    def preview(self, content: Any, *, is_clean: bool = False) -> str | None:
        """Keep the start and the end of a long text, which usually hold its question and its conclusion.

        Content that `is_clean` was scanned and had nothing to mask, so it is not read again.
        """
        if content is None or not self._preview_chars:
            return None
        text, limit = as_text(content), self._preview_chars
        mask = str if is_clean else self._mask
        if len(text) > limit + 2 * _MASK_MARGIN:
            # The text is masked before it is cut, with a margin, so that the cut cannot split a sensitive value.
            head, tail = limit * 2 // 3, limit // 3
            start, end = mask(text[: head + _MASK_MARGIN]), mask(text[-tail - _MASK_MARGIN :])
            return f"{start[: min(head, len(start) - _MASK_MARGIN)]}{CUT}{end[max(_MASK_MARGIN, len(end) - tail) :]}"
        return mask(text)

    def preview_of(self, scan: Scan | None) -> str | None:
        return self.preview(as_text(scan.value), is_clean=scan.is_clean) if scan else None

    def check_of(self, decision: Decision) -> Check:
        step, verdict = decision.step, decision.verdict
        check = Check(decision.step.number, step.id, step.kind, decision.outcome, step.tool)
        check.shadow, check.untrusted = [each.rule for each in decision.shadow], step.trust == "untrusted"
        check.intent, check.reviewer_reason = step.intent, step.reviewer_reason
        if verdict is not None:
            check.rule, check.blameless = verdict.rule, verdict.blameless
        told = verdict or next(iter(decision.shadow), None)
        if told:
            check.reason = self._mask(told.reason_to_keep if step.isolated else told.reason)
            if told.evidence is not None:
                source = told.evidence.source
                value = None if step.isolated else told.evidence.value
                field = self._mask(source.path) or None
                check.source = Origin(
                    source.step, source.step_id, source.trust, source.tool, field, self.preview(value)
                )
        return check

    def append(self, run: RunHeader, edges: Sequence[Edge]) -> None:
        """Add edges to a run. Past `MAX_HOPS`, its further hops are counted and audited but get no edge."""
        summary = run.summary
        edges = edges[: max(0, MAX_HOPS - summary.edges)]
        if not edges:
            return
        for edge in edges:
            summary.last_edge_hash = edge.hash = _linked(edge, summary.last_edge_hash)
        sealed = self._keys.seal(msgspec.json.encode(edges), run.id)
        self._journal.put(run_edges, {"run_id": run.id, "first": summary.edges, "at": self._clock(), "sealed": sealed})
        summary.edges += len(edges)

    async def parts_of(self, run_id: str) -> Rows:
        return await self._database.fetch(select(run_edges).where(run_edges.c.run_id == run_id).order_by("first"))

    def erase(self, run_id: str, parts: Rows, last_hash: str) -> str:
        """Store the parts again without their texts, and return the new last hash.

        The hashes are made anew, since the old ones would confirm a guess. A chain that was broken stays broken.
        """
        edges = [_unsealed([part], run_id, self._keys) for part in parts]
        was_whole, previous = chain_holds([edge for part in edges for edge in part], last_hash), ""
        for part, written in zip(parts, edges, strict=True):
            bare = [replace(edge.without_previews(), error=edge.error and ERASED, hash="") for edge in written]
            for edge in bare:
                previous = edge.hash = _linked(edge, previous if was_whole else ERASED)
            sealed = self._keys.seal(msgspec.json.encode(bare), run_id)
            self._journal.put(run_edges, dict(part._mapping) | {"sealed": sealed})
        return previous or last_hash

    async def of_run(self, run_id: str) -> list[Edge]:
        """Return the edges in the order they were recorded."""
        return _unsealed(await self._database.fetch(_parts_of(run_id)), run_id, self._keys)


def read_edges(connection: Connection, run_id: str, keys: Keys) -> list[Edge]:
    return _unsealed(connection.execute(_parts_of(run_id)).all(), run_id, keys)


def chain_holds(edges: Sequence[Edge], last_hash: str) -> bool:
    previous = ""
    for edge in edges:
        previous = _linked(replace(edge, hash=""), previous)
        if previous != edge.hash:
            return False
    return previous == last_hash


def _linked(edge: Edge, previous: str) -> str:
    return hashlib.sha256(previous.encode() + msgspec.json.encode(edge)).hexdigest()


def _parts_of(run_id: str) -> Any:
    return select(run_edges.c.sealed).where(run_edges.c.run_id == run_id).order_by(run_edges.c.first)


def _unsealed(parts: Sequence[Any], run_id: str, keys: Keys) -> list[Edge]:
    return [edge for part in parts for edge in msgspec.json.decode(keys.unseal(part.sealed, run_id), type=list[Edge])]
