"""The reason why a command is not known to stay inside the workspace."""

UNPARSED = "could not be parsed with certainty"
TOO_COMPLEX = "has too many parts to check"
UNKNOWN_PROGRAM = "runs a program that is not known to be read-only"
RUNS_CODE = "runs code, which can do anything"
UNKNOWN_OPTION = "uses an option or operand that is not known to be harmless"
UNSAFE_GLOB = "uses a wildcard that could match an option or a path outside the workspace"


class Problem(Exception):
    """Ends the analysis. The message completes "The command ..." and never quotes the command."""
