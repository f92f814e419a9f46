"""The `proxy` block of the config."""

from typing import Annotated, Literal

from msgspec import Meta

from genie_mesh.core.section import Section
from genie_mesh.governance.model.conversation import SystemPrompt


class ProxySettings(Section, frozen=True):
    on_refusal: Literal["auto", "error", "explain"] = "auto"
    """`error` answers a refusal with 403. `explain` answers 200, with an assistant message that says what happened.

    `auto` explains to Claude Code and Codex, which cannot go on after an error, and gives every other client the error.
    """
    wait_s: Annotated[float, Meta(ge=0, le=86400)] = 0
    """How long a held request waits for a person's decision before it is refused."""
    system_prompt: SystemPrompt = "ignored"
    """`trusted` lets its values ground targets. `untrusted` treats it like a web page. `ignored` does neither."""
