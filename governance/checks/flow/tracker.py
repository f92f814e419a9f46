"""Keeps a run's provenance up to date with each step that was allowed."""

import hashlib
from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from genie_mesh.core.json_value import as_prose, canonical, string_values, text_of
from genie_mesh.core.slices import pause
from genie_mesh.governance.checks.content.scanner import strings_by_path
from genie_mesh.governance.checks.flow.call_reader import action_of
from genie_mesh.governance.checks.flow.confirmation import Confirmation, is_yes, question_in
from genie_mesh.governance.checks.flow.index import Reading, Text, trusted_keys
from genie_mesh.governance.checks.flow.known_targets import KnownTargets
from genie_mesh.governance.checks.flow.links import MAX_FOLLOWED
from genie_mesh.governance.checks.flow.sequence import is_harmless
from genie_mesh.governance.checks.flow.sources import Sources, followed
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.reach import place_of
from genie_mesh.governance.labels.call_labels import Tools
from genie_mesh.governance.labels.vocabulary import is_inert
from genie_mesh.governance.model.action import Action, Value, is_short_number
from genie_mesh.governance.model.calls import RecentCall
from genie_mesh.governance.model.inserted import is_tool_result, without_inserted
from genie_mesh.governance.model.labels import InferredLabels, ToolLabels
from genie_mesh.governance.model.provenance import Fact, KeptText, Provenance, Source, State
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step
from genie_mesh.governance.model.vault import PLACEHOLDER
from genie_mesh.governance.parsing.fields import first_taint, result_fields
from genie_mesh.governance.parsing.values import addresses, host_of, readings, value_of
from genie_mesh.governance.parsing.words import fold, words

_MAX_NAME_CHARS = 200
_MAX_ARGUMENTS = 20
_QUESTION_CHARS = 2000
_MAX_TRUSTED_FACTS = 200_000
"""Once a run has no room for texts, it notes the values of trusted fields until it has this many facts."""


