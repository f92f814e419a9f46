"""Counting that costs a dictionary update: the OpenTelemetry SDK reads the numbers only when it exports."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from opentelemetry.metrics import CallbackOptions, Observation

from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.histograms import Histogram, Record, histogram
from genie_mesh.core.telemetry.names import Metric
from genie_mesh.core.telemetry.tracing import TraceContext

MAX_LABEL_VALUES = 200
OTHER = "_other"
_MAX_SERIES = 1000
_MAX_VALUE_CHARS = 100

Labels = tuple[str, ...]


class Metrics:
    """Label values are given in the order of the metric's `labels`. Past 200 of one label, the rest are `_other`."""

    def __init__(self, telemetry: Telemetry, mask: Callable[[str], str]) -> None:
        meter = telemetry.meters.get_meter("genie_mesh")
        self._mask = mask
        self._admitted: dict[str, dict[str, str]] = {}
        self._values: dict[Metric, dict[Labels, float]] = {metric: {} for metric in Metric}
        self._series: dict[Metric, dict[Labels, Record]] = {metric: {} for metric in Metric}
        self._histograms: dict[Metric, Histogram] = {}
        for metric in Metric:
            spec = metric.value
            if spec.kind == "histogram":
                self._histograms[metric] = histogram(spec, telemetry)
            else:
                create = meter.create_observable_counter if spec.kind == "counter" else meter.create_observable_gauge
                create(spec.otel_name, [partial(self._observe, metric)], spec.unit, spec.about)

    def add(self, metric: Metric, *labels: str, amount: float = 1) -> None:
        values = self._values[metric]
        if labels not in values:
            labels = self._capped(metric, labels, len(values))
        values[labels] = values.get(labels, 0) + amount

    def record(self, metric: Metric, value: float, *labels: str, trace: TraceContext | None = None) -> None:
        """With `trace`, the bucket may keep that trace as its exemplar."""
        series = self._series[metric]
        if labels not in series:
            labels = self._capped(metric, labels, len(series))
            if labels not in series:
                series[labels] = self._histograms[metric](labels)
        series[labels](value, trace)

    def set(self, metric: Metric, values: float | Mapping[Labels, float]) -> None:
        """Replace all series of a gauge. Past the cap, the lowest values are kept: they are the ones to alert on."""
        lowest = sorted(values.items(), key=lambda item: item[1]) if isinstance(values, Mapping) else [((), values)]
        kept = reversed(lowest[:MAX_LABEL_VALUES])
        self._values[metric] = {tuple(map(self._safe, labels)): value for labels, value in kept}

    def _capped(self, metric: Metric, labels: Labels, series: int) -> Labels:
        capped = tuple(self._admit(name, value) for name, value in zip(metric.value.labels, labels, strict=True))
        known = capped in self._values[metric] or capped in self._series[metric]
        return capped if known or series < _MAX_SERIES else (OTHER,) * len(labels)

    def _admit(self, label: str, value: str) -> str:
        admitted = self._admitted.setdefault(label, {})
        if value not in admitted:
            if len(admitted) >= MAX_LABEL_VALUES:
                return OTHER
            admitted[value] = self._safe(value)
        return admitted[value]

    def _safe(self, value: str) -> str:
        return self._mask(value)[:_MAX_VALUE_CHARS]

    def _observe(self, metric: Metric, _options: CallbackOptions) -> Iterable[Observation]:
        # Copied first: this runs on the exporter's thread.
        values = self._values[metric].copy()
        return [Observation(value, metric.value.attributes(labels)) for labels, value in values.items()]
