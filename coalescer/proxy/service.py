"""What the requests of one target share."""

import dataclasses
import ssl
from collections.abc import Sequence

from coalescer.batching.context import Context
from coalescer.batching.dispatcher import Dispatcher
from coalescer.batching.events import EventListener, Events
from coalescer.config.addresses import BaseUrl
from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.passthrough import Passthrough
from coalescer.proxy.links.rewriting import LinksByHost
from coalescer.proxy.planner import Planner
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.telemetry.metrics import UNROUTED
from coalescer.telemetry.notices import Notices
from coalescer.transport.downstream.exchange import CallerConnection
from coalescer.transport.memory import ReplyMemory
from coalescer.transport.upstream.client import Upstream

_NOWHERE = BaseUrl.parse("http://unrouted.invalid")


class Service:
    """`configure` it before its first request."""

    def __init__(
        self,
        target: Target,
        dialect: Dialect,
        limits: UpstreamLimits,
        notices: Notices,
        memory: ReplyMemory,
    ) -> None:
        self.active = 0  # requests
        self.buffered = 0  # bytes of their bodies
        self.dialect = dialect
        self.context = Context(target, EventListener(), dialect, notices, memory)
        self._upstream = Upstream(target, None, target.idle_timeout)
        self.dispatcher = Dispatcher(
            self.context, self._upstream, limits, lambda request: self.planner.lane_by_head(request)
        )

    @classmethod
    def passthrough(
        cls,
        listeners: Sequence[EventListener],
        memory: ReplyMemory,
        timeout: float | None = None,
    ) -> "Service":
        """For requests that have no target. It batches nothing, and has no upstream of its own."""
        target = Target(UNROUTED, "", _NOWHERE, None)
        if timeout:
            target = dataclasses.replace(target, timeout=timeout, is_timeout_given=True)
        dialect = Passthrough("", "", None)
        service = cls(target, dialect, UpstreamLimits(), Notices(UNROUTED), memory)
        service.configure(target, None, listeners)
        return service

    @property
    def is_busy(self) -> bool:
        return bool(self.active or self.dispatcher.calls)

    def configure(
        self, target: Target, trust: ssl.SSLContext | None, listeners: Sequence[EventListener]
    ) -> None:
        """The target may differ from the last in all but its dialect, options and upstream."""
        self.target = self.context.target = target
        self.only_observes = target.window.mode == "observe"
        self.planner: Planner = Planner(target, self.dialect)
        self.links = LinksByHost(target, self.dialect)
        self.context.events = Events(listeners)
        self._trust = trust
        self._upstream.configure(target, trust, target.idle_timeout)
        self.dispatcher.queue.reconfigure()

    def own_upstream(self, connection: CallerConnection) -> Upstream:
        """A pool that only this caller's connection uses, and that closes with it."""
        own = connection.belongings.get(self)
        if not isinstance(own, Upstream):
            idle_timeout = connection.limits.keepalive_timeout
            own = Upstream(self.target, self._trust, idle_timeout, is_shared=False)
            connection.belongings[self] = own
        return own

    async def close(self) -> None:
        await self.dispatcher.close()
        self._upstream.close()
