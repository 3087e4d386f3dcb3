"""The targets at work, and the one rule for what outlives a reload.

    state                                          lasts while these stay the same
    counters and histograms                        the target's name
    slots, pauses and the learned pace             that, and the upstream's origin
    the rate limit's counts                        that, and the limit's scope, unit and store
    the queue, estimators and circuit breaker      that, and the upstream, dialect and its options
    the spans of requests in hand                  that, and whether tracing is on
    the planner, links, listeners and notices      the whole config: they are made anew each time

Gauges and the circuit breaker's notices are not state. They are read from the rows above each time.
"""

import ssl
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from coalescer.app.tracing import Tracing
from coalescer.batching.events import EventListener
from coalescer.config.lint.reads import possible_reads
from coalescer.config.settings import Config, Target
from coalescer.proxy.reporting.diagnosis import Diagnosis, NoRouteNotice
from coalescer.proxy.reporting.hints import LatencyTargetHint, ReadHints, SplitHints
from coalescer.proxy.reporting.logs import AccessLog, FailureLog
from coalescer.proxy.reporting.metrics import EndpointListener, MetricsListener
from coalescer.proxy.reporting.observer import Observer
from coalescer.proxy.service import Service
from coalescer.proxy.verify.verifier import Verifier
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.telemetry.metrics import UNROUTED, Gauges, Metrics, TargetMetrics
from coalescer.transport.memory import ReplyMemory

if TYPE_CHECKING:
    from coalescer.app.fleet import Fleet

_OF_A_QUEUE = ("dialect", "upstream", "options", "rate_limit_scope", "rate_limit_unit", "store")


class RunningTarget:
    """A service, with the listeners that have work of their own to finish."""

    def __init__(
        self, target: Target, limits: UpstreamLimits, metrics: TargetMetrics, memory: ReplyMemory
    ) -> None:
        self.limits = limits
        self.service = Service(target, target.make_dialect(), limits, metrics.notices, memory)
        self.queue = self.service.dispatcher.queue
        self.verifier = Verifier(self.service, metrics)
        self._metrics = metrics
        self._observer: Observer | None = None
        self._tracers: list[EventListener] = []

    @property
    def is_busy(self) -> bool:
        """A verification's call keeps its slot through a reload, but does not delay a stop."""
        is_ending = self.queue.scheduler.conditions.is_winding_down
        return self.service.is_busy or (bool(self.verifier.workers) and not is_ending)

    def can_become(self, target: Target) -> bool:
        """Whether requests that were queued under the present settings may be sent under these."""
        present = self.service.target
        return all(getattr(target, name) == getattr(present, name) for name in _OF_A_QUEUE)

    def configure(
        self, target: Target, trust: ssl.SSLContext | None, logs_requests: bool, tracing: Tracing
    ) -> None:
        service, metrics = self.service, self._metrics
        self._tracers = tracing.listeners(target, self._tracers)
        listeners: list[EventListener] = [
            MetricsListener(metrics, target.window.max_requests),
            FailureLog(target.name),
            Diagnosis(target, service.dialect, metrics),
            SplitHints(service.dialect, metrics.notices),
            *self._tracers,
        ]
        if service.dialect.labels:
            listeners.append(EndpointListener(metrics, service.dialect.labels))
        if logs_requests:
            listeners.append(AccessLog(target.name))
        if hints := possible_reads(target):
            listeners.append(ReadHints(hints, metrics.notices))
        if target.window.target_latency:
            listeners.append(LatencyTargetHint(self.queue.scheduler.conditions, metrics.notices))
        if target.verify_reads:
            listeners.append(self.verifier)
        else:
            self.verifier.forget_writes()
        if self._observer:
            self._observer.close()
        self._observer = None
        if target.window.mode == "observe":
            self._observer = Observer(target, service.dialect, metrics)
            listeners.append(self._observer)
        service.configure(target, trust, listeners)

    def drain(self) -> None:
        self.queue.drain()
        if self._observer:
            self._observer.drain()

    async def close(self) -> None:
        self.verifier.close()
        if self._observer:
            self._observer.close()
        await self.service.close()


