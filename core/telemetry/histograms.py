"""Histograms. The OpenTelemetry SDK has no cheap kind, so those that are only ever scraped go around it."""

from collections.abc import Callable

import prometheus_client
from opentelemetry.context import Context

from genie_mesh.core.telemetry.export import Telemetry
from genie_mesh.core.telemetry.names import Spec
from genie_mesh.core.telemetry.tracing import TraceContext

Record = Callable[[float, TraceContext | None], None]
Histogram = Callable[[tuple[str, ...]], Record]
"""Opens the series of these label values."""

_NO_TRACE = Context()


def histogram(spec: Spec, telemetry: Telemetry) -> Histogram:
    # The Prometheus name of one with a unit is the SDK's to make.
    return _pushed(spec, telemetry) if telemetry.pushes_metrics or spec.unit else _scraped(spec, telemetry)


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


def _scraped(spec: Spec, telemetry: Telemetry) -> Histogram:
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    family = prometheus_client.Histogram(
        spec.otel_name.replace(".", "_"), spec.about, spec.labels, registry=telemetry.registry, buckets=spec.buckets
    )

    def series(labels: tuple[str, ...]) -> Record:
        observe = (family.labels(*labels) if labels else family).observe
        return lambda value, _trace: observe(value)

    return series
