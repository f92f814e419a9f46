"""A refusal in words that can stand in a chat, as an assistant's message or in place of a turn."""

import json
import re
from typing import Any

from msgspec import Struct

from genie_mesh.governance.model.quotes import without_values
from genie_mesh.governance.model.step import Decision, StepKind
from genie_mesh.governance.session.codes import MASK

# A chat window may load a link or an image by itself, which could carry out the very data that was stopped.
_HARMLESS_VALUE = re.compile(r"[\w +#-]*|[\w.+-]+@[\w.-]+")
_NO_MARKUP = str.maketrans("[]<>", "()()")
# A call must be read exactly, so its markup becomes wide characters that look the same.
_WIDE = {ord(mark): ord(mark) + 0xFEE0 for mark in "[]<>`"}
_LINK = re.compile(r":(?=//)|(?<=www)\.|\.(?=[^\W\d_]{2,63}[/?])", re.IGNORECASE)
_HOST = re.compile(r"(?<=://)[\w.@:-]+")

CODE_RULE = "approval.code"
CODE_NOTICE = "[The user sent a confirmation code.]"
"""What the model reads in place of that turn."""


class Refusal(Struct, frozen=True):
    kind: StepKind
    tool: str | None
    rule: str
    reason: str
    held: bool = False
    approval_id: str | None = None
    calls: tuple[str, ...] = ()
    """One line for each call of the reply, if the user may confirm it."""

    @classmethod
    def of_code(cls, tries_left: int, approval_id: str | None = None) -> "Refusal":
        """Refuse a message that has a code's shape, but releases nothing."""
        if tries_left:
            reason = f"That is not the code. Tries left: {tries_left}. Send the code, or any other message to reject."
        elif approval_id:
            reason = "That is not the code, and no tries are left. The held reply is rejected."
        else:
            reason = "No held reply is waiting for a code here. A code works once, as the next message, and it expires."
        return cls("input", None, CODE_RULE, reason, bool(tries_left), approval_id)

    @classmethod
    def of(cls, decision: Decision) -> "Refusal | None":
        if (verdict := decision.verdict) is None:
            return None
        value = verdict.evidence.value if verdict.evidence else None
        reason = verdict.reason if _HARMLESS_VALUE.fullmatch(value or "") else without_values(verdict.reason, [value])
        step = decision.step
        return cls(step.kind, step.tool, verdict.rule, reason, verdict.action == "hold", decision.approval_id)

    def explanation(self) -> str:
        """Say what was refused, why, and what the reader can do. `MASK` stands for the code."""
        if self.rule == CODE_RULE:
            return self.reason
        if self.calls:
            # The code comes last, so that markup in the model's own text cannot hide the calls and leave the code.
            return "\n\n".join(
                [
                    f"This reply is held for your approval by the rule {self.rule}. {_inert(self.reason)}",
                    "It makes these calls:",
                    "\n".join(f"{number}. {call}" for number, call in enumerate(self.calls, 1)),
                    f"Any other message rejects them. To approve them all, send only this code: {MASK}",
                ]
            )
        what = {
            "tool_call": f"The call to {self.tool}",
            "tool_result": f"The result of {self.tool}",
            "input": "Your message",
        }.get(self.kind, "The answer")
        if self.held:
            text = (
                f"{what} is held for approval by the rule {self.rule}. {self.reason} "
                f"Once an operator has approved {self.approval_id}, ask again and it will go ahead."
            )
        else:
            which = f" The approval's id is {self.approval_id}." if self.approval_id else ""
            text = f"{what} was refused by the rule {self.rule}. {self.reason}{which}"
        return text.translate(_NO_MARKUP)


def shown_call(tool: str, arguments: Any) -> str:
    """Return a call as one line of code, which its arguments cannot end."""
    return f"`{_inert(f'{tool} {json.dumps(arguments, ensure_ascii=False)}')}`"


def _inert(text: str) -> str:
    """Spell out line breaks and characters with no shape, and break all markup and links."""
    visible = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    without_hosts = _HOST.sub(lambda host: host[0].replace(".", "(.)"), visible)
    return _LINK.sub(r"(\g<0>)", without_hosts).translate(_WIDE)


def withheld_notice(rule: str) -> str:
    """Return what the model reads in place of a refused turn."""
    return f"[This message was withheld by the rule {rule}.]"
