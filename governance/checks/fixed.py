"""Refuses a step that has to be changed, where the adapter can only pass it on as it is."""

from genie_mesh.governance.checks.reveal import RULE as REVEAL_RULE
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict


def needs_change(step: Step) -> Verdict | None:
    if not step.fixed:
        return None
    revealed = step.revealed
    usable = revealed.sent if revealed and any(each.sent for each in revealed.values) else step.scan.value
    if usable == step.content:
        return None
    kinds = ", ".join(sorted(set(step.scan.redactions)))
    problem = f"data that must be redacted ({kinds})" if kinds else "a placeholder that must be given its real value"
    what = "arguments hold" if step.kind == "tool_call" else "text holds"
    reason = f"Its {what} {problem}, and the gateway that it came through cannot make that change."
    return Verdict("deny", "proxy.rewrite", reason, blameless=True)


def passed_as_written(step: Step, run: RunState) -> Verdict | None:
    """Stop a hook's call that would need a value restored or redacted. A hook's client runs a call as written."""
    if run.adapter != "hook" or step.kind != "tool_call":
        return None
    if step.real_content != step.content:
        reason = "The call holds a placeholder, and a hook cannot give it its real value. Read the value again."
        return Verdict("deny", REVEAL_RULE, reason, blameless=True)
    if (step.revealed.sent if step.revealed else step.scan.value) == step.content:
        return None
    kinds = ", ".join(sorted(set(step.scan.redactions)))
    reason = f"{step.tool} would get data that must be redacted ({kinds}), and a hook cannot redact it."
    return Verdict("hold", REVEAL_RULE, reason, blameless=True)
