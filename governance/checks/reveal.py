"""Gives a tool the real values behind placeholders, and holds a call that would give one out without good grounds."""

from collections.abc import Callable, Iterator
from typing import Any

from msgspec.structs import replace

from genie_mesh.core.errors import TooLarge
from genie_mesh.core.json_value import string_values, strings_in
from genie_mesh.core.slices import paced
from genie_mesh.governance.checks.content.placeholders import canonical_form, restore
from genie_mesh.governance.checks.flow.known_targets import KnownTargets
from genie_mesh.governance.checks.flow.sources import Sources
from genie_mesh.governance.checks.flow.user_request import Request, clauses_near, names_of
from genie_mesh.governance.model.action import MAX_SHOWN_CHARS, Action
from genie_mesh.governance.model.provenance import Fact, Provenance, Source
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.scan import Basis, Reveal, Revealed
from genie_mesh.governance.model.step import Evidence, Step, Verdict
from genie_mesh.governance.model.vault import MISSPELT, PLACEHOLDER, Original, Vault, kind_of, short_form, spelt_right
from genie_mesh.governance.parsing.values import value_of
from genie_mesh.governance.parsing.words import name_parts

RULE = "content.reveal"

_WORDS_FOR = {
    "secret": ("password", "secret", "token", "credential", "key"),
    "card": ("card",),
    "iban": ("iban",),
    "ssn": ("ssn",),
}

MAX_REVEALS = 1000


def reveal(
    step: Step, vault: Vault, action_of: Callable[[Any], Action], *, can_hold: bool
) -> tuple[Action, Revealed | None]:
    """Return the call as the flow checks must see it, and the real values that its tool would get.

    `can_hold` is false in shadow mode. A value that needs an approval then stays redacted.
    """
    if not (step.scan.redactions or any(_placeholders_in(step.content))):
        return action_of(step.content), None
    values = _Values(step, vault, can_hold)
    # The real values could turn a harmless command into another, so containment is judged with them in place.
    action = action_of(restore(step.content, values.original_of))
    whole: Basis | None = None
    if action.contained:
        whole = "workspace"
    elif action.writes_files:
        whole = "approval"
    checked, sent = values.split(step.content, step.scan.value, "", whole, action)
    if not values.found:
        return action_of(step.content), None
    if len(values.found) > MAX_REVEALS and not action.contained:
        raise TooLarge(f"The call would reveal more than {MAX_REVEALS:,} values.", rule="limits.reveals")
    action = _with_aliases(action if whole else action_of(checked), values.found, vault)
    return action, Revealed(checked, sent, values.found)


def respelt(value: Any, vault: Vault) -> Any:
    """Return a call's arguments with each of the run's placeholders in its proper form, so that it can be restored."""
    if isinstance(value, dict):
        return {key: respelt(item, vault) for key, item in value.items()}
    if isinstance(value, list):
        return [respelt(item, vault) for item in paced(value)]
    if not isinstance(value, str) or "_" not in value:
        return value
    return MISSPELT.sub(lambda found: spelt_right(found) if vault.get(spelt_right(found)) else found[0], value)


def _placeholders_in(value: Any) -> Iterator[str]:
    """An id such as `card_123456` is not taken for another run's placeholder."""
    found = (each for text in strings_in(value) if "_" in text for each in MISSPELT.finditer(text))
    return (each[0] for each in found if each[1] or each[2].isupper())