class Tracker:
    """Records where values came from. It never learns from an agent's message, so no agent can vouch for a value."""

    def __init__(
        self, tools: Tools, workspace: Workspace, known: KnownTargets, result_prefixes: Sequence[str], key: bytes
    ) -> None:
        self._tools = tools
        self._workspace = workspace
        self._known = known
        self._result_prefixes = result_prefixes
        self._key = key

    def is_tool_result(self, content: Any) -> bool:
        return is_tool_result(content, self._result_prefixes)

    def labels(self, tool: str, description: str, args: Any) -> ToolLabels:
        return self._tools.labels(tool, description, args)

    def action(self, step: Step, tool: str, args: Any) -> Action:
        call = [tool, args, step.client] if step.client else [tool, args]
        labels = self._tools.labels(tool, step.description, args)
        if step.listed and isinstance(labels, InferredLabels):
            labels = ToolLabels(untrusted=True, origin=labels.origin)
        workspace = self._workspace.for_run(step.folder, step.cwd)
        action = action_of(tool, args, labels, self._hash(call), workspace)
        step.folder = workspace.chosen or step.folder
        return action

    def learn(self, step: Step, run: RunState) -> None:
        if step.unread:
            return
        proposal, run.proposal = run.proposal, 0
        if step.tool is not None:
            run.calls.tools.setdefault(step.tool, step.number)
        if step.kind == "input":
            self._learn_input(step, run, proposal)
        elif step.kind == "context":
            self._learn_context(step, run.facts)
        elif step.action is not None:
            run.folder = run.folder or step.folder
            self._learn_call(step, step.action, run)
        elif step.kind == "tool_result" and step.tool is not None:
            self._learn_result(step, step.tool, run)
        if step.is_answer and run.adapter not in ("bus", "proxy") and not step.isolated:
            run.proposal = _keep_question(text_of(step.content), step, run.facts)
        if step.scan.unscanned:
            run.facts.enter(State.READ_UNTRUSTED, Source("untrusted", step.number, step.id, step.tool))

    def learn_refused(self, step: Step, run: RunState) -> None:
        """Note the values of a refused call.

        A host may return the refusal as a result, and its quotes are not trusted.
        """
        if (action := step.action) is not None and run.facts.since(State.READ_UNTRUSTED):
            values = [target.value for target in action.targets]
            values += [value for argument in action.payload for value in argument.addresses]
            keys = {key for value in values for key in (value.key, *words(fold(value.text)))}
            source = Source("agent", step.number, step.id, action.tool)
            run.facts.note(Fact.REFUSED, (f"{action.tool} {key}" for key in keys), source)

    def _learn_input(self, step: Step, run: RunState, proposal: int) -> None:
        source, facts = Source("user", step.number, step.id), run.facts
        if self.is_tool_result(step.content):
            _read(step, _forms(step), source, Reading(), facts)
            return
        own, inserted = [], []
        for form in _forms(step):
            own_part, inserted_texts = without_inserted(form)
            own.append(own_part)
            inserted.append(inserted_texts)
        if any(inserted):
            _read(step, inserted, source, Reading(), facts)
        if not text_of(own[0]).strip():
            return
        run.calls.recent.clear()
        run.confirmed = ()
        if _is_an_agents_prompt(step, run):
            return
        if _holds_injection(step) and not (inserted[-1] and _is_only_in(step, inserted[-1])):
            # The settings let it through, but it may be pasted, and so vouches for nothing.
            _read(step, own, source, Reading(), facts)
            return
        step.trust = "user"
        words = as_prose(own[0])
        run.question = words[:_QUESTION_CHARS]
        if step.scan.originals:
            facts.note(Fact.TYPED, step.scan.originals.keys() & PLACEHOLDER.findall(words), source)
        if (proposal or step.replies_to) and is_yes(text_of(own[-1]).strip()):
            number = proposal if step.replies_to is None else _keep_question(step.replies_to, step, facts)
            run.confirmed = (number,) if number else ()
        _keep(Text(source, own), facts)

    def _learn_context(self, step: Step, facts: Provenance) -> None:
        source = Source("trusted", step.number, step.id, "the context")
        step.trust = "trusted"
        if not (step.untrusted or _holds_injection(step)):
            _keep(Text(source, _forms(step)), facts)
        elif not is_inert(text_of(step.content)):
            _read(step, _forms(step), source, Reading(), facts)

    def _learn_call(self, step: Step, action: Action, run: RunState) -> None:
        facts, sources = run.facts, Sources(step, run, self._known)
        source = Source("agent", step.number, step.id, action.tool)
        values = [value_of(text) for text in action.texts if len(text) <= _MAX_NAME_CHARS]
        is_said = [sources.is_said(value) for value in values[:_MAX_ARGUMENTS]]
        call = RecentCall(action.tool, action.fingerprint, any(is_said), at=step.at, harmless=is_harmless(action))
        call.named_by_user = any(is_said) and sum(is_said) == len(action.texts)
        call.place = place_of(action, self._workspace.for_run(step.folder, step.cwd))
        run.calls.add(call)
        if action.page is not None:
            call.page = action.page.text
            self._note_fetch(action.page, sources, source)
        if not sources.tainted:
            return
        if action.acts:
            Confirmation.of(step, run).use(action, source)
        elif action.labels.untrusted is not True or action.labels.sensitive:
            planted = (sources.planted(value) for value in values[:_MAX_ARGUMENTS] if not is_short_number(value.key))
            # A path is made of a result's keys, and calls are stored without content.
            call.lure = next((replace(passage.source, path="") for passage in planted if passage), None)
        values += [value_of(each.placeholder) for each in (step.revealed.values if step.revealed else ())]
        written = {word for value in values for word in (value.key, *words(fold(value.text)))}
        if action.labels.untrusted is not True and not action.contained:
            # The result can vouch for values, so it must not repeat one from a long argument either.
            written.update(word for text in action.texts if len(text) > _MAX_NAME_CHARS for word in words(fold(text)))
        carried = [value for target in action.targets for value in addresses(target.value.text)]
        carried += [value for argument in action.payload for value in argument.addresses]
        written.update(form.key for value in carried for form in readings(value))
        written.update(value.key.partition("#")[0].rstrip("/") for value in carried)
        facts.note(Fact.WRITTEN, written, source)

    def _note_fetch(self, page: Value, sources: Sources, source: Source) -> None:
        facts = sources.facts
        facts.note(Fact.FETCHED, [f"host {host_of(page)}"], source)
        if sources.read_private and sources.tainted and not sources.ground(page):
            counts = (followed(page, count) for count in range(1, MAX_FOLLOWED + 1))
            facts.note(Fact.FETCHED, [each for each in counts if not facts.find(Fact.FETCHED, each)][:1], source)

    def _learn_result(self, step: Step, tool: str, run: RunState) -> None:
        labels = ToolLabels(untrusted=True) if step.untrusted else self._tools.labels(tool)
        is_labelled = not isinstance(labels, InferredLabels)
        step.trust = "trusted"
        is_read = labels.effect is None or labels.command is not None or not is_labelled
        # With several calls outstanding, the result could be that of any. So all of them must agree.
        calls = run.calls.answer(tool, self._hash(step.content), is_read=is_read)
        if labels.output and is_inert(text_of(step.content)):
            return
        is_one_host = len({call.page and host_of(value_of(call.page)) for call in calls}) == 1
        reading = Reading(
            untrusted=labels.untrusted,
            sensitive=labels.sensitive and (is_labelled or not any(call.page for call in calls)),
            is_labelled=is_labelled,
            links=labels.links,
            page=calls[0].page if is_one_host else None,
            lure=next((call.lure for call in calls if call.lure), None),
            chosen_by_user=bool(calls) and all(call.chosen_by_user for call in calls),
            named_by_user=bool(calls) and all(call.named_by_user for call in calls),
        )
        for call in calls[:1] if is_one_host else calls:
            call.page = None
        source = Source("trusted", step.number, step.id, tool, origin=labels.origin)
        _read(step, _forms(step), source, reading, run.facts)
        # A provider shows the model more of what its own tools found than it shows us.
        if step.untrusted or (step.hosted and labels.untrusted):
            run.facts.enter(State.READ_UNTRUSTED, replace(source, trust="untrusted"))

    def _hash(self, value: Any) -> str:
        return hashlib.blake2b(canonical(value), key=self._key, digest_size=8).hexdigest()


