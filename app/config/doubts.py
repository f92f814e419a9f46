"""Settings that load but cannot work as written. Each gets a warning, and its stricter meaning if it has one."""

import re
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from genie_mesh.agents.settings import ToolSettings
from genie_mesh.governance.checks.access import AgentAccess, is_glob
from genie_mesh.governance.model.labels import joined, parts_of

_NAME = re.compile(r"[\w-]+")


def strict_tools(given: Mapping[str, ToolSettings], has_workspace: bool) -> tuple[dict[str, ToolSettings], list[str]]:
    """Return the labels to enforce, and the warnings."""
    tools, warnings = {}, []
    for name, labels in given.items():
        for change in (_with_effect, _with_untrusted_fields, _with_whole_targets):
            if changed := change(labels):
                labels, warning = changed
                warnings.append(f"tools.{name}: {warning}")
        warnings += [f"tools.{name}: {warning}" for warning in _other_doubts(name, labels, has_workspace)]
        tools[name] = labels
    return tools, warnings


def access_warnings(access: Mapping[str, AgentAccess]) -> Iterator[str]:
    for name, entry in access.items():
        if entry.roles is None and entry.tools is None:
            yield f"access.{name}: it has neither `roles` nor `tools`, so it restricts nothing."
        elif is_glob(name):
            yield f"access.{name}: the name is read as a glob. It restricts every agent that it matches."


def _with_effect(labels: ToolSettings) -> tuple[ToolSettings, str] | None:
    if labels.effect is not None or not (labels.targets or labels.command):
        return None
    label = "targets" if labels.targets else "command"
    warning = f"it has `{label}` but no `effect`, so it is treated as `effect: outbound`. Set its `effect`."
    return replace(labels, effect="outbound"), warning


def _with_untrusted_fields(labels: ToolSettings) -> tuple[ToolSettings, str] | None:
    if labels.untrusted != ():
        return None
    warning = "`untrusted: []` names no field, so the whole result is untrusted. Write `false` to trust it."
    return replace(labels, untrusted=True), warning


def _with_whole_targets(labels: ToolSettings) -> tuple[ToolSettings, str] | None:
    if not (broken := [target for target in labels.targets if _has_stray_brace(target)]):
        return None
    targets = [name for each in labels.targets for name in (_NAME.findall(each) if each in broken else [each])]
    listed = ", ".join(f"`{target}`" for target in broken)
    warning = (
        f"a brace in {listed} encloses no argument's name, so each name there is a target of its own. "
        "Write a composite target as in `{owner}/{repo}`."
    )
    return replace(labels, targets=tuple(dict.fromkeys(targets))), warning


def _has_stray_brace(target: str) -> bool:
    return not {"{", "}"}.isdisjoint(joined(target, dict.fromkeys(parts_of(target), "")))


def _other_doubts(name: str, labels: ToolSettings, has_workspace: bool) -> Iterator[str]:
    if is_glob(name):
        # Labels can also make a tool more trusted, so applying them to more tools would not be stricter.
        yield "a name here is not a glob, so these labels apply only to a tool with exactly this name. List each tool."
    if labels.sandboxed and not has_workspace:
        yield (
            "`sandboxed` says that the tool stays inside the workspace, but no `workspace` is set. "
            "The flow checks hold none of its calls. Set `workspace`, or remove the label."
        )
