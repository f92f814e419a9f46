"""The errors with which the server refuses or fails a request, each with its HTTP status."""


class GenieError(Exception):
    """A refusal or failure whose message is fit to show to the caller."""

    status = 500

    def __init__(self, detail: str, *, rule: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.rule = rule


class Held(GenieError):
    """The step waits for a person."""

    status = 202

    def __init__(self, detail: str, *, rule: str, approval_id: str, run_id: str) -> None:
        super().__init__(detail, rule=rule)
        self.approval_id = approval_id
        self.run_id = run_id


class InvalidInput(GenieError):
    """A request or file that cannot be understood."""

    status = 400


class Unauthenticated(GenieError):
    """The caller did not prove who they are."""

    status = 401


class Denied(GenieError):
    """The policy or the caller's role forbids the step."""

    status = 403


class NotFound(GenieError):
    """Nothing of that name exists, as far as the caller may know."""

    status = 404


class Conflict(GenieError):
    """The thing is no longer in a state that allows this."""

    status = 409


class TooLarge(GenieError):
    """The input is past a size limit."""

    status = 413


class OverLimit(GenieError):
    """A rate, a budget or a bound on the run is used up."""

    status = 429

    def __init__(self, detail: str, *, rule: str | None = None, retry_after_s: int | None = None) -> None:
        super().__init__(detail, rule=rule)
        self.retry_after_s = retry_after_s


class Abandoned(GenieError):
    """The caller has gone away."""

    status = 499


class UpstreamFailed(GenieError):
    """An agent, tool or model failed, and nothing could stand in for it."""

    status = 502


class Unavailable(GenieError):
    """The server is switched off, is overloaded, or cannot record the step."""

    status = 503


class OutOfTime(GenieError):
    """A deadline passed."""

    status = 504
