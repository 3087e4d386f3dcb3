"""The metrics. They are kept as plain numbers, which costs a request far less than
prometheus-client's locked objects would, and are handed to it on each scrape.
"""

import enum
import itertools
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import prometheus_client
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from coalescer import __version__
from coalescer.errors import PROBLEM_NAMES
from coalescer.telemetry.notices import Notices

UNROUTED = "_unrouted"  # no target's name can start with an underscore

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 100)
_WAIT_SECONDS = (0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.015, 0.025, 0.05, 0.1, 0.25, 1, 5)
_PARTS = (1, 2, 3, 5, 10, 15, 20, 32, 64, 128, 256, 500, 1000)
_RATIOS = tuple(tenth / 10 for tenth in range(1, 11))
_BYTES = tuple(4**power for power in range(4, 13))


class Mode(enum.StrEnum):
    BATCHED = "batched"
    MERGED = "merged"
    DIRECT = "direct"
    REJECTED = "rejected"


class Gauges(NamedTuple):
    queued_requests: int = 0
    queued_bytes: int = 0
    buffered_bytes: int = 0
    in_flight: int = 0
    lanes: int = 0
    batching_suspended: int = 0
    rate_limit_used_ratio: float = 0
    rate_limit_store_down: int = 0
    learned_pace_calls_per_second: float = 0
    slow_shapes: int = 0


class Reasons(NamedTuple):
    """The values of each counter's `reason` label, from the layers that define them."""

    flushes: Iterable[str]
    holds: Iterable[str]
    direct: Iterable[str]
    resends: Iterable[str]


_GAUGE_HELP = {
    "queued_requests": "Requests waiting in a window, in a group or for a retry.",
    "queued_bytes": "Bytes of waiting requests, as they will be sent.",
    "buffered_bytes": "Bytes of request bodies held, from their reading to their answer.",
    "in_flight": "Upstream slots in use.",
    "lanes": "Lanes with a request waiting or in flight.",
    "batching_suspended": "Batch endpoints and lanes now going direct after a refusal.",
    "rate_limit_used_ratio": "Calls in the last period over the limit, for the busiest credential.",
    "rate_limit_store_down": "1 while the store cannot be used, and the process counts alone.",
    "learned_pace_calls_per_second": "The lowest pace that 429s have led to; 0 if there is none.",
    "slow_shapes": "Kinds of request that are kept apart from faster ones.",
}


class Histogram:
    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value

    def observe_all(self, values: list[float]) -> None:
        counts, bounds = self.counts, self.bounds
        for value in values:
            counts[bisect_left(bounds, value)] += 1
        self.total += sum(values)

    def buckets(self) -> list[tuple[str, int]]:
        edges = [*map(floatToGoString, self.bounds), "+Inf"]
        return list(zip(edges, itertools.accumulate(self.counts), strict=True))


class EndpointMetrics:
    """Of one endpoint or model that the config lists."""

    def __init__(self) -> None:
        self.requests = _zeros(Mode)
        self.calls = _zeros(("batch", "direct"))
        self.batch_size = Histogram(_PARTS)
        self.observed_calls = 0


class TargetMetrics:
    """Known label values start at zero, so that a rate can see their first increase."""

    def __init__(self, name: str, reasons: Reasons) -> None:
        self.notices = Notices(name)
        self.requests: dict[Mode, dict[int, int]] = {mode: defaultdict(int) for mode in Mode}
        for mode, codes in self.requests.items():
            codes[503 if mode is Mode.REJECTED else 200] = 0
        self.request_duration = {mode: Histogram(_SECONDS) for mode in Mode}
        self.upstream_duration = {kind: Histogram(_SECONDS) for kind in ("batch", "direct")}
        self.window_wait = Histogram(_WAIT_SECONDS)
        self.batch_size = Histogram(_PARTS)
        self.batch_fill = Histogram(_RATIOS)
        self.batch_bytes = Histogram(_BYTES)
        self.flushes = _zeros(reasons.flushes)
        self.holds = _zeros(reasons.holds)
        self.direct = _zeros(reasons.direct)
        self.direct_causes: dict[tuple[str, str, str], int] = {}  # by reason, why and setting
        self.resends = _zeros(reasons.resends)
        self.verified = _zeros(("same", "differs", "failed"))
        self.errors = _zeros(PROBLEM_NAMES)
        self.unknown_outcomes = 0
        self.observed_calls = 0
        self.endpoints: dict[str, EndpointMetrics] = {}

    def endpoint(self, label: str) -> EndpointMetrics:
        if label not in self.endpoints:
            self.endpoints[label] = EndpointMetrics()
        return self.endpoints[label]


