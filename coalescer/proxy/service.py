"""What the requests of one target share."""

import contextlib
import ssl

from coalescer.batching.dispatcher import Dispatcher
from coalescer.batching.observer import Observer
from coalescer.config.settings import Target
from coalescer.proxy.diagnosis import Diagnosis
from coalescer.proxy.links.rewriting import LinksByHost
from coalescer.proxy.planner import Planner
from coalescer.proxy.verify.verifier import Verifier
from coalescer.telemetry.metrics import Gauges, TargetMetrics
from coalescer.transport.downstream.connection import Connection
from coalescer.transport.memory import ReplyMemory
from coalescer.transport.upstream.client import Upstream


class Service:
    def __init__(
        self,
        target: Target,
        trust: ssl.SSLContext | None,
        metrics: TargetMetrics,
        memory: ReplyMemory,
    ) -> None:
        self.metrics = metrics
        self.active = 0  # requests
        self.buffered = 0  # bytes of their bodies
        self.logs_requests = False
        self.dialect = target.make_dialect()
        self.upstream = Upstream(target, trust, target.idle_timeout)
        self.dispatcher = Dispatcher(target, self.dialect, self.upstream, metrics, memory)
        self.verifier = Verifier(self.dispatcher)
        self._adopt(target, trust)
        metrics.gauge_sources.append(self._gauges)

    @property
    def is_busy(self) -> bool:
        return bool(self.active or self.dispatcher.flights or self.verifier.workers)

    def can_become(self, target: Target) -> bool:
        """Whether requests queued under the present settings may be sent under these."""
        names = ("dialect", "upstream", "options", "idle_timeout")
        return all(getattr(target, name) == getattr(self.target, name) for name in names)

    def retune(self, target: Target, trust: ssl.SSLContext | None) -> None:
        self._adopt(target, trust)
        self.upstream.retune(target, trust)
        self.dispatcher.retune(target)

    def succeed(self, old: "Service") -> None:
        """The same server remembers the calls that were made under the old settings."""
        if old.target.upstream.origin == self.target.upstream.origin:
            self.dispatcher.scheduler.inherit(old.dispatcher.scheduler)

    def own_upstream(self, connection: Connection) -> Upstream:
        """A pool that only this caller's connection uses, and that closes with it."""
        own = connection.belongings.get(self)
        if not isinstance(own, Upstream):
            idle_timeout = connection.limits.keepalive_timeout
            own = Upstream(self.target, self._trust, idle_timeout, is_shared=False)
            connection.belongings[self] = own
        return own

    def drain(self) -> None:
        self.dispatcher.drain()
        if self.observer:
            self.observer.drain()

    async def close(self) -> None:
        self.verifier.close()
        if self.observer:
            self.observer.close()
        await self.dispatcher.close()
        self.upstream.close()
        with contextlib.suppress(ValueError):  # a drain may overtake a reload's clean-up
            self.metrics.gauge_sources.remove(self._gauges)

    def _adopt(self, target: Target, trust: ssl.SSLContext | None) -> None:
        self.target = target
        self.planner = Planner(target, self.dialect)
        self.links = LinksByHost(target, self.dialect)
        self.diagnosis = Diagnosis(target, self.dialect, self.metrics)
        observes = target.window.mode == "observe"
        self.observer = Observer(target, self.dialect, self.metrics) if observes else None
        self._trust = trust

    def _gauges(self) -> Gauges:
        return self.dispatcher.gauges(self.buffered)
