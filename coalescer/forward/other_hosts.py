"""The forward port's way to a host that is no target's: a tunnel, or one request passed on."""

import functools
import socket
import ssl
from collections import Counter
from typing import NamedTuple

from coalescer.batching.call import Call
from coalescer.batching.caller import Attempt, Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.batching.handling import Handling
from coalescer.config.addresses import Address, BaseUrl
from coalescer.config.settings import Forward, Target
from coalescer.errors import Problem
from coalescer.forward import dialing
from coalescer.forward.handler import ForwardHandler
from coalescer.forward.listener import ForwardListener
from coalescer.forward.tunnel_rules import TunnelRules, unlisted
from coalescer.messages import Request, Response
from coalescer.proxy.planner import signs_in_connection
from coalescer.proxy.service import Service
from coalescer.scheduler.permit import Permit
from coalescer.telemetry.logs import warn_sparingly
from coalescer.telemetry.metrics import UNROUTED, Metrics, Mode
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.splice import Splice
from coalescer.transport.upstream.client import Upstream

_MOST_REMEMBERED_HOSTS = 32
_REFUSALS = ("tunnel_refused", "too_many_tunnels")
_TUNNELLED = Handling.of(Mode.DIRECT, "tunnel")


class OtherHosts(EventListener):
    """Either kind counts as a tunnel, from its admission to its end."""

    def __init__(
        self, forward: Forward, rules: TunnelRules, listener: ForwardListener, metrics: Metrics
    ) -> None:
        self.forward = forward
        self.rules = rules
        self.listener = listener
        self.asked_for: Counter[Address] = Counter()
        self._metrics = metrics
        timeout = forward.tunnel_idle_timeout if forward.is_timeout_given else None
        self._service = Service.passthrough([self], listener.memory, timeout)

    @functools.cached_property
    def trust(self) -> ssl.SSLContext:
        """For the clients that send a whole https URL in place of a CONNECT."""
        return ssl.create_default_context(cafile=self.forward.ca_file)

    def serve(self, exchange: Exchange, origin: BaseUrl, request: Request) -> None:
        request.controls = {}  # they ask for things that only a target can do
        kind = _Connect if exchange.method == "CONNECT" else _PassedOn
        handler = kind(
            request=request, service=self._service, exchange=exchange, hosts=self, origin=origin
        )
        try:
            self._admit(origin)
        except Problem as problem:
            handler.start(problem)
        else:
            handler.is_counted = True
            handler.start()

    def open_tunnel(
        self, connect: Exchange, origin: BaseUrl, far: socket.socket, early: bytes
    ) -> None:
        counts = self._metrics.tunnel_bytes
        tunnel = self.listener.tunnel(connect, origin, far, early, self.forward, counts)
        self._metrics.tunnels["opened"] += 1
        self.listener.occupancy.tunnels += 1
        tunnel.add_done_callback(lambda _: self.release())

    def release(self) -> None:
        self.listener.occupancy.tunnels -= 1

    def call_ended(self, call: Call, seconds: float) -> None:
        self._metrics.tunnels["opened"] += bool(call.status)

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        assert isinstance(caller, _ToOtherHost)
        if (problem := ending.problem) is None:
            return
        result = "refused" if problem.name in _REFUSALS else "failed"
        self._metrics.of(UNROUTED).errors[problem.name] += 1
        if not ending.answer:
            self._metrics.tunnels[result] += 1
        # Clients show their users a CONNECT's status at most, so the log has to say why.
        to = str(caller.origin.address)
        warn_sparingly(f"tunnel_{result}", UNROUTED, problem.name, to=to, detail=problem.detail)

    def _admit(self, origin: BaseUrl) -> None:
        if origin.address in self.asked_for or len(self.asked_for) < _MOST_REMEMBERED_HOSTS:
            self.asked_for[origin.address] += 1
        self.rules.check_name(origin)
        occupancy, most = self.listener.occupancy, self.forward.max_tunnels
        if occupancy.tunnels >= most:
            raise Problem("too_many_tunnels", f"{most} are open (`forward.max_tunnels`).")
        occupancy.tunnels += 1