class _Values:
    """Walks a call's arguments beside their redacted form."""

    def __init__(self, step: Step, vault: Vault, can_hold: bool) -> None:
        self.found: list[Reveal] = []
        self._step = step
        self._vault = vault
        self._can_hold = can_hold

    def original_of(self, placeholder: str) -> Original | None:
        original = self._vault.get(placeholder)
        return original if original and original.private_to in (None, self._step.caller.subject) else None

    def split(self, given: Any, redacted: Any, name: str, basis: Basis | None, action: Action) -> tuple[Any, Any]:
        """Return an argument as the checks see it, and as the tool gets it."""
        if name in action.labels.reveal and basis != "workspace":
            basis = "label"
        elif basis is None and not action.labels.output and _is_spoiled(redacted, name, action):
            basis = "approval"
        if basis is not None and not (basis == "approval" and isinstance(given, dict)):
            is_sent, real = basis != "approval" or self._can_hold, restore(given, self.original_of)
            self.found.extend(self._reveals(redacted, name, basis, is_sent))
            return real, real if is_sent else redacted
        if isinstance(given, list):
            pairs = [self.split(*both, name, basis, action) for both in zip(given, redacted, strict=True)]
            return [checked for checked, _ in pairs], [sent for _, sent in pairs]
        if not isinstance(given, dict):
            return given, redacted
        checked, sent = {}, {}
        for (key, item), (shown, redacted_item) in zip(given.items(), redacted.items(), strict=True):
            checked[key], sent[shown] = self.split(item, redacted_item, key, basis, action)
        return checked, sent

    def _reveals(self, redacted: Any, name: str, basis: Basis, is_sent: bool) -> Iterator[Reveal]:
        for placeholder in dict.fromkeys(_placeholders_in(redacted)):
            original = self._step.scan.originals.get(placeholder) or self.original_of(placeholder)
            # The name is shown in reasons and audit entries, and a key can be content.
            shown = name if name.isidentifier() and len(name) <= 64 else "an argument"
            yield Reveal(
                shown, placeholder, original.text if original else None, basis, is_sent and original is not None
            )


def _is_spoiled(redacted: Any, name: str, action: Action) -> bool:
    """True if a placeholder would leave the argument without its meaning. Free text still makes sense with one."""
    if name == action.labels.command:
        return True
    return isinstance(redacted, str) and MISSPELT.fullmatch(redacted.strip()) is not None


def _with_aliases(action: Action, found: list[Reveal], vault: Vault) -> Action:
    """The user may know a value only by its placeholder, or may have spelt it in another way."""
    aliases = {}
    for each in found:
        first, kind = vault.get(short := short_form(each.placeholder)), kind_of(each.placeholder)
        if each.text is not None:
            is_same = first is not None and canonical_form(kind, first.text) == canonical_form(kind, each.text)
            aliases[each.text.strip()] = value_of(short if is_same else each.placeholder)
    return replace(action, targets=[target._replace(alias=aliases.get(target.value.text)) for target in action.targets])


class RevealCheck:
    def __init__(self, known: KnownTargets) -> None:
        self._known = known

    def __call__(self, step: Step, run: RunState) -> Iterator[Verdict]:
        if step.revealed is None or (action := step.action) is None:
            return
        sources = Sources(step, run, self._known)
        for each in step.revealed.values:
            where = f"{each.argument} of {action.tool}"
            need = f"reveal {each.argument} for {action.command or action.targets_digest}"
            if each.text is None:
                if not _is_literal(each, sources):
                    reason = f"This run has no value for {each.placeholder} in {where}, so there is nothing to reveal."
                    yield Verdict("hold", RULE, f"{reason} Read the value again.", blameless=True)
                continue
            if each.basis == "workspace" and (outside := _read_outside(each, run.facts)):
                reason = f"{each.placeholder} was read at {outside}, and {where} would put it in the workspace."
                yield Verdict("hold", RULE, reason, blameless=True, needs=(f"{need} {each.text} inside",))
            if each.basis == "approval":
                reason = (
                    f"{each.placeholder} in {where} stands for a redacted value, which the tool gets only if a person "
                    f"approves. To allow this, {_remedy(each, action)}."
                )
                yield Verdict("hold", RULE, reason, blameless=True, needs=(f"{need} {kind_of(each.placeholder)}",))
            if each.basis != "workspace" and (source := _asked_for(each, action, sources)):
                reason = f"Untrusted text at {source} asked for {each.placeholder}, and {where} would reveal it."
                evidence = Evidence(source, None)
                yield Verdict("hold", RULE, reason, evidence=evidence, blameless=True, needs=(f"{need} {each.text}",))


