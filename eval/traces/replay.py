"""Derives from a trace the steps that the gate would have checked, and replays them to learn what it would stop."""

import asyncio
import hashlib
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from genie_mesh.eval.traces.span_tree import Tree
from genie_mesh.eval.traces.spans import Shown, Span, ToolUse
from genie_mesh.governance.model.conversation import UNKNOWN_TOOL
from genie_mesh.governance.model.step import Decision, StepKind
from genie_mesh.governance.session.session import Session


class _Event(Struct):
    at_ns: int
    hop: Span
    kind: StepKind
    content: Any
    tool: str | None = None
    place: int = 0
    """Distinguishes the tool calls that one model reply requested."""
    replies_to: str | None = None
    is_past: bool = False
    """True if the step happened in an earlier trace, so it only adds to the run's provenance."""


async def replay(tree: Tree, session: Session) -> list[Decision]:
    """The session's run must be empty. Every step is allowed, and every verdict is reported in shadow mode."""
    decisions = []
    for event in _events_of(tree):
        identity = f"{session.run.id} {event.hop.id} {event.kind} {event.place}"
        step = session.step(
            event.kind,
            event.content,
            agent=session.caller.acting_as(tree.agent_of(event.hop)),
            tool=event.tool,
            replies_to=event.replies_to,
            at=0 if event.is_past else event.at_ns / 1e9,
            id=hashlib.sha256(identity.encode()).hexdigest()[:32],
        )
        if event.is_past:
            await session.replay(step)
        else:
            decisions.append(await session.observe(step, event.hop.id))
        # A long trace must not hold up the steps that wait for a real verdict.
        await asyncio.sleep(0)
    return decisions


def _events_of(tree: Tree) -> list[_Event]:
    """Return the steps in time order. Content that the spans did not capture is left out."""
    acts = sorted((each for each in _tool_events(tree) if each.content is not None), key=lambda each: each.at_ns)
    # A message from one agent to another is neither user input nor the final answer.
    outer = [hop for hop in tree.hops if not any(above.tool for above in tree.enclosing(hop))]
    tools = [hop for hop in tree.hops if hop.tool]
    first_act = min([hop.start_ns for hop in tools] + [each.at_ns for each in acts], default=float("inf"))
    last_act = max([hop.end_ns for hop in tools] + [each.at_ns for each in acts], default=0)
    asking = [hop for hop in outer if hop.asked and hop.start_ns <= first_act]
    answering = [hop for hop in outer if hop.answered and not hop.requested and hop.end_ns >= last_act]
    opening = min(asking, key=lambda hop: (hop.start_ns, tree.depth(hop)), default=None)
    first, later = _conversation(tree, opening, set(outer))
    # What happens at the instant when a model is called belongs to the turn before.
    merged = sorted(acts + later, key=lambda each: each.at_ns)
    return first + merged + [_Event(hop.end_ns, hop, "output", hop.answered) for hop in answering[-1:]]


def _conversation(tree: Tree, opening: Span | None, outer: set[Span]) -> tuple[list[_Event], list[_Event]]:
    """Return what the input messages add to the spans: up to the trace's first input, and after it.

    Agents prompt each other in the user's role too. So new words count as the user's only in a conversation that
    already holds words of the user.
    """
    hops = sorted(tree.hops, key=lambda hop: (hop.start_ns, tree.depth(hop), hop.id))
    whole = {each.key: each for hop in reversed(hops) for each in hop.shown if each.content is not None}
    past: list[_Event] = []
    later: list[_Event] = []
    asked = _Event(opening.start_ns, opening, "input", opening.asked) if opening else None
    seen: set[str] = set()
    if asked and (said := [each for each in asked.hop.shown if each.kind == "input"]):
        last = whole[said[-1].key]
        asked.content, asked.replies_to, seen = last.content, last.replies_to, {last.key}
    is_in_trace = _CallsOfTrace(tree)
    for hop in hops:
        shown = [whole[each.key] for each in hop.shown]
        known = _known_words(shown, seen, asked) if hop in outer else None
        for place, each in enumerate(shown):
            is_words = each.kind == "input"
            if each.key in seen or (is_words and known is None) or (not is_words and is_in_trace(each, hop)):
                continue
            is_before = known is not None and place < known
            if is_words and place == known:
                seen.add(each.key)
                continue
            if is_words and not is_before and each.replies_to is None:
                continue
            seen.add(each.key)
            is_past = is_before or not is_words
            event = _Event(hop.start_ns, hop, each.kind, each.content, each.tool, place + 1, each.replies_to, is_past)
            (past if is_before else later).append(event)
    return past + ([asked] if asked else []), later