class _ToOtherHost(ForwardHandler, kw_only=True):
    hosts: OtherHosts
    origin: BaseUrl
    is_counted: bool = False

    def _end(
        self, handling: Handling, answer: Response | None, problem: Problem | None = None
    ) -> None:
        if self.is_counted:
            self.is_counted = False
            self.hosts.release()
        super()._end(handling, answer, problem)


class _Connect(_ToOtherHost):
    """It sends no request. Once the far end is dialled, the connection is the tunnel's."""

    def _plan(self) -> None:
        # What the client sends meanwhile must wait in the socket, which the tunnel takes over.
        self.exchange.connection.transport.pause_reading()
        self._spawn(self._open_tunnel)

    def _leaves_unanswered(self, problem: Problem) -> bool:
        return False  # no client takes the answer to a CONNECT for the host's

    async def _open_tunnel(self) -> None:
        hosts, origin = self.hosts, self.origin
        if proxy := hosts.forward.proxy_for(origin):
            await hosts.rules.look_ahead(origin)
        far, early = await dialing.dial(origin.address, proxy, hosts.rules.check_addresses)
        if not hosts.listener.permits(origin):  # a reload came meanwhile
            far.close()
            raise unlisted(origin)
        try:
            hosts.open_tunnel(self.exchange, origin, far, early)
        except OSError:
            far.close()
            raise Problem("too_many_tunnels", "The process is out of file descriptors.") from None
        self._end(_TUNNELLED, None)


class _OwnPool(NamedTuple):
    """A caller's own pool, for the host that it called last. It closes with the connection."""

    route: tuple[BaseUrl, str | None]
    is_signed_in: bool
    upstream: Upstream

    def close(self) -> None:
        self.upstream.close()


class _PassedOn(_ToOtherHost):
    """A direct request like any other, but for its pool, and that its answer is not marked."""

    async def _call_directly(self, attempt: Attempt, permit: Permit) -> None:
        # The pool's resolver sees neither an IP address nor a name for an outbound proxy.
        await self.hosts.rules.look_ahead(self.origin)
        await super()._call_directly(attempt, permit)

    def _switch(self, splice: Splice) -> None:
        hosts, self.is_counted = self.hosts, False
        splice.on_close.append(hosts.release)
        if hosts.forward.is_timeout_given:
            splice.close_if_silent(hosts.forward.tunnel_idle_timeout)
        hosts.listener.keep_to_rules(splice, self.origin)
        super()._switch(splice)

    def _header(self, handling: Handling, problem: Problem | None = None) -> str:
        return Handling.rejected(problem.name).line if problem else ""

    def _own_upstream(self, attempt: Attempt) -> Upstream:
        hosts, origin, connection = self.hosts, self.origin, self.exchange.connection
        proxy, signs_in = hosts.forward.proxy_for(origin), signs_in_connection(self.request)
        pool = connection.belongings.get(_OwnPool)
        if isinstance(pool, _OwnPool):
            if pool.route == (origin, proxy) and (pool.is_signed_in or not signs_in):
                return pool.upstream
            pool.close()
        timeout = hosts.forward.tunnel_idle_timeout
        host = Target(UNROUTED, "", origin, None, timeout=timeout, proxy=proxy)
        idle_timeout = connection.limits.keepalive_timeout if signs_in else host.idle_timeout
        trust = hosts.trust if origin.scheme == "https" else None
        resolver = None if proxy else dialing.VettingResolver(hosts.rules.check_addresses)
        upstream = Upstream(host, trust, idle_timeout, resolver, is_shared=not signs_in)
        connection.belongings[_OwnPool] = _OwnPool((origin, proxy), signs_in, upstream)
        return upstream
