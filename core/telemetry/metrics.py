"""Records metrics at the cost of a dictionary update. The OpenTelemetry SDK reads them only when it exports."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import accumulate

from opentelemetry.context import Context
from opentelemetry.metrics import CallbackOptions, Observation
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.names import Metric, Spec
from genie_mesh.core.telemetry.tracing import TraceContext

Record = Callable[[float, TraceContext | None], None]
Histogram = Callable[[tuple[str, ...]], Record]
"""A function that opens a histogram's series for the given label values."""

_NO_TRACE = Context()


MAX_LABEL_VALUES = 200
OTHER = "_other"
_MAX_SERIES = 1000
_MAX_VALUE_CHARS = 100

Labels = tuple[str, ...]


class Metrics:
    """Holds the value of every metric.

    Label values are given in the order of the metric's `labels`. After 200 values of one label, the rest are `_other`.
    """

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
                self._histograms[metric] = _histogram(spec, telemetry)
            else:
                create = meter.create_observable_counter if spec.kind == "counter" else meter.create_observable_gauge
                create(spec.otel_name, [partial(self._observe, metric)], spec.unit, spec.about)

    def add(self, metric: Metric, *labels: str, amount: float = 1) -> None:
        values = self._values[metric]
        if labels not in values:
            labels = self._capped(metric, labels, len(values))
        values[labels] = values.get(labels, 0) + amount

    def record(self, metric: Metric, value: float, *labels: str, trace: TraceContext | None = None) -> None:
        """Add a value to a histogram. With `trace`, the bucket may keep that trace as its exemplar."""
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
        # The values are copied first, because this runs on the exporter's thread.
        values = self._values[metric].copy()
        return [Observation(value, metric.value.attributes(labels)) for labels, value in values.items()]


def _histogram(spec: Spec, telemetry: Telemetry) -> Histogram:
    """Create a histogram. One that is only ever scraped bypasses the OpenTelemetry SDK, whose histograms are slow."""
    # A histogram with a unit still uses the SDK, which makes its Prometheus name.
    if telemetry.pushes_metrics or spec.unit:
        return _pushed(spec, telemetry)
    scraped = _Scraped(spec)
    if not spec.labels:
        scraped(())
    telemetry.registry.register(scraped)
    return scraped


def _pushed(spec: Spec, telemetry: Telemetry) -> Histogram:
    instrument = telemetry.meters.get_meter("genie_mesh").create_histogram(
        spec.otel_name, spec.unit, spec.about, explicit_bucket_boundaries_advisory=spec.buckets
    )

    def series(labels: tuple[str, ...]) -> Record:
        attributes = spec.attributes(labels)
        return lambda value, trace: instrument.record(
            value, attributes, trace.as_parent() if trace and telemetry.has_exemplars else _NO_TRACE
        )

    return series


class _Scraped(Collector):
    """Counts in plain lists. Only the event loop records, so it needs none of the client library's locks."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._bounds = [*map(float, spec.buckets or ()), math.inf]
        self._series: dict[tuple[str, ...], list[float]] = {}
        """The count in each bucket, and then the sum of the values."""

    def __call__(self, labels: tuple[str, ...]) -> Record:
        bounds = self._bounds
        counts = self._series.setdefault(labels, [0.0] * (len(bounds) + 1))

        def record(value: float, _trace: TraceContext | None) -> None:
            counts[bisect_left(bounds, value)] += 1
            counts[-1] += value

        return record

    def collect(self) -> Iterator[HistogramMetricFamily]:
        spec = self._spec
        family = HistogramMetricFamily(spec.otel_name.replace(".", "_"), spec.about, labels=spec.labels)
        for labels, (*counts, total) in [*self._series.items()]:
            buckets = zip(map(floatToGoString, self._bounds), accumulate(counts), strict=True)
            family.add_metric(labels, [*buckets], total)
        yield family
