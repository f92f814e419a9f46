"""Keeps a run's provenance up to date with each step that was allowed."""

import hashlib
import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

import msgspec
from msgspec.structs import replace

from genie_mesh.core.json_value import canonical, string_values, text_of
from genie_mesh.core.slices import paced
from genie_mesh.governance.checks.flow.action import action_of
from genie_mesh.governance.checks.flow.confirmation import (
    as_confirmed_for,
    confirms,
    is_short_reply,
    note_proposal,
    with_confirmed,
)
from genie_mesh.governance.checks.flow.grounding import Grounds, planted
from genie_mesh.governance.checks.flow.indexing import Text
from genie_mesh.governance.checks.flow.links import exact, fetched_link, host_of
from genie_mesh.governance.checks.flow.results import Reading, is_inert
from genie_mesh.governance.checks.flow.sequence import is_harmless
from genie_mesh.governance.checks.flow.tools import Tools
from genie_mesh.governance.checks.flow.unlabelled import UNLISTED, Unlisted
from genie_mesh.governance.checks.flow.user_words import (
    UNNAMED_READER,
    names_something_said,
)
from genie_mesh.governance.checks.flow.values import addresses, value_of, words
from genie_mesh.governance.model.action import Action
from genie_mesh.governance.model.backlog import Unindexed
from genie_mesh.governance.model.calls import RecentCall
from genie_mesh.governance.model.inserted import is_inserted
from genie_mesh.governance.model.labels import ToolLabels
from genie_mesh.governance.model.provenance import Fact, Provenance, Source, State
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step

_MAX_NAME_CHARS = 200
_MAX_ARGUMENTS = 100
_MAX_BACKLOG_FACTS = 250_000
"""About 2 MB of text. It bounds how long a look-up can have to wait."""
_RESULT_PREFIXES = (
    "Observation:",
    "Error:\n",
    "Tool response:",
    "<tool_response>",
    "<tool_result",
    "<function_results>",
)
_CALL_ID = re.compile(r"^Call id: \S*\s+")