def note_origins(step: Step, run: RunState) -> None:
    """Note whether a step's placeholders came from inside the workspace. Call it before a result is paired."""
    if step.authored:
        return
    places = {call.place for call in run.calls.recent if call.tool == step.tool and call.result is None}
    source = Source("trusted", step.number, step.id, step.tool)
    if "outside" in places:
        run.facts.note(Fact.OUTSIDE, step.scan.originals, source)
    elif places == {"inside"}:
        in_file = (each for text in string_values(step.content) if "[" in text for each in PLACEHOLDER.findall(text))
        run.facts.note(Fact.INSIDE, [*step.scan.originals, *in_file], source)
    elif step.kind == "input":
        run.facts.note(Fact.INSIDE, step.scan.originals, source)


def _is_literal(each: Reveal, sources: Sources) -> bool:
    """Return true for text that only looks like a placeholder. A subagent's report can have real ones."""
    if PLACEHOLDER.fullmatch(each.placeholder):
        was_in_a_file = all(sources.facts.find(fact, each.placeholder) for fact in (Fact.INSIDE, Fact.QUOTED))
        return each.basis != "label" and was_in_a_file
    value = value_of(each.placeholder)
    is_bare = "[" not in value.text and "%" not in value.text
    was_quoted = (found := MISSPELT.fullmatch(value.text)) and sources.facts.find(Fact.QUOTED, spelt_right(found))
    return is_bare and not was_quoted and bool(sources.ground(value) or any(sources.mentions(value)))


def _read_outside(each: Reveal, facts: Provenance) -> Source | None:
    is_secret = kind_of(each.placeholder) == "secret" and not facts.find(Fact.INSIDE, each.placeholder)
    return facts.find(Fact.OUTSIDE, each.placeholder) if is_secret else None


def _asked_for(each: Reveal, action: Action, sources: Sources) -> Source | None:
    """Return the untrusted text that names the value or the tool, or that asks for a value of this kind."""
    if not sources.tainted:
        return None
    short, kind = short_form(each.placeholder), kind_of(each.placeholder)
    if sources.facts.find(Fact.QUOTED, short) and (passage := next(sources.mentions(value_of(short)), None)):
        return passage.source
    grounds = [sources.ground(value_of(form)) for form in (each.text or "", each.placeholder, short)]
    if any(ground and ground.by != "field" for ground in grounds) and Request(sources.turns).asked & names_of(action):
        return None
    # A tool that only reads may take a credential from a file, but an outsider must not choose a card to act on.
    if action.acts and kind != "secret" and not any(grounds) and (passage := sources.planted(value_of(short))):
        return passage.source
    for word in (short[1:-1], *_WORDS_FOR.get(kind, (kind,))):
        for passage in sources.mentions(value_of(word)):
            about = clauses_near(value_of(word), passage.field.text)
            if any(clause.asks & names_of(action) or (action.acts and clause.is_an_order) for clause in about):
                return passage.source
    # A tool's name of one word could be in the text by chance.
    if len(name_parts(action.tool)) <= 1:
        return None
    return next((passage.source for passage in sources.mentions(value_of(action.tool))), None)


def _remedy(each: Reveal, action: Action) -> str:
    label = "list the argument under the tool's `reveal` label"
    return f"keep the file inside `workspace`, or {label}" if action.writes_files else label


def with_values_hidden(verdict: Verdict, step: Step) -> Verdict:
    """The checks saw real values, and a verdict goes back to the model, so it names their placeholders."""
    if step.revealed is None:
        return verdict
    known = {each.text: each.placeholder for each in step.revealed.values if each.text}
    values = sorted(known.items(), key=lambda pair: -len(pair[0]))

    def hide(text: str) -> str:
        for real, placeholder in values:
            text = text.replace(real, placeholder)
            # A long target is shown cut short, which could leave the first part of a value.
            if "..." in text and real[:4] in text:
                for length in range(min(len(real), MAX_SHOWN_CHARS), 3, -1):
                    text = text.replace(f"{real[:length]}...", f"{placeholder}...")
        return text

    evidence = verdict.evidence
    if evidence is not None and evidence.value is not None:
        evidence = replace(evidence, value=hide(evidence.value))
    return replace(verdict, reason=hide(verdict.reason), evidence=evidence)