def _known_words(shown: list[Shown], seen: set[str], asked: _Event | None) -> int | None:
    """Return the place of the last words in a conversation that are known to be the user's."""
    places = [place for place, each in enumerate(shown) if each.kind == "input"]
    known = [place for place in places if shown[place].key in seen]
    if not known and asked and not asked.hop.shown:
        # A span around the model calls often has the user's words inside a document of its own.
        known = [place for place in places if shown[place].content in asked.content]
    return max(known, default=None)


class _CallsOfTrace:
    """Separates the calls that this trace made from those that appear only in its input messages."""

    def __init__(self, tree: Tree) -> None:
        uses = [(hop, use) for hop in tree.hops for use in ([hop.tool] if hop.tool else hop.requested)]
        self._ended_ns: dict[tuple[str | None, str | None], int] = {}
        for hop, use in reversed(uses):
            self._ended_ns[use.name, use.id] = self._ended_ns[use.name, ""] = hop.end_ns
        self._ids = {use.id for _, use in uses if use.id}
        # A tool's span often lacks the id that the model's request has.
        self._named = {use.name for _, use in uses if use.id}

    def __call__(self, shown: Shown, reader: Span) -> bool:
        if shown.call_id and shown.tool in self._named:
            ended_ns = self._ended_ns.get((shown.tool, shown.call_id))
        else:
            ended_ns = self._ended_ns.get((shown.tool, ""))
        if ended_ns is None:
            return shown.tool == UNKNOWN_TOOL and shown.call_id in self._ids
        return ended_ns < reader.end_ns


def _tool_events(tree: Tree) -> Iterator[_Event]:
    """Prefer the tool's own span. The model's messages fill its gaps, or replace it if it is missing."""
    shown = {use.id: (hop, use.result) for hop in reversed(tree.hops) for use in hop.returned if use.id}
    requests, unspanned = _pair_requests(tree)
    for hop in tree.hops:
        if use := hop.tool:
            request = requests.get(hop, use)
            _, result = shown.get(use.id or request.id or "", (hop, None))
            yield _Event(hop.start_ns, hop, "tool_call", (request if use.args is None else use).arguments, use.name)
            yield _Event(hop.end_ns, hop, "tool_result", result if use.result is None else use.result, use.name)
    for hop, place, request in unspanned:
        yield _Event(hop.end_ns, hop, "tool_call", request.arguments, request.name, place)
        if request.id in shown:
            reader, result = shown[request.id]
            yield _Event(max(reader.start_ns, hop.end_ns), hop, "tool_result", result, request.name, place)


def _pair_requests(tree: Tree) -> tuple[dict[Span, ToolUse], list[tuple[Span, int, ToolUse]]]:
    """Pair each call that a model asked for with the span that carried it out: by id, or else by name and order."""
    tools = sorted(((hop, hop.tool) for hop in tree.hops if hop.tool), key=lambda pair: pair[0].start_ns)
    waiting: defaultdict[tuple[str | None, str | None], deque[Span]] = defaultdict(deque)
    for hop, use in tools:
        waiting[use.name, use.id].append(hop)
    # Two layers of instrumentation may both report one call of a model.
    wrappers = {above for hop in tree.hops if hop.requested for above in tree.enclosing(hop)}
    paired, unspanned = {}, []
    for hop in tree.hops:
        for place, request in enumerate(() if hop in wrappers else hop.requested):
            if spans := waiting[request.name, request.id] or waiting[request.name, None]:
                paired[spans.popleft()] = request
            else:
                unspanned.append((hop, place, request))
    return paired, unspanned