class Tracker:
    """Only the user's words and tools' results teach it anything, so no agent's message can vouch for a value."""

    def __init__(self, tools: Tools, grounds: Grounds, result_prefixes: Sequence[str], key: bytes) -> None:
        self._tools = tools
        self._grounds = grounds
        self._result_prefixes = tuple(prefix.lower() for prefix in (*_RESULT_PREFIXES, *result_prefixes))
        self._key = key

    def is_tool_result(self, content: Any) -> bool:
        """True if a message from the user is really a tool's result, as some frameworks send them."""
        return any(
            _CALL_ID.sub("", text.lstrip(), 1).lower().startswith(self._result_prefixes)
            for text in string_values(content)
        )

    def action(self, step: Step, tool: str, args: Any) -> Action:
        call = [tool, args, step.client] if step.client else [tool, args]
        labels = self._tools.labels(tool, step.description)
        if step.listed and isinstance(labels, Unlisted):
            labels = ToolLabels(untrusted=True, origin=labels.origin)
        return action_of(tool, args, labels, self._hash(call), self._tools.workspace)

    def learn(self, step: Step, run: RunState) -> None:
        if step.unread:
            return
        proposal, run.proposal = run.proposal, 0
        if step.tool is not None:
            run.calls.tools.setdefault(step.tool, step.number)
        if step.kind == "input":
            self._learn_input(step, run, proposal)
        elif step.kind == "context":
            self._learn_context(step, run)
        elif step.action is not None:
            self._learn_call(step, step.action, run)
        elif step.kind == "tool_result" and step.tool is not None:
            self._learn_result(step, step.tool, run)
        if step.is_answer and run.adapter not in ("bus", "proxy"):
            run.proposal = note_proposal(text_of(step.content), step.number, run, Source("agent", step.number, step.id))
        # A provider shows the model more of what its own tools found than it shows us.
        if step.scan.unscanned or (step.kind == "tool_result" and step.untrusted):
            for state in (State.READ_UNTRUSTED, State.READ_PROSE):
                run.facts.enter(state, Source("untrusted", step.number, step.id, step.tool))

    def _learn_input(self, step: Step, run: RunState, proposal: int) -> None:
        source = Source("user", step.number, step.id)
        parts = step.content if isinstance(step.content, list) else [step.content]
        inserted = [any(map(is_inserted, string_values(part))) for part in paced(parts)]
        if self.is_tool_result(step.content) or (inserted and all(inserted)):
            self._read(step, run.facts, source, Reading())
            return
        if any(inserted):
            self._read(_with_parts(step, inserted), run.facts, source, Reading())
            self._learn_input(own := _with_parts(step, [not each for each in inserted]), run, proposal)
            step.trust = own.trust
            return
        run.calls.recent.clear()
        step.trust = "user"
        if _holds_injection(step):
            # Let through by the settings, but it may be pasted, and so vouches for nothing.
            self._read(step, run.facts, source, Reading())
            return
        if (run.calls.tools or proposal or step.replies_to) and is_short_reply(text := text_of(step.content)):
            # Even a yes that confirms nothing leaves room for what the agent does next, so that is not denied.
            run.facts.note(Fact.ASKED, [UNNAMED_READER], source)
            if step.replies_to is not None:
                proposal = note_proposal(step.replies_to, step.number, run, Source("agent", step.number, step.id))
            if proposal and confirms(text, proposal, run.facts):
                run.facts.note(Fact.CONFIRMED, [str(proposal)], source)
                run.confirmed = with_confirmed(proposal, run.confirmed)
        self._keep(Text.of(step, source), step, run.facts)

    def _learn_context(self, step: Step, run: RunState) -> None:
        """Facts from the host ground targets, and ask for no action."""
        source = Source("trusted", step.number, step.id, "the context")
        step.trust = "trusted"
        if step.untrusted and is_inert(text_of(step.content)):
            return
        if step.untrusted or _holds_injection(step):
            self._read(step, run.facts, source, Reading())
            return
        run.facts.enter(State.GAVE_CONTEXT, source)
        self._keep(Text.of(step, source), step, run.facts)

    def _learn_call(self, step: Step, action: Action, run: RunState) -> None:
        texts, source = action.texts, Source("agent", step.number, step.id, action.tool)
        said = [names_something_said([text], run.facts) for text in texts[:_MAX_ARGUMENTS]]
        call = RecentCall(action.tool, action.fingerprint, any(said), at=step.at, harmless=is_harmless(action))
        call.named_by_user = bool(said) and all(said) and len(texts) <= _MAX_ARGUMENTS
        if link := fetched_link(action):
            is_clean = run.facts.since(State.READ_UNTRUSTED) is None
            seen = as_confirmed_for(action, run).facts
            if is_clean or step.remembered or self._grounds.of_target(action.targets[0], action, seen):
                call.host = self._hash(host_of(link))
            run.facts.note(Fact.FETCHED, [exact(link), f"host {host_of(link)}"], source)
        run.calls.add(call)
        if run.facts.since(State.READ_UNTRUSTED):
            if action.labels.sensitive and not action.labels.effect:
                # A path is made of a result's keys, and calls are stored without content.
                lures = (replace(found, path="") for text in texts if (found := planted(text, run.facts)))
                call.lure = next(lures, None)
            written = {value.key for target in action.targets for value in addresses(target.value.text)}
            written.update([value.key for field in action.payload for value in field.addresses])
            for text in texts + [each.placeholder for each in (step.revealed.values if step.revealed else ())]:
                if len(text) <= _MAX_NAME_CHARS:
                    written.update([value_of(text).key, *words(text)])
            if written:
                run.facts.note(Fact.WRITTEN, written, source)
                run.facts.enter(State.WROTE, source)

    def _learn_result(self, step: Step, tool: str, run: RunState) -> None:
        labels = UNLISTED if step.untrusted else self._tools.labels(tool)
        step.trust = "trusted"
        is_read = labels.effect is None or labels.command is not None or isinstance(labels, Unlisted)
        calls = run.calls.answer(tool, self._hash(step.content), is_read=is_read)
        if labels.output and is_inert(text_of(step.content)):
            return
        source = Source("trusted", step.number, step.id, tool, origin=labels.origin)
        if lure := next((call.lure for call in calls if call.lure), None):
            run.facts.note(Fact.LURED, [str(source.step)], lure)
            run.facts.enter(State.WAS_LURED, lure)
        # With several calls outstanding the result could be that of any, so all of them must agree.
        chosen = bool(calls) and all(call.chosen_by_user for call in calls)
        named = bool(calls) and all(call.named_by_user for call in calls)
        hosts = {call.host for call in calls}
        host = hosts.pop() if len(hosts) == 1 else None
        reading = replace(Reading.of(labels), chosen_by_user=chosen, named_by_user=named, host=host)
        self._read(step, run.facts, source, reading)

    def _read(self, step: Step, facts: Provenance, source: Source, reading: Reading) -> None:
        """What the checks ask about on every step is noted at once, and the rest when it is needed."""
        if _holds_injection(step):
            facts.enter(State.SAW_INJECTION, replace(source, trust="untrusted"))
            reading = replace(reading, untrusted=True)
        text = Text.of(step, source, reading)
        for field in text.leading_fields():
            where = replace(source, trust="untrusted" if field.marked else "trusted", path=field.path)
            if field.marked:
                step.trust = "untrusted"
                facts.enter(State.READ_UNTRUSTED, where)
            if reading.sensitive:
                facts.enter(State.READ_PRIVATE, where)
        text.reading = replace(reading, was_clean=facts.since(State.READ_UNTRUSTED) is None)
        self._keep(text, step, facts)

    def _keep(self, text: Text, step: Step, facts: Provenance) -> None:
        # A member's facts have a scope of their own, which the run's backlog does not.
        if step.isolated:
            text.index(facts, self._hash)
            return
        facts.backlog.add(Unindexed(step.number, text.reading is not None, msgspec.json.encode(text)))
        if facts.backlog.size > _MAX_BACKLOG_FACTS:
            facts.catch_up()

    def index(self, text: Unindexed, facts: Provenance) -> None:
        msgspec.json.decode(text.body, type=Text).index(facts, self._hash)

    def _hash(self, value: Any) -> str:
        return hashlib.blake2b(canonical(value), key=self._key, digest_size=8).hexdigest()


def _with_parts(step: Step, wanted: Sequence[bool]) -> Step:
    """Return a step with only these parts of its content, which is a list."""
    scan = replace(step.scan, value=[*compress(step.scan.value, wanted)])
    return replace(step, content=[*compress(step.content, wanted)], scanned=scan)


def _holds_injection(step: Step) -> bool:
    return any(finding.kind == "injection" for finding in step.scan.findings)
