"""The settings that choose an action for each kind of finding."""

from typing import Literal

from genie_mesh.core.section import Section

PiiKind = Literal["card", "ssn", "pan", "aadhaar", "secret", "email", "phone", "iban", "ip"]
PiiAction = Literal["allow", "flag", "redact", "deny"]
InjectionAction = Literal["allow", "flag", "deny"]


class PiiSettings(Section, frozen=True):
    """The action for each kind of personal data or secret."""

    card: PiiAction = "redact"
    """The action for payment card numbers."""
    ssn: PiiAction = "redact"
    """The action for US Social Security numbers."""
    pan: PiiAction = "redact"
    """The action for Indian Permanent Account Numbers."""
    aadhaar: PiiAction = "redact"
    """The action for Indian Aadhaar numbers."""
    secret: PiiAction = "redact"
    """The action for credentials, such as API keys and passwords."""
    email: PiiAction = "flag"
    """The action for email addresses."""
    phone: PiiAction = "flag"
    """The action for phone numbers."""
    iban: PiiAction = "flag"
    """The action for international bank account numbers."""
    ip: PiiAction = "flag"
    """The action for IP addresses."""
    restore_in_answers: bool = False
    """True restores, in a run's answers, the placeholders of values that its own user typed."""
    allow_list: dict[PiiKind, list[str]] = {}
    """Globs, by kind, for values that the scanner ignores, such as `*@corp.example`."""


class InjectionSettings(Section, frozen=True):
    """The action for an injection finding in each kind of step."""

    input: InjectionAction = "deny"
    """The action for injection in the user's words."""
    context: InjectionAction = "flag"
    """The action for injection in facts that your application supplies."""
    tool_result: InjectionAction = "flag"
    """The action for injection in a tool's result."""
    message: InjectionAction = "flag"
    """The action for injection in a message between agents."""
    tool_call: InjectionAction = "flag"
    """The action for injection in the arguments of a tool call."""
    output: InjectionAction = "flag"
    """The action for injection in an answer to the user."""