class Targets:
    def __init__(self, metrics: Metrics, memory: ReplyMemory, tracing: Tracing) -> None:
        self.current: dict[str, RunningTarget] = {}
        self.retiring: set[RunningTarget] = set()  # they finish their work under old settings
        self.unrouted = Service.passthrough([], memory)
        self._fleets: list[Fleet] = []
        self._tracing = tracing
        self._metrics = metrics
        self._memory = memory
        metrics.gauges_of = self._gauges_of

    def __iter__(self) -> Iterator[RunningTarget]:
        return iter([*self.current.values(), *self.retiring])

    def apply(
        self, config: Config, trust: Mapping[str, ssl.SSLContext | None]
    ) -> list[RunningTarget]:
        """Returns those that have just begun to retire."""
        for metrics in self._metrics.targets.values():
            metrics.notices.clear()
        self._configure_unrouted()
        previous, self.current = self.current, {}
        for name, target in config.targets.items():
            running = previous.get(name)
            if not (running and running.can_become(target)):
                is_same_server = (
                    running and running.service.target.upstream.origin == target.upstream.origin
                )
                limits = running.limits if running and is_same_server else UpstreamLimits()
                self._join_fleet(target, limits)
                running = RunningTarget(target, limits, self._metrics.of(name), self._memory)
            running.configure(target, trust[name], config.log.requests, self._tracing)
            running.limits.notify()
            self.current[name] = running
        replaced = [old for name, old in previous.items() if self.current.get(name) is not old]
        self.retiring.update(replaced)
        return replaced

    def services(self) -> dict[str, Service]:
        return {name: running.service for name, running in self.current.items()}

    async def leave_fleets(self, *, only_unused: bool = False) -> None:
        used = [running.limits.store for running in self if only_unused]
        for fleet in [fleet for fleet in self._fleets if fleet not in used]:
            await fleet.close()
        self._fleets = [fleet for fleet in self._fleets if not fleet.is_closed]

    def _join_fleet(self, target: Target, limits: UpstreamLimits) -> None:
        if target.store is None:
            limits.store = None
        elif not any(fleet is limits.store and fleet.url == target.store for fleet in self._fleets):
            from coalescer.app.fleet import Fleet  # Redis is optional, and slow to import

            limits.store = fleet = Fleet(target.store, target, limits)
            self._fleets.append(fleet)

    def _configure_unrouted(self) -> None:
        target, metrics = self.unrouted.target, self._metrics.of(UNROUTED)
        listeners = [MetricsListener(metrics), FailureLog(UNROUTED), NoRouteNotice(metrics.notices)]
        self.unrouted.configure(target, None, listeners + self._tracing.listeners(target, []))

    def _gauges_of(self, name: str) -> Gauges:
        """Work in hand adds up over old and new settings. The rest is read from the new alone."""
        services = [running.service for running in self if running.service.target.name == name]
        queues = [service.dispatcher.queue for service in services]
        in_hand = Gauges(
            queued_requests=sum(queue.requests for queue in queues),
            queued_bytes=sum(queue.bytes for queue in queues),
            buffered_bytes=sum(service.buffered for service in services),
            in_flight=sum(queue.scheduler.in_flight for queue in queues),
            lanes=sum(len(queue.scheduler.lanes) for queue in queues),
        )
        if (running := self.current.get(name)) is None:
            return in_hand
        dispatcher, now = running.service.dispatcher, time.monotonic()
        store = running.limits.store
        return in_hand._replace(
            batching_suspended=dispatcher.learner.breaker.open_count(now),
            rate_limit_used_ratio=running.limits.rate_limiters.busiest_share(now),
            rate_limit_store_down=int(bool(store and not store.is_up)),
            learned_pace_calls_per_second=running.limits.paces.slowest(now),
            slow_shapes=dispatcher.queue.scheduler.shapes.slow_count,
        )
