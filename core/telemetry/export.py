"""Sends telemetry where the standard `OTEL_*` variables say. With none set, nothing is contacted."""

import os
import threading
from importlib import import_module
from importlib.metadata import version
from typing import Any, Literal

from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import ConsoleMetricExporter, MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter
from prometheus_client import CollectorRegistry, generate_latest

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.telemetry.tracing import Tracer

_Kind = Literal["TRACES", "METRICS"]

_SPAN_QUEUE = 16_384
_FLUSH_S = 3


class Telemetry:
    """One meter provider behind both the scrape port and OTLP, and a tracer if anything reads spans."""

    def __init__(self, *processors: SpanProcessor) -> None:
        resource = _resource()
        queue = None if "OTEL_BSP_MAX_QUEUE_SIZE" in os.environ else _SPAN_QUEUE
        processors += tuple(BatchSpanProcessor(exporter, queue) for exporter in _exporters("TRACES"))
        self._spans = None
        if processors and not _disabled():
            self._spans = TracerProvider(resource=resource, shutdown_on_exit=False)
            for processor in processors:
                self._spans.add_span_processor(processor)
        self.tracer = Tracer(self._spans)

        self.registry = CollectorRegistry()
        pushers: list[MetricReader] = [PeriodicExportingMetricReader(each) for each in _exporters("METRICS")]
        scraped = PrometheusMetricReader(scope_info_enabled=False, registry=self.registry)
        self.meters = MeterProvider([scraped, *pushers], resource, shutdown_on_exit=False)
        self.pushes_metrics = bool(pushers)
        self.has_exemplars = self.pushes_metrics and self._spans is not None
        self._scraping = threading.Lock()

    def scrape(self) -> bytes:
        """Return the metrics in Prometheus's text format. This blocks, so call it in a thread."""
        with self._scraping:
            return generate_latest(self.registry)

    def close(self) -> None:
        """Flush what is queued. A dead collector delays the exit by a few seconds at most."""
        providers = [provider for provider in (self._spans, self.meters) if provider is not None]
        threads = [threading.Thread(target=provider.shutdown, daemon=True) for provider in providers]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(_FLUSH_S)


def _resource() -> Resource:
    found = Resource.create({"service.version": version("genie-mesh")})
    unnamed = str(found.attributes["service.name"]).startswith("unknown_service")
    return found.merge(Resource({"service.name": "genie-mesh"})) if unnamed else found


def _disabled() -> bool:
    return os.environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true"


def _otlp_setting(kind: _Kind, name: str) -> str:
    return os.environ.get(f"OTEL_EXPORTER_OTLP_{kind}_{name}") or os.environ.get(f"OTEL_EXPORTER_OTLP_{name}", "")


def _exporters(kind: _Kind) -> list[Any]:
    variable = f"OTEL_{kind}_EXPORTER"
    chosen = os.environ.get(variable) or ("otlp" if _otlp_setting(kind, "ENDPOINT") else "none")
    names = {name.strip().lower() for name in chosen.split(",")} - {"none", "prometheus"}
    if unknown := names - {"otlp", "console"}:
        raise InvalidInput(f"{variable}: expected otlp, console or none, got {', '.join(sorted(unknown))}.")
    console = ConsoleSpanExporter if kind == "TRACES" else ConsoleMetricExporter
    return [] if _disabled() else [_otlp(kind) if name == "otlp" else console() for name in sorted(names)]


def _otlp(kind: _Kind) -> Any:
    on_grpc_port = _otlp_setting(kind, "ENDPOINT").rstrip("/").endswith(":4317")
    protocol = _otlp_setting(kind, "PROTOCOL") or ("grpc" if on_grpc_port else "http/protobuf")
    if protocol not in ("grpc", "http/protobuf"):
        raise InvalidInput(f"OTEL_EXPORTER_OTLP_PROTOCOL: expected grpc or http/protobuf, got {protocol}.")
    # The exporter is imported by name, so that only the transport in use is loaded.
    package = f"opentelemetry.exporter.otlp.proto.{protocol.partition('/')[0]}"
    if kind == "TRACES":
        return import_module(f"{package}.trace_exporter").OTLPSpanExporter()
    return import_module(f"{package}.metric_exporter").OTLPMetricExporter()