def _read(step: Step, forms: list[Any], source: Source, reading: Reading, facts: Provenance) -> None:
    """Record the facts about a text that every check needs, and keep the text for the checks that need more."""
    if _holds_injection(step):
        facts.enter(State.SAW_INJECTION, replace(source, trust="untrusted"))
        reading = replace(reading, untrusted=True)
    if taint := first_taint(forms[-1], reading.untrusted):
        step.trust = "untrusted"
        facts.enter(State.READ_UNTRUSTED, replace(source, trust="untrusted", path=taint.path))
    if reading.sensitive and (taint or any(result_fields(forms[-1], False))):
        facts.enter(State.READ_PRIVATE if reading.is_labelled else State.READ_MAYBE_PRIVATE, source)
    quoted = {each for text in string_values(forms[-1]) if "[" in text for each in PLACEHOLDER.findall(text)}
    facts.note(Fact.QUOTED, quoted, source)
    text = Text(source, forms, reading, step.caller.subject if step.isolated else None)
    if _keep(text, facts):
        return
    if taint:
        facts.enter(State.LOST_UNTRUSTED, replace(source, trust="untrusted"))
    if reading.sensitive:
        facts.enter(State.LOST_PRIVATE, source)
    if reading.untrusted is not True and len(facts) < _MAX_TRUSTED_FACTS:
        trusted = (passage for passage in text.passages() if not passage.field.marked)
        facts.note(Fact.TRUSTED, (key for passage in trusted for key in trusted_keys(passage)), source)


def _keep(text: Text, facts: Provenance) -> bool:
    pause()
    return facts.texts.add(KeptText(text.source.step, text.reading is not None, msgspec.json.encode(text)))


def _keep_question(answer: str, step: Step, facts: Provenance) -> int:
    """Keep the question that an answer ends with, and return the step's number. Return 0 if it has none."""
    question = question_in(answer)
    return step.number if question and _keep(Text(Source("agent", step.number, step.id), [question]), facts) else 0


def _forms(step: Step) -> list[Any]:
    return [step.scan.value, step.content] if step.scan.redactions else [step.content]


def _is_an_agents_prompt(step: Step, run: RunState) -> bool:
    """Return true if an agent may have written this input.

    Only the proxy sees who wrote a sub-run's input. Elsewhere it may be an agent that has read untrusted text.
    """
    may_be = bool(run.ancestors) and run.adapter != "proxy" and run.facts.ancestors_are_tainted
    return step.by_agent or may_be


def _holds_injection(step: Step) -> bool:
    return step.scan.has("injection")


def _is_only_in(step: Step, inserted: list[str]) -> bool:
    """Return true if every injection that was found lies in one of the inserted texts."""
    strings = dict(strings_by_path(step.content))
    found = (
        strings.get(each.path, "")[each.start : each.end] for each in step.scan.findings if each.kind == "injection"
    )
    return all(text and any(text in part for part in inserted) for text in found)
