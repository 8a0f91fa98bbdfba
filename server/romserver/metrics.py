"""Prometheus metrics."""

import time
from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from romserver.service import Service


class _Jobs(Collector):
    """Read from the job store at each scrape, so every server reports the same figures."""

    def __init__(self, service: Service) -> None:
        self.service = service

    def collect(self) -> Iterator[Any]:
        store = self.service.store
        waiting = GaugeMetricFamily(
            "romserve_queue_length", "Units of work waiting", labels=["kind"]
        )
        for kind, count in store.waiting().items():
            waiting.add_metric([kind], count)
        workers = GaugeMetricFamily("romserve_workers", "Live worker processes", labels=["pool"])
        for pool in ("cpu", "gpu"):
            workers.add_metric([pool], store.workers(pool))
        ended = CounterMetricFamily(
            "romserve_jobs", "Jobs that have ended", labels=["kind", "status"]
        )
        for labels, count in store.totals().items():
            ended.add_metric(labels, count)
        yield from (waiting, workers, ended)
        yield GaugeMetricFamily(
            "romserve_open_streams", "Streams open on this server", self.service.open_streams
        )
        yield GaugeMetricFamily(
            "romserve_live_flows", "Live flows that this server keeps", self.service.live.count()
        )


def make_registry(service: Service) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Jobs(service))
    ProcessCollector(registry=registry)
    return registry


class Timing:
    """Times each request up to its response's headers, by route."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self.app = app
        self.seconds = Histogram(
            "romserve_request_seconds",
            "Time to the response's headers",
            ["route", "status"],
            registry=registry,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def timed(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "name", None) or "other"
                self.seconds.labels(route, message["status"]).observe(time.perf_counter() - start)
            await send(message)

        await self.app(scope, receive, timed)
