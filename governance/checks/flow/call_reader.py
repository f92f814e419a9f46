"""Splits a tool call into its targets and its payload."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from msgspec.structs import replace

from genie_mesh.core.errors import TooLarge
from genie_mesh.core.slices import pause
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.reach import leaves_sandbox, reach_of, with_command, writes_files
from genie_mesh.governance.model.action import Action, Argument, Target
from genie_mesh.governance.model.labels import ToolLabels, joined, parts_of, target_arguments
from genie_mesh.governance.parsing.fields import Field, fields_of, inner_keys
from genie_mesh.governance.parsing.values import address_list, addresses, host_of, value_of

MAX_TARGETS = 5000


def action_of(tool: str, args: Any, labels: ToolLabels, fingerprint: str, workspace: Workspace) -> Action:
    fields = [*fields_of(args, target_arguments(labels))]
    action = Action(tool, labels, [], [], fingerprint, leaves_sandbox=leaves_sandbox(labels, args))
    if writes_files(action, args):
        action = replace(action, writes_files=True)
    reach = reach_of(action, args, workspace)
    if (labels.sandboxed or reach.contained) and not action.leaves_sandbox:
        return replace(action, payload=[*map(_argument, fields)], contained=True)
    if reach.acts:
        action = replace(action, labels=replace(labels, effect="write"))
    marked = [field for field in fields if field.marked and field.name != labels.command]
    targets: dict[tuple[str, str], Target] = {}
    for each in _targets(marked, labels):
        pause()
        targets[each.argument, each.value.key] = each
        if len(targets) > MAX_TARGETS:
            break
    keys = {key for _, key in targets}
    action.targets.extend(chain(targets.values(), (each for each in reach.targets if each.value.key not in keys)))
    if len(action.targets) > MAX_TARGETS:
        raise TooLarge(f"The call has more than {MAX_TARGETS:,} targets.", rule="limits.targets")
    action.payload.extend(_argument(field) for field in fields if not field.marked or field.name == labels.command)
    if labels.command is not None:
        action = with_command(action, args, workspace)
    if not _requests_a_page(action):
        return action
    if not action.payload and labels.command is None:
        # The names of headers or parameters reach the page, even if they have no values.
        own = action.targets[0].argument.split(".")
        action.payload.extend(_argument(key) for key in inner_keys(args) if key.text not in own)
    return replace(action, page=action.targets[0].value)


def _targets(fields: list[Field], labels: ToolLabels) -> Iterator[Target]:
    """Yield the call's targets. If a part of a composite target is missing or a list, each value is a target."""
    arguments = {field.path: field for field in fields if not field.is_key}
    in_composites: set[tuple[str, str]] = set()
    for composite in labels.targets:
        names = parts_of(composite)
        if names and all(name in arguments for name in names):
            texts = {name: arguments[name].text for name in names}
            in_composites.update(texts.items())
            yield Target(value_of(joined(composite, texts)), composite, tuple(map(value_of, texts.values())))
    for field in fields:
        if field.is_key or (field.path, field.text) not in in_composites:
            yield from (Target(value, field.path) for value in address_list(field.text))


def _argument(field: Field) -> Argument:
    return Argument(field.text, field.path, field.name, [*addresses(field.text)])


def _requests_a_page(action: Action) -> bool:
    is_request = action.labels.may_fetch_pages and action.doubt is None
    return is_request and len(action.targets) == 1 and host_of(action.targets[0].value) is not None
