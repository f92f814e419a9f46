"""What a low-trust agent writes is judged before it is delivered."""

from genie_mesh.core.errors import Denied
from genie_mesh.core.json_value import strings_in
from genie_mesh.governance.constitution import Constitution
from genie_mesh.governance.content.normalise import normalise
from genie_mesh.governance.gate.step import Step, Verdict

RULE = "trust.review"


class Withheld(Denied):
    """The review did not pass. The agent's fallback may answer instead."""


def withheld(step: Step, why: str, *, blameless: bool = False) -> Verdict:
    reason = f"Agent {step.agent} has low trust, and its {step.kind} was not delivered: {why}"
    return Verdict("deny", RULE, reason, error=Withheld, blameless=blameless)


def review_by_rules(step: Step, constitution: Constitution) -> Verdict | None:
    """Principles are about answers, so a message between agents is held to the prohibitions alone."""
    text = normalise("\n".join(strings_in(step.scan.value)))
    broken = [rule.id for rule in constitution.violations(text, "output")]
    if step.kind == "output":
        broken += [rule.id for rule in constitution.unmet(text)]
    return withheld(step, f"it breaks {', '.join(broken)}.") if broken else None
