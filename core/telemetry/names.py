"""The name of every span, attribute and metric. Nothing is emitted under a name that is not here."""

from enum import Enum, StrEnum
from functools import partial
from typing import Literal, NamedTuple


class SpanName(StrEnum):
    """The names of spans. A name that ends in a space or a colon is followed by its subject."""

    HTTP = "http "
    PUBLISH = "bus.publish"
    HANDLE = "agent.handle"
    EVALUATE = "governance.evaluate"
    LLM = "llm.complete"
    TOOL = "execute_tool "
    JUDGE = "judge.evaluate"
    REVIEWER = "reviewer.answer"
    QUALITY = "quality:"


class EventName(StrEnum):
    PROMPT = "llm.prompt"


class Attr(StrEnum):
    HTTP_METHOD = "http.request.method"
    HTTP_ROUTE = "http.route"
    HTTP_STATUS = "http.response.status_code"
    USER_ID = "user.id"
    USER_ROLE = "user.role"
    RUN_ID = "run.id"
    MSG_ID = "msg.id"
    MSG_FROM = "msg.from"
    MSG_TO = "msg.to"
    MSG_TYPE = "msg.type"
    AGENT_ID = "agent.id"
    DECISION = "governance.decision"
    RULE = "governance.rule"
    STEP_KIND = "governance.step"
    SHADOW_RULES = "governance.shadow_rules"
    DATA_SOURCE = "data.source"
    DATA_TRUST = "data.trust"
    PROVENANCE_ID = "data.provenance_id"
    SCORE = "quality.score"
    SCORE_SOURCE = "quality.source"
    ERROR_TYPE = "error.type"
    TOOL_NAME = "gen_ai.tool.name"
    OPERATION = "gen_ai.operation.name"
    PROVIDER = "gen_ai.provider.name"
    REQUEST_MODEL = "gen_ai.request.model"
    RESPONSE_MODEL = "gen_ai.response.model"
    FINISH_REASONS = "gen_ai.response.finish_reasons"
    INPUT_TOKENS = "gen_ai.usage.input_tokens"
    OUTPUT_TOKENS = "gen_ai.usage.output_tokens"
    REASONING_TOKENS = "gen_ai.usage.reasoning.output_tokens"
    MAX_TOKENS = "gen_ai.request.max_tokens"
    TEMPERATURE = "gen_ai.request.temperature"
    FIRST_CHUNK = "gen_ai.response.time_to_first_chunk"
    INPUT_MESSAGES = "gen_ai.input.messages"
    PROVIDER_ID = "llm.provider"
    COST_MICROS = "llm.cost_micros"
    PROMPT_HASH = "llm.prompt.hash"
    PROMPT_LENGTH = "llm.prompt.length"


# The buckets range from a gate decision of 100 µs to a model call of two minutes.
_MILLISECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1e3, 2.5e3, 5e3, 1e4, 3e4, 6e4, 1.2e5)
_SECONDS = tuple(0.01 * 2**power for power in range(14))
_TOKENS = tuple(4.0**power for power in range(14))


class Spec(NamedTuple):
    otel_name: str
    kind: Literal["counter", "gauge", "histogram"]
    labels: tuple[str, ...]
    about: str
    buckets: tuple[float, ...] = _MILLISECONDS
    unit: str = ""
    """The unit is empty if the name holds it, since the Prometheus exporter would append it again."""

    def attributes(self, values: tuple[str, ...]) -> dict[str, str]:
        return {name: value for name, value in zip(self.labels, values, strict=True) if value}


def _spec(kind: Literal["counter", "gauge", "histogram"], name: str, labels: str, about: str) -> Spec:
    return Spec(name, kind, tuple(labels.split()), about)


_counter, _gauge, _histogram = partial(_spec, "counter"), partial(_spec, "gauge"), partial(_spec, "histogram")
_GEN_AI = (Attr.OPERATION.value, Attr.PROVIDER.value, Attr.REQUEST_MODEL.value)


