"""How the gate behaves as a whole."""

from typing import Literal

from genie_mesh.core.section import Name, Seconds, Section
from genie_mesh.governance.checks.flow.sequence import MaxRepeats


class GateSettings(Section, frozen=True):
    mode: Literal["enforce", "shadow"] = "enforce"
    """In `shadow` mode verdicts are recorded and not enforced. Kill switches, limits and redaction still apply."""
    shadow: tuple[str, ...] = ()
    """Globs for the names of rules and checks that run in shadow mode, such as `flow.*`."""
    max_repeats: MaxRepeats = 5
    """How many times an agent may make the same tool call. The next repeat is denied as a loop."""
    poll_interval_s: Seconds = 0.5
    """A read that is repeated no faster than this is polling, and not a loop."""
    result_prefixes: tuple[Name, ...] = ()
    """A user message that starts with one of these is a tool's result. `Observation:` and a few others are built in."""
    intent_rules: bool = True
    """False turns the built-in English rules off. What no grant or reviewer answers then goes to a person."""
    timeout_s: Seconds = 5
    """A step whose checks took longer is denied."""
    idle_run_s: Seconds = 1800
    """A run ends after this long without a step."""
