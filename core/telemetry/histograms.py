"""Histograms. The OpenTelemetry SDK has no cheap kind, so those that are only ever scraped go around it."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import accumulate

from opentelemetry.context import Context
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.names import Spec
from genie_mesh.core.telemetry.tracing import TraceContext

Record = Callable[[float, TraceContext | None], None]
Histogram = Callable[[tuple[str, ...]], Record]
"""Opens the series of these label values."""

_NO_TRACE = Context()


def histogram(spec: Spec, telemetry: Telemetry) -> Histogram:
    # The Prometheus name of one with a unit is the SDK's to make.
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
