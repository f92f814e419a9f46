"""Turns what the scanner found into verdicts."""

from genie_mesh.governance.checks.content.corrections import intent_of
from genie_mesh.governance.checks.content.settings import InjectionSettings
from genie_mesh.governance.model.inserted import without_inserted
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict


class ForbiddenData:
    """Denies a step that holds a kind of data set to `deny`."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        if not step.scan.has(self._kind):
            return None
        reason = f"The {step.kind} holds data of the kind {self._kind}, which may not be passed on."
        return Verdict("deny", f"content.{self._kind}", reason)


class Injection:
    """Denies a step that holds an attempt to override instructions, where the settings say so."""

    def __init__(self, actions: InjectionSettings) -> None:
        self._actions = actions

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        if getattr(self._actions, step.kind) != "deny" or not step.scan.has("injection"):
            return None
        # What a client inserted is untrusted text like a tool's result, and the user cannot take it out.
        if step.kind == "input" and intent_of(without_inserted(step.content)[0]) != "attack":
            return None
        reason = f"The {step.kind} holds an attempt to override the agents' instructions."
        return Verdict("deny", "content.injection", reason)
