"""Works out which arguments of a tool call carry real values, and which stay redacted."""

from collections.abc import Callable, Iterator
from typing import Any

from msgspec.structs import replace

from genie_mesh.core.errors import TooLarge
from genie_mesh.core.json_value import strings_in
from genie_mesh.core.slices import paced
from genie_mesh.governance.checks.content.placeholders import canonical_form, restore
from genie_mesh.governance.model.action import Action
from genie_mesh.governance.model.scan import Basis, Reveal, Revealed
from genie_mesh.governance.model.step import Step
from genie_mesh.governance.model.vault import MISSPELT, Original, Vault, kind_of, short_form, spelt_right
from genie_mesh.governance.parsing.values import value_of

MAX_REVEALS = 1000


def reveal(
    step: Step, vault: Vault, action_of: Callable[[Any], Action], *, can_hold: bool
) -> tuple[Action, Revealed | None]:
    """Return the call as the flow checks must see it, and the real values that its tool would get.

    In shadow mode nobody `can_hold` the call, so a value that needs an approval stays redacted.
    """
    if not (step.scan.redactions or any(_placeholders_in(step.content))):
        return action_of(step.content), None
    values = _Values(step, vault, can_hold)
    # The real values could turn a harmless command into another, so containment is judged with them in place.
    action = action_of(restore(step.content, values.original_of))
    whole: Basis | None = "workspace" if action.contained else "approval" if action.writes_files else None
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
