"""The numbers behind the status page. Their form is private to that page."""

import time
from collections.abc import Iterable, Mapping

from coalescer import __version__
from coalescer.proxy.reporting.diagnosis import CIRCUMSTANCES
from coalescer.proxy.service import Service
from coalescer.scheduler.labels import Hold
from coalescer.scheduler.policy import Policy
from coalescer.scheduler.wait_rules import RULES
from coalescer.telemetry.metrics import UNROUTED, Histogram, Metrics, Mode, TargetMetrics


def snapshot(metrics: Metrics, services: Mapping[str, Service], ready: bool) -> dict[str, object]:
    return {
        "version": __version__,
        "ready": ready,
        "config_ok": metrics.last_reload_succeeded,
        "notices": list(metrics.of(UNROUTED).notices.standing.values()),
        "tunnels": {
            "open": metrics.open_tunnels(),
            "results": metrics.tunnels,
            "bytes": metrics.tunnel_bytes,
        },
        "targets": [
            _target(service, metrics.of(name)) | metrics.gauges_of(name)._asdict()
            for name, service in services.items()
        ],
    }


def _target(service: Service, metrics: TargetMetrics) -> dict[str, object]:
    served = [h for mode, h in metrics.request_duration.items() if mode is not Mode.REJECTED]
    suspensions = service.dispatcher.learner.breaker.notices(time.monotonic())
    store = service.dispatcher.queue.scheduler.conditions.limits.store
    outages = [store.trouble] if store and store.trouble else []
    return {
        "name": service.target.name,
        "only_observes": service.only_observes,
        "dialect": service.target.dialect,
        "requests": {mode.value: sum(codes.values()) for mode, codes in metrics.requests.items()},
        "upstream_calls": sum(sum(h.counts) for h in metrics.upstream_duration.values()),
        "endpoints": [_endpoint(label, metrics) for label in service.dialect.labels],
        "fill": _summed([metrics.batch_fill]),
        "latency": _summed(served),
        "window_wait": _summed([metrics.window_wait]),
        "direct": {str(reason): count for reason, count in metrics.direct.items() if count},
        "holds": {str(reason): count for reason, count in metrics.holds.items() if count},
        "hold_causes": _hold_causes(service.dispatcher.queue.scheduler.policy),
        "notices": [*metrics.notices.standing.values(), *suspensions, *outages],
        "observed_calls": metrics.observed_calls,
        "verified": metrics.verified,
        "direct_causes": _direct_causes(metrics),
        "errors": {reason: count for reason, count in metrics.errors.items() if count},
    }


def _endpoint(label: str, metrics: TargetMetrics) -> dict[str, object]:
    endpoint = metrics.endpoint(label)
    return {
        "name": label,
        "requests": {str(mode): count for mode, count in endpoint.requests.items()},
        "upstream_calls": sum(endpoint.calls.values()),
        "observed_calls": endpoint.observed_calls,
        "batches": sum(endpoint.batch_size.counts),
        "parts": endpoint.batch_size.total,
    }


def _hold_causes(policy: Policy) -> dict[str, str]:
    rules = (rule for rule in RULES if isinstance(rule.label, Hold) and rule.is_on(policy))
    return {rule.label.value: f"A request waits {rule.explain(policy)}." for rule in rules}


def _direct_causes(metrics: TargetMetrics) -> list[dict[str, object]]:
    """The commonest first."""
    counts = metrics.direct_causes | {each: metrics.direct[each.reason] for each in CIRCUMSTANCES}
    return [
        {"reason": str(reason), "why": why, "setting": setting, "count": count}
        for (reason, why, setting), count in sorted(counts.items(), key=lambda item: -item[1])
        if count
    ]


def _summed(histograms: Iterable[Histogram]) -> dict[str, object]:
    """Upper bounds, and the count in each bucket; the last count is for values above them all."""
    first, *_ = histograms = list(histograms)
    counts = [sum(column) for column in zip(*(h.counts for h in histograms), strict=True)]
    return {"bounds": first.bounds, "counts": counts}
