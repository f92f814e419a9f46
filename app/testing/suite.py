"""Known-good and known-bad cases, run against a mesh."""

import time
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from genie_mesh.app.testing.local import LocalMesh, Result
from genie_mesh.core.section import Name, Section
from genie_mesh.governance.model.caller import Role

_OUTCOMES = {200: "allow", 202: "hold", 403: "deny"}


class Case(Section, frozen=True):
    name: Name
    query: str
    context: dict[str, Any] = {}
    role: Role = "user"
    expect: Literal["allow", "deny", "hold", "error"] = "allow"
    rule: str | None = None
    contains: tuple[str, ...] = ()
    omits: tuple[str, ...] = ()
    order: tuple[str, ...] = ()
    """Agents or span names, in the order they must start."""
    degraded: bool | None = None


class Suite(Section, frozen=True):
    cases: Annotated[tuple[Case, ...], Meta(min_length=1)]
    config: str | None = None
    """Relative to the suite, as `cassette` is."""
    cassette: str | None = None


class Outcome(Struct):
    name: str
    failures: list[str]
    seconds: float


def run_case(mesh: LocalMesh, case: Case) -> Outcome:
    started = time.perf_counter()
    try:
        failures = [*_failures(case, mesh.ask(case.query, case.context, role=case.role))]
    except LookupError as error:
        failures = [str(error)]
    return Outcome(case.name, failures, round(time.perf_counter() - started, 3))


def _failures(case: Case, result: Result) -> Iterator[str]:
    outcome, answer = _OUTCOMES.get(result.status, "error"), (result.answer or "").casefold()
    if outcome != case.expect:
        yield f"Expected {case.expect}, got {outcome}. {result.reason or ''}".strip()
    if case.rule not in (None, result.rule):
        yield f"Expected the rule {case.rule}, got {result.rule}."
    if case.degraded not in (None, result.degraded):
        yield f"Expected degraded to be {case.degraded}."
    yield from (f"The answer lacks {text!r}." for text in case.contains if text.casefold() not in answer)
    yield from (f"The answer holds {text!r}." for text in case.omits if text.casefold() in answer)
    try:
        result.trace.assert_order(*case.order)
        if case.expect == outcome == "deny":
            result.trace.assert_no_llm_call_after_denial()
    except AssertionError as error:
        yield str(error)
