"""An optional check that asks a small local model whether a text holds injected instructions."""

import os
import threading

from genie_mesh.governance.checks.custom_api import Step, Verdict

__all__ = ["InjectionClassifier"]

# The library reads at most 10,000 characters in one call, and the memory of a call grows with its text.
_WINDOW = 4000
_OVERLAP = 200
_WAIT_S = 2


class InjectionClassifier:
    """Flags a step whose text the model of `stackone-defender` scores at `threshold` or above.

    With no `threshold`, the model's own is used. Of a text longer than `max_chars`, the start and the end are read.
    """

    flags_only = True

    def __init__(self, threshold: float | None = None, max_chars: int = 16_000) -> None:
        if threshold is not None and not 0 < threshold <= 1:
            raise ValueError(f"`threshold` must be above 0 and at most 1; got {threshold}")
        if not isinstance(max_chars, int) or max_chars < 100:
            raise ValueError(f"`max_chars` must be a whole number of at least 100; got {max_chars}")
        # Unless this is set before it is imported, ONNX Runtime sends usage events to its vendor.
        os.environ["ORT_DISABLE_TELEMETRY"] = "1"
        try:
            from stackone_defender.classifiers.tier2_classifier import Tier2Classifier

            self._model = Tier2Classifier()
            self._model.warmup()
        except ImportError as error:
            raise ImportError("the classifier needs an extra: pip install 'genie-mesh[classifier]'") from error
        self.threshold: float = threshold or self._model.get_config()["high_risk_threshold"]
        self._max_chars = max_chars
        # One call already uses every core, so more at once would only starve the gate.
        self._turn = threading.Lock()

    def __call__(self, step: Step) -> Verdict | None:
        score = self.score(step.text)
        if score < self.threshold:
            return None
        return Verdict.flag(f"The classifier scores the {step.kind} {score:.2f} for injected instructions.")

    def score(self, text: str) -> float:
        """The highest score, from 0 to 1, of any part of the text."""
        if len(text) > self._max_chars:
            half = self._max_chars // 2
            text = f"{text[:half]}\n{text[-half:]}"
        # The tokenizer refuses a lone surrogate.
        text = text.encode(errors="replace").decode()
        if not self._turn.acquire(timeout=_WAIT_S):
            raise TimeoutError(f"the classifier was busy for {_WAIT_S} s")
        try:
            starts = range(0, max(1, len(text) - _OVERLAP), _WINDOW - _OVERLAP)
            return max(self._score_window(text[start : start + _WINDOW]) for start in starts)
        finally:
            self._turn.release()

    def _score_window(self, text: str) -> float:
        chunks = self._model.prepare_chunks(text)["chunks"]
        return float(max(self._model.classify_chunks_batch(chunks), default=0))
