"""Turns what the scanner found, and what the constitution prohibits, into verdicts."""

from genie_mesh.governance.constitution import Constitution
from genie_mesh.governance.content.normalise import normalise
from genie_mesh.governance.content.settings import InjectionSettings, PiiSettings
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Step, Verdict


class ForbiddenData:
    """Denies a step that holds a kind of data set to `deny`."""

    def __init__(self, pii: PiiSettings) -> None:
        self._pii = pii

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        for finding in step.scan.findings:
            if getattr(self._pii, finding.kind, None) == "deny":
                reason = f"The {step.kind} holds data of the kind {finding.kind}, which may not be passed on."
                return Verdict("deny", f"content.{finding.kind}", reason)
        return None


class Injection:
    """Denies a step that holds an attempt to override instructions, where the settings say so."""

    def __init__(self, actions: InjectionSettings) -> None:
        self._actions = actions

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        if getattr(self._actions, step.kind) == "deny" and any(
            finding.kind == "injection" for finding in step.scan.findings
        ):
            reason = f"The {step.kind} holds an attempt to override the agents' instructions."
            return Verdict("deny", "content.injection", reason)
        return None


class Prohibitions:
    """Denies a step that matches a pattern of the constitution."""

    def __init__(self, constitution: Constitution) -> None:
        self._constitution = constitution

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        text = normalise("\n".join([text for _, text in step.scan.strings]))
        for broken in self._constitution.violations(text, step.kind):
            return Verdict("deny", f"constitution.{broken.id}", f"The constitution prohibits this: {broken.text}")
        return None