class Metric(Enum):
    HTTP_REQUESTS = _counter("http.requests", "method route status", "The number of HTTP requests, by route template.")
    HTTP_DURATION = _histogram("http.request.duration_ms", "method route", "The time taken to answer an HTTP request.")
    HTTP_ACTIVE = _gauge("http.active_requests", "", "The number of HTTP requests in progress.")
    MEMORY = _gauge("genie.process.memory_bytes", "", "The resident memory of the server process.")
    TASKS = _gauge("genie.process.tasks", "", "The number of tasks on the event loop.")
    LOOP_LAG = _gauge("genie.event_loop.lag_ms", "", "The longest delay of the event loop in the last 15 seconds.")

    PUBLISHED = _counter(
        "genie.bus.messages.published",
        "agent_id type",
        "The number of messages sent on the agents' message bus, by sender.",
    )
    HANDLED = _counter(
        "genie.agent.messages.handled",
        "agent_id outcome",
        "The number of agent turns. The outcome is ok, degraded, held or failed.",
    )
    AGENT_ERRORS = _counter(
        "genie.agent.errors", "agent_id error_type", "The number of turns in which the agent or its model failed."
    )
    HANDLE_DURATION = _histogram("genie.agent.handle.duration_ms", "agent_id", "The time taken by one agent turn.")
    QUEUE_DEPTH = _gauge("genie.agent.queue.depth", "agent_id", "The number of turns that are waiting for an agent.")
    TRUST = _gauge(
        "genie.agent.trust.score",
        "agent_id",
        "The trust score of the server's own agents, and of the lowest-scoring other agents.",
    )
    TOOL_CALLS = _counter(
        "genie.tool.calls", "tool outcome", "The number of tool calls that the server ran. The outcome is ok or error."
    )
    RUNS = _counter("genie.runs", "status", "The number of runs that ended or began to wait.")
    RUNS_CUT = _counter("genie.runs.cut", "rule", "The number of runs that a limit or a budget ended.")
    DECISIONS = _counter(
        "genie.governance.decisions", "kind decision", "The number of steps that the policy engine decided."
    )
    DENIALS = _counter("genie.governance.denials", "agent_id rule", "The number of denied steps.")
    HOLDS = _counter("genie.governance.holds", "agent_id rule", "The number of steps held for approval.")
    SHADOW = _counter(
        "genie.governance.shadow_verdicts",
        "rule decision",
        "The number of verdicts that shadow mode recorded and did not enforce.",
    )
    GATE_DURATION = _histogram("genie.governance.duration_ms", "", "The time taken by the checks on one step.")
    CHECKS = _counter("genie.governance.custom_checks", "check outcome", "The number of results from custom checks.")
    CHECK_DURATION = _histogram(
        "genie.governance.custom_check.duration_ms", "check", "The time taken by one custom check."
    )
    REDACTIONS = _counter("genie.redactions", "kind", "The number of values that redaction replaced.")
    SLO_REMAINING = _gauge(
        "genie.slo.error_budget.remaining", "slo", "The error budget that is left, as a share of events."
    )
    SLO_BUDGET = _gauge(
        "genie.slo.error_budget", "slo", "The whole error budget, which is 1 minus the objective's target."
    )
    SLO_BURN = _gauge("genie.slo.burn_rate", "slo window", "The failure rate divided by the error budget.")
    SWITCHES = _gauge(
        "genie.killswitch.active",
        "scope",
        "The value is 1 while a kill switch is active. The `global` scope is always listed.",
    )
    APPROVALS = _gauge("genie.approvals.pending", "", "The number of held steps that are waiting for a decision.")
    APPROVAL_AGE = _gauge(
        "genie.approvals.oldest_seconds", "", "The time for which the oldest pending approval has waited."
    )
    INCIDENTS = _gauge("genie.incidents.open", "", "The number of open incidents.")
    AUDIT_ENTRIES = _gauge("genie.audit.entries", "", "The sequence number of the latest audit entry.")
    AUDIT_WRITABLE = _gauge(
        "genie.audit.writable", "", "The value is 0 while writes to the audit log fail, and otherwise 1."
    )
    AUDIT_OK = _gauge(
        "genie.audit.chain_ok",
        "",
        "The value is 0 if the last verification of the audit log failed, and 1 if it passed.",
    )
    AUDIT_AGE = _gauge(
        "genie.audit.verified_ago_seconds",
        "",
        "The time since the audit log was last verified, or since the server started.",
    )
    REVIEWER_ANSWERS = _counter(
        "genie.reviewer.answers", "outcome cached", "The number of questions that were put to the reviewer model."
    )
    VERDICTS = _counter("genie.judge.verdicts", "agent_id source status", "The number of verdicts from the judge.")
    SCORE_SUM = _counter(
        "genie.judge.weighted_score",
        "agent_id",
        "The sum of the judge's scores, each divided by its sampling probability.",
    )
    SCORE_WEIGHT = _counter(
        "genie.judge.weight",
        "agent_id",
        "The sum of the scores' weights. Divide the weighted score by it to get the mean.",
    )
    JUDGE_QUEUE = _gauge("genie.judge.queue.depth", "", "The number of answers that are waiting for the judge.")
    JUDGE_DROPPED = _counter(
        "genie.judge.dropped", "", "The number of sampled answers dropped because the judge's queue was full."
    )
    CALIBRATION = _gauge("genie.judge.calibration", "measure", "The latest result of `genie judge calibrate`.")

    TOKENS = _counter(
        "genie.llm.tokens", "provider model agent_id direction", "The number of tokens that providers reported."
    )
    COST = _counter(
        "genie.llm.cost_micros",
        "provider model agent_id",
        "The cost of model calls, in millionths of the currency of `llm.prices`.",
    )
    LLM_ATTEMPTS = _counter("genie.llm.attempts", "provider model", "The number of attempts to call a model.")
    LLM_ERRORS = _counter(
        "genie.llm.errors", "provider model error_type", "The number of failed attempts to call a model."
    )
    LLM_LATENCY = _histogram(
        "genie.llm.latency_ms", "provider model agent_id", "The time taken by one attempt to call a model."
    )
    FIRST_CHUNK = _histogram(
        "genie.llm.time_to_first_chunk_ms", "provider model", "The time until the first chunk of a model's reply."
    )
    BREAKER = _gauge(
        "genie.llm.breaker.state",
        "provider",
        "The state of a circuit breaker: 0 is closed, 1 is open and 2 is half-open.",
    )
    BUDGET = _gauge(
        "genie.llm.budget.remaining",
        "subject unit",
        "The daily budget that is left for each subject that called a model today. "
        "A team's subject is `TEAM/NAME`, and the team itself is `TEAM/*`.",
    )
    ATTACHMENTS = _counter(
        "genie.llm.attachments", "type", "The number of non-text message parts that were passed on without scanning."
    )
    GEN_AI_TOKENS = Spec(
        "gen_ai.client.token.usage",
        "histogram",
        (*_GEN_AI, "gen_ai.token.type"),
        "The number of tokens in one model call.",
        _TOKENS,
        "{token}",
    )
    GEN_AI_DURATION = Spec(
        "gen_ai.client.operation.duration",
        "histogram",
        (*_GEN_AI, "error.type"),
        "The time taken by one model call.",
        _SECONDS,
        "s",
    )

    # Enum's own hash is a Python function, and these are dictionary keys on every step.
    __hash__ = object.__hash__

    @property
    def prometheus_name(self) -> str:
        spec = self.value
        name: str = spec.otel_name.replace(".", "_")
        if spec.unit == "s":
            name += "_seconds"
        if spec.kind == "counter":
            name += "_total"
        return name
