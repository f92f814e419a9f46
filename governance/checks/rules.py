"""Compiles and evaluates the rules that users write in CEL."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, Literal, get_args

from msgspec.structs import replace

from genie_mesh.core.json_value import string_values
from genie_mesh.core.section import Name, Section
from genie_mesh.governance.checks.cel.functions import TIME_ACCESSORS
from genie_mesh.governance.checks.cel.program import Program, require_valid_literals, without_text
from genie_mesh.governance.model.provenance import State
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Check, Step, StepKind, Verdict


def run_fields(run: RunState) -> dict[str, Any]:
    """Return what rules and users' own checks may know of a run, while its next step is being decided."""
    return {
        "id": run.id,
        "owner": run.owner,
        "workflow": run.workflow or "",
        "steps": run.steps + 1,
        "tools": list(run.calls.tools),
        "untrusted": run.facts.since(State.READ_UNTRUSTED) is not None,
        "sensitive": run.facts.since(State.READ_PRIVATE) is not None,
    }


_VARIABLES: dict[str, Callable[[Step, RunState], Any]] = {
    "kind": lambda step, run: step.kind,
    "agent": lambda step, run: step.agent,
    "to": lambda step, run: list(step.to),
    "tool": lambda step, run: step.tool or "",
    "effect": lambda step, run: (step.action and step.action.labels.effect) or "",
    "args": lambda step, run: step.real_content if step.kind == "tool_call" else {},
    "content": lambda step, run: step.real_content,
    "text": lambda step, run: "\n".join(string_values(step.content)),
    "findings": lambda step, run: sorted({finding.kind for finding in step.scan.findings}),
    "caller": lambda step, run: {"subject": step.caller.subject, "roles": sorted(step.caller.roles)},
    "run": lambda step, run: run_fields(run),
}
_SAMPLE: dict[str, Any] = {
    **dict.fromkeys(["kind", "agent", "tool", "effect", "text"], ""),
    "to": [],
    "findings": [],
    "caller": {"subject": "", "roles": []},
    "run": {
        "id": "",
        "owner": "",
        "workflow": "",
        "steps": 1,
        "tools": [],
        "untrusted": False,
        "sensitive": False,
    },
}
"""A value of each variable whose shape is fixed."""

_FUNCTIONS = TIME_ACCESSORS | frozenset(
    "size contains startsWith endsWith matches string int uint double bool bytes type dyn timestamp duration".split()
)
_TYPES = frozenset("string int uint double bool bytes list map null_type".split())
_INDEXED = re.compile(r"""\[\s*["'](\w+)["']\s*\]""")
_MEMBER = re.compile(r"(?<![\w.])(\w+)\s*\.\s*(\w+)\b(?!\s*\()")
_BOUND = re.compile(r"\.\s*(?:all|exists|exists_one|existsOne|map|filter)\s*\(\s*(\w+)\s*,")
_KIND = re.compile(r"""(?<![\w.])kind\s*[=!]=\s*["'](\w*)["']""")


class Rule(Section, frozen=True):
    name: Name
    """The name that the rule's verdicts carry as `rule`."""
    when: str
    """The condition, as a CEL expression."""
    action: Literal["deny", "hold"] = "deny"
    """Whether a matching step is denied, or held for a person's approval."""
    reason: str | None = None
    """The explanation that the caller receives."""
    mode: Literal["enforce", "shadow"] = "enforce"
    """In `shadow` mode the verdict is recorded and not enforced."""

    def __post_init__(self) -> None:
        try:
            _compile(self.when)
        except ValueError as error:
            raise ValueError(f"rule {self.name}: {error}") from None


def _compile(source: str) -> Program:
    """Compile a condition. Raise `ValueError` if it could never be evaluated, so that no rule is silently dead."""
    program = Program(source)
    code = without_text(_INDEXED.sub(r".\1", source))
    for name in program.variables - set(_BOUND.findall(code)) - _TYPES:
        _require(name, _VARIABLES, "field")
    for name in program.functions:
        if name[0].isalpha():
            _require(name, _FUNCTIONS, "function")
    for owner, member in _MEMBER.findall(code):
        if owner in _SAMPLE:
            _require(member, _SAMPLE[owner], f"field of `{owner}`")
    for kind in _KIND.findall(source):
        _require(kind, get_args(StepKind), "kind of step")
    require_valid_literals(source)
    if program.variables <= set(_SAMPLE):
        _require_boolean(program)
    return program


def _require(name: str, known: Collection[str], what: str) -> None:
    if name not in known:
        close = difflib.get_close_matches(name, known, 1)
        hint = f"did you mean `{close[0]}`?" if close else f"there are: {', '.join(sorted(known)) or 'none'}"
        raise ValueError(f"`{name}` is not a {what}; {hint}")


