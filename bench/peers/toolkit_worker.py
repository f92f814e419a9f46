"""Times the Agent Governance Toolkit."""

import logging
import secrets
import tempfile
import time
from pathlib import Path
from typing import Any

from agent_os.credential_redactor import CredentialRedactor
from agent_os.policies.evaluator import PolicyEvaluator
from agent_os.policies.schema import PolicyDocument
from agent_os.prompt_injection import PromptInjectionDetector
from agentmesh.governance.audit import AuditLog
from agentmesh.governance.audit_backends import FileAuditSink
from serving import serve


def decision_seconds(texts: list[str], conditions: list[dict[str, Any]], context: dict[str, Any]) -> float:
    """CPU time of the detector, redactor, PII finder and evaluator, for each text."""
    rules = [{"name": f"rule-{n}", "condition": one, "action": "deny"} for n, one in enumerate(conditions)]
    evaluator = PolicyEvaluator([PolicyDocument(name="bench", rules=rules, defaults={"action": "allow"})])
    detector = PromptInjectionDetector()
    started = time.process_time()
    for text in texts:
        detector.detect(text)
        CredentialRedactor.redact(text)
        CredentialRedactor.find_pii_matches(text)
        if not evaluator.evaluate(context | {"text": text}).allowed:
            raise RuntimeError("A rule applied, so not all of them were evaluated.")
    return (time.process_time() - started) / len(texts)


def audit_rates(entries: int) -> tuple[float, float]:
    """By the wall clock, with entries like those of `bench/audit.py`."""
    with tempfile.TemporaryDirectory() as folder:
        sink = FileAuditSink(Path(folder) / "audit.jsonl", secrets.token_bytes(32))
        log, trace_id = AuditLog(sink=sink), secrets.token_hex(16)
        started = time.perf_counter()
        for number in range(entries):
            hop = number % 10
            log.log("message", f"agent-{hop}", "message", data={"hop": hop}, policy_decision="allow", trace_id=trace_id)
        appended = time.perf_counter()
        intact, problem = sink.verify_integrity()
        if not intact:
            raise RuntimeError(problem)
        return entries / (appended - started), entries / (time.perf_counter() - appended)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    serve(decision_seconds, audit_rates)
