"""The limits on requests and steps, and the checks that enforce them."""

from typing import Annotated, Any

import msgspec

from genie_mesh.core.errors import OverLimit, TooLarge
from genie_mesh.core.json_value import nested_deeper
from genie_mesh.core.section import Count, CountOrZero, Section
from genie_mesh.governance.model.calls import MAX_TOOLS
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict


class LimitSettings(Section, frozen=True):
    requests_per_minute: CountOrZero = 6000
    """How many requests each token subject may make in a minute. 0 means no limit."""
    max_body_bytes: Count = 1024 * 1024
    """The largest size of a request body, and of the content of one step. Media does not count."""
    max_history_bytes: Count = 8 * 1024 * 1024
    """The largest size of a request to a model, which has the whole history. Media does not count."""
    max_media_bytes: Count = 32 * 1024 * 1024
    """The largest total size of the images, audio and files in one request or step, before base64."""
    max_otlp_bytes: Count = 16 * 1024 * 1024
    """The largest size of one OTLP trace export, both before and after decompression."""
    max_depth: Annotated[int, msgspec.Meta(ge=2, le=200)] = 64
    """How deeply JSON may nest."""
    max_in_flight: Count = 1024
    """How many requests for work may be in progress at once.

    Above it, callers who use more than their share get 503. The governance API stays available.
    """
    max_run_steps: Count = 100_000
    """The largest number of steps in one run."""
    max_run_facts: Count = 1_000_000
    """The largest number of provenance facts in one run.

    A fact records where a value came from. A page of text adds a few hundred.
    """


class Size:
    """Refuses a step that could not be scanned in full."""

    def __init__(self, limits: LimitSettings) -> None:
        self._limits = limits

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        problem = self._problem(step.content) or (step.media and self._media_problem(step))
        if not problem:
            return None
        return Verdict("deny", "limits.size", f"The step {problem}.", error=TooLarge, blameless=True)

    def _media_problem(self, step: Step) -> str | None:
        size, limit = sum(each.size for each in step.media), self._limits.max_media_bytes
        return f"has {size} bytes of media, and limits.max_media_bytes is {limit}" if size > limit else None

    def _problem(self, content: Any) -> str | None:
        encoded = msgspec.json.encode(content)
        if len(encoded) > self._limits.max_body_bytes:
            return f"has {len(encoded)} bytes, and limits.max_body_bytes is {self._limits.max_body_bytes}"
        if nested_deeper(content, self._limits.max_depth):
            return f"nests deeper than limits.max_depth, which is {self._limits.max_depth}"
        return None


class RunSize:
    """Refuses a step once the run is too large to keep track of."""

    def __init__(self, limits: LimitSettings) -> None:
        self._limits = limits

    def __call__(self, step: Step, run: RunState) -> Verdict | None:
        if run.steps >= self._limits.max_run_steps:
            bound = f"limits.max_run_steps, which is {self._limits.max_run_steps}"
        elif len(run.facts) > self._limits.max_run_facts:
            bound = f"limits.max_run_facts, which is {self._limits.max_run_facts}"
        elif len(run.calls.tools) >= MAX_TOOLS and step.tool is not None and step.tool not in run.calls.tools:
            bound = f"its limit of {MAX_TOOLS} different tools"
        else:
            return None
        return Verdict("deny", "limits.run", f"The run is past {bound}.", error=OverLimit, blameless=True)