def _require_boolean(program: Program) -> None:
    try:
        result = program.execute(_SAMPLE)
    except TypeError:
        raise ValueError("the condition compares or combines values of different types") from None
    except Exception:
        # An empty sample can fail where real steps would not, as `to[0]` does.
        return
    if not isinstance(result, bool):
        raise ValueError(f"the condition gives a {type(result).__name__}, not true or false")


class Condition:
    """One expression in CEL, with the variables of a rule."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._program = _ConditionBatch([source])

    def holds(self, step: Step, run: RunState) -> bool:
        """Return true if the condition holds. A condition that cannot be evaluated does not hold."""
        return self._program.results(step, run)[self._source] is True


class Rules:
    """The rules of one policy. Handing values to CEL is the costly part, so they run as one program."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        reads = {rule.when: _compile(rule.when).variables for rule in rules}
        self._on = {
            kind: _ConditionBatch([when for when, names in reads.items() if _applies_to_kind(kind, names)])
            for kind in get_args(StepKind)
        }
        self._current: tuple[Step, dict[str, Any]] | None = None
        self.checks: list[Check] = [partial(self._check, rule) for rule in rules]

    def _check(self, rule: Rule, step: Step, run: RunState) -> Verdict | None:
        if self._current is None or self._current[0] is not step:
            self._current = step, self._on[step.kind].results(step, run)
        applies = self._current[1].get(rule.when, False)
        if applies is False:
            return None
        if applies is True:
            return Verdict(rule.action, rule.name, rule.reason or f"The rule {rule.name} applies: {rule.when}")
        if isinstance(applies, Exception):
            cause = f"there is no field {applies}" if isinstance(applies, KeyError) else type(applies).__name__
            return Verdict("deny", rule.name, f"The rule {rule.name} could not be evaluated: {cause}.")
        return Verdict("deny", rule.name, f"The rule {rule.name} gave neither true nor false.")


def under_effects(rules: Sequence[Rule], effects: Mapping[str, str | None]) -> list[Check]:
    """Return checks that apply the rules to the calls of these tools as if the tools had these effects."""

    def check(original: Check, step: Step, run: RunState) -> Verdict | None:
        if (action := step.action) is None or action.tool not in effects:
            return None
        labels = replace(action.labels, effect=effects[action.tool])
        return original(replace(step, action=replace(action, labels=labels)), run)

    reading = [rule for rule in rules if effects and "effect" in _compile(rule.when).variables]
    return [partial(check, original) for original in Rules(reading).checks]


def _applies_to_kind(kind: StepKind, reads: frozenset[str]) -> bool:
    """Return true if a rule that reads these variables applies to this kind of step.

    A rule that only names a tool means its calls, since holding the result too would ask a person twice.
    """
    if "args" in reads:
        return kind == "tool_call"
    return kind != "tool_result" or "tool" not in reads or not reads.isdisjoint(("kind", "content", "text", "findings"))


class _ConditionBatch:
    """Conditions that are evaluated in one go, and given only the values that they read."""

    def __init__(self, conditions: Sequence[str]) -> None:
        self._programs = {condition: _compile(condition) for condition in conditions}
        self._all: Program | None = None
        self._reads: dict[str, set[str] | None] = {}
        if conditions:
            # A condition may end in a comment, hence the line breaks.
            source = "[" + ", ".join(f"({condition}\n)" for condition in self._programs) + "]"
            self._all = Program(source)
            self._reads = {name: _fields_read(name, source) for name in self._all.variables if name in _VARIABLES}

    def results(self, step: Step, run: RunState) -> dict[str, Any]:
        """Return the value of each condition, or the error that it raised."""
        if self._all is None:
            return {}
        values = {}
        for name, fields in self._reads.items():
            value = _VARIABLES[name](step, run)
            values[name] = {field: value[field] for field in fields} if fields else value
        results = _result(self._all, values)
        if isinstance(results, Exception):
            results = [_result(program, values) for program in self._programs.values()]
        return dict(zip(self._programs, results, strict=True))


def _fields_read(name: str, source: str) -> set[str] | None:
    """Return the fixed fields that the source reads from a variable, as in `run.steps`. None means all of it."""
    fields = set(re.findall(rf"\b{name}\b(?:\.(\w+))?", source))
    return fields if fields <= set(_SAMPLE.get(name, ())) else None


def _result(program: Program, values: dict[str, Any]) -> Any:
    try:
        return program.execute(values)
    except Exception as error:
        return error