def _zeros(labels: Iterable[str]) -> dict[str, int]:
    return dict.fromkeys(labels, 0)


class Metrics(Collector):
    def __init__(self, reasons: Reasons) -> None:
        self._reasons = reasons
        self.targets = {UNROUTED: TargetMetrics(UNROUTED, reasons)}
        self.reloads = _zeros(("success", "failure"))
        self.last_reload_succeeded = True
        self.tunnels = _zeros(("opened", "refused", "failed"))
        self.tunnel_bytes = _zeros(("up", "down"))
        self.spans = _zeros(("exported", "failed", "dropped"))
        self.connections: Callable[[], int] = int
        self.open_tunnels: Callable[[], int] = int
        self.reply_bytes: Callable[[], int] = int
        self.gauges_of: Callable[[str], Gauges] = lambda _: Gauges()
        self.registry = prometheus_client.CollectorRegistry()
        self.registry.register(self)
        prometheus_client.ProcessCollector(registry=self.registry)

    def of(self, target: str) -> TargetMetrics:
        if target not in self.targets:
            self.targets[target] = TargetMetrics(target, self._reasons)
        return self.targets[target]

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        yield from self._histograms()
        yield from self._endpoints()
        readings = {name: self.gauges_of(name) for name, _ in self._routed()}
        for field, text in _GAUGE_HELP.items():
            family = GaugeMetricFamily(f"coalescer_{field}", text, labels=["target"])
            for name, gauges in readings.items():
                family.add_metric([name], getattr(gauges, field))
            yield family
        yield from self._process_wide()
        yield from self._tunnels()

    def _routed(self) -> list[tuple[str, TargetMetrics]]:
        return [(name, target) for name, target in self.targets.items() if name != UNROUTED]

    def _counters(self) -> Iterator[Metric]:
        requests = CounterMetricFamily(
            "coalescer_requests", "Requests answered.", labels=["target", "mode", "code"]
        )
        errors = CounterMetricFamily(
            "coalescer_errors",
            "Errors that the proxy answered itself.",
            labels=["target", "reason"],
        )
        for name, target in self.targets.items():
            for mode, codes in target.requests.items():
                for code, count in codes.items():
                    if count or name != UNROUTED:
                        requests.add_metric([name, mode, str(code)], count)
            for reason, count in target.errors.items():
                errors.add_metric([name, reason], count)
        yield from (requests, errors)
        for field, label, text in (
            ("flushes", "reason", "Windows sent, by what ended their wait."),
            ("holds", "reason", "Requests held past their window's own time, by what held them."),
            ("direct", "reason", "Requests that went direct, by reason."),
            ("resends", "reason", "Requests sent a further time, by reason."),
            ("verified", "result", "Batched reads that were compared with a direct call."),
            ("unknown_outcomes", None, "Writes that may or may not have run."),
            ("observed_calls", None, "Upstream calls that batching would have made."),
        ):
            labels = ["target", label] if label else ["target"]
            family = CounterMetricFamily(f"coalescer_{field}", text, labels=labels)
            for name, target in self._routed():
                held = getattr(target, field)
                for value, count in (held if label else {"": held}).items():
                    family.add_metric([name, value] if label else [name], count)
            yield family

    def _histograms(self) -> Iterator[Metric]:
        for metric, field, label, text in (
            ("request_duration_seconds", "request_duration", "mode", "Time to answer a caller."),
            ("upstream_duration_seconds", "upstream_duration", "kind", "Time of an upstream call."),
            ("window_wait_seconds", "window_wait", None, "Time a request waited to be sent."),
            ("batch_size", "batch_size", None, "Parts in a batch."),
            ("batch_fill_ratio", "batch_fill", None, "Parts in a batch over max_requests."),
            ("batch_bytes", "batch_bytes", None, "Size of a batch call's body."),
        ):
            labels = ["target", label] if label else ["target"]
            family = HistogramMetricFamily(f"coalescer_{metric}", text, labels=labels)
            for name, target in self._routed():
                held = getattr(target, field)
                series: Mapping[str, Histogram] = held if label else {"": held}
                for value, histogram in series.items():
                    values = [name, value] if label else [name]
                    family.add_metric(values, histogram.buckets(), histogram.total)
            yield family

    def _endpoints(self) -> Iterator[Metric]:
        # Not `endpoint`, which the Prometheus Operator sets on every series.
        labels = ["target", "name"]
        requests, calls, observed = (
            CounterMetricFamily(f"coalescer_endpoint_{metric}", text, labels=labels + more)
            for metric, more, text in (
                ("requests", ["mode"], "Requests for one configured endpoint or model."),
                ("calls", ["kind"], "Upstream calls for one configured endpoint or model."),
                ("observed_calls", [], "Calls that batching would have made for one of them."),
            )
        )
        sizes = HistogramMetricFamily(
            "coalescer_endpoint_batch_size", "Parts in a batch for one of them.", labels=labels
        )
        for name, target in self._routed():
            for label, endpoint in target.endpoints.items():
                for family, counts in ((requests, endpoint.requests), (calls, endpoint.calls)):
                    for value, count in counts.items():
                        family.add_metric([name, label, value], count)
                observed.add_metric([name, label], endpoint.observed_calls)
                size = endpoint.batch_size
                sizes.add_metric([name, label], size.buckets(), size.total)
        yield from (requests, calls, observed, sizes)

    def _process_wide(self) -> Iterator[Metric]:
        reloads = CounterMetricFamily(
            "coalescer_config_reloads", "Attempts to reload the config.", labels=["result"]
        )
        for result, count in self.reloads.items():
            reloads.add_metric([result], count)
        spans = CounterMetricFamily(
            "coalescer_spans", "Spans of sampled traces, by their fate.", labels=["result"]
        )
        for result, count in self.spans.items():
            spans.add_metric([result], count)
        build = GaugeMetricFamily("coalescer_build_info", "Always 1.", labels=["version"])
        build.add_metric([__version__], 1)
        yield from (reloads, spans, build)
        yield GaugeMetricFamily(
            "coalescer_config_last_reload_successful",
            "0 while the config file is refused and older settings run.",
            int(self.last_reload_succeeded),
        )
        yield GaugeMetricFamily(
            "coalescer_connections", "Callers' connections.", self.connections()
        )
        yield GaugeMetricFamily(
            "coalescer_reply_bytes", "Bytes of replies and answers in memory.", self.reply_bytes()
        )

    def _tunnels(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "coalescer_open_tunnels", "Tunnels that are open.", self.open_tunnels()
        )
        asked = CounterMetricFamily(
            "coalescer_tunnels", "Tunnels asked for, by result.", labels=["result"]
        )
        passed = CounterMetricFamily(
            "coalescer_tunnel_bytes", "Bytes passed through tunnels.", labels=["direction"]
        )
        for family, counts in ((asked, self.tunnels), (passed, self.tunnel_bytes)):
            for value, count in counts.items():
                family.add_metric([value], count)
            yield family
