"""The forward port's way to a host that is no target's: a tunnel, or one request passed on."""

import contextlib
import functools
import ssl
from collections import Counter
from typing import NamedTuple

from coalescer.batching.caller import Handling
from coalescer.config.addresses import Address, BaseUrl
from coalescer.config.settings import Forward, Target
from coalescer.errors import Problem
from coalescer.forward import dialing
from coalescer.forward.listener import ForwardListener
from coalescer.forward.passage import Passage
from coalescer.forward.tunnel_rules import TunnelRules, unlisted
from coalescer.messages import Request
from coalescer.proxy.planner import signs_in_connection
from coalescer.proxy.relay import relay
from coalescer.telemetry.logs import warn_sparingly
from coalescer.telemetry.metrics import UNROUTED, Metrics
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.upstream.client import Upstream

_MOST_REMEMBERED_HOSTS = 32
_REFUSALS = ("tunnel_refused", "too_many_tunnels")


class OtherHosts:
    def __init__(
        self, forward: Forward, rules: TunnelRules, listener: ForwardListener, metrics: Metrics
    ) -> None:
        self.forward = forward
        self.rules = rules
        self.listener = listener
        self.metrics = metrics
        self.asked_for: Counter[Address] = Counter()

    @functools.cached_property
    def trust(self) -> ssl.SSLContext:
        """For the clients that send a whole https URL in place of a CONNECT."""
        return ssl.create_default_context(cafile=self.forward.ca_file)

    def tunnel(self, connect: Exchange, origin: BaseUrl) -> None:
        # What the client sends meanwhile must wait in the socket, which the tunnel takes over.
        connect.connection.transport.pause_reading()
        _Connect(connect, origin, self).start()

    def pass_on(self, exchange: Exchange, origin: BaseUrl, request: Request) -> None:
        _Request(exchange, origin, self, request).start()


class _Crossing(Passage):
    """Either kind counts as a tunnel, from its admission to its end."""

    def __init__(self, exchange: Exchange, origin: BaseUrl, hosts: OtherHosts) -> None:
        super().__init__(exchange)
        self._origin = origin
        self._hosts = hosts
        self._proxy = hosts.forward.proxy_for(origin)
        self._is_counted = False

    def _admit(self) -> None:
        hosts, address = self._hosts, self._origin.address
        if address in hosts.asked_for or len(hosts.asked_for) < _MOST_REMEMBERED_HOSTS:
            hosts.asked_for[address] += 1
        hosts.rules.check_name(self._origin)
        most = hosts.forward.max_tunnels
        if hosts.metrics.open_tunnels >= most:
            raise Problem("too_many_tunnels", f"{most} are open (`forward.max_tunnels`).")
        hosts.metrics.open_tunnels += 1
        self._is_counted = True

    def _failed(self, problem: Problem) -> str:
        metrics, result = self._hosts.metrics, "refused" if problem.name in _REFUSALS else "failed"
        metrics.of(UNROUTED).errors[problem.name] += 1
        if not self._exchange.status:
            metrics.tunnels[result] += 1
        # Clients show their users a CONNECT's status at most, so the log has to say why.
        to = str(self._origin.address)
        warn_sparingly(f"tunnel_{result}", UNROUTED, problem.name, to=to, detail=problem.detail)
        return Handling.rejected(problem).line

    def _ended(self) -> None:
        self._hosts.metrics.open_tunnels -= self._is_counted


class _Connect(_Crossing):
    async def _work(self) -> None:
        hosts, origin = self._hosts, self._origin
        self._admit()
        if self._proxy:
            await hosts.rules.look_ahead(origin)
        far, early = await dialing.dial(origin.address, self._proxy, hosts.rules.check_addresses)
        if not hosts.listener.permits(origin):  # a reload came meanwhile
            far.close()
            raise unlisted(origin)
        idle_timeout = hosts.forward.tunnel_idle_timeout
        try:
            tunnel = hosts.listener.tunnel(self._exchange, origin, far, early, idle_timeout)
        except OSError:
            far.close()
            raise Problem("too_many_tunnels", "The process is out of file descriptors.") from None
        hosts.metrics.tunnels["opened"] += 1
        self._has_ended = True  # the connection is the tunnel's now
        tunnel.add_done_callback(lambda _: self._ended())


class _Held(NamedTuple):
    """A caller's own pool, for the host that it called last. It closes with the connection."""

    route: tuple[BaseUrl, str | None]
    is_signed_in: bool
    upstream: Upstream

    def close(self) -> None:
        self.upstream.close()


class _Request(_Crossing):
    def __init__(
        self, exchange: Exchange, origin: BaseUrl, hosts: OtherHosts, request: Request
    ) -> None:
        super().__init__(exchange, origin, hosts)
        self._request = request

    async def _work(self) -> None:
        hosts, request = self._hosts, self._request
        self._admit()
        # The pool's resolver sees neither an IP address nor a name for an outbound proxy.
        await hosts.rules.look_ahead(self._origin)
        stream = await self._send(self._upstream(), request, hosts.forward.tunnel_idle_timeout)
        hosts.metrics.tunnels["opened"] += 1
        with contextlib.closing(stream):
            await relay(self._exchange, "", request, stream, None)

    def _upstream(self) -> Upstream:
        connection, route = self._exchange.connection, (self._origin, self._proxy)
        held, signs_in = connection.belongings.get(_Held), signs_in_connection(self._request)
        if isinstance(held, _Held):
            if held.route == route and (held.is_signed_in or not signs_in):
                return held.upstream
            held.close()
        timeout = self._hosts.forward.tunnel_idle_timeout
        host = Target(UNROUTED, "", self._origin, None, timeout=timeout, proxy=self._proxy)
        idle_timeout = connection.limits.keepalive_timeout if signs_in else host.idle_timeout
        trust = self._hosts.trust if self._origin.scheme == "https" else None
        vet = self._hosts.rules.check_addresses
        resolver = None if self._proxy else dialing.VettingResolver(vet)
        upstream = Upstream(host, trust, idle_timeout, resolver, is_shared=not signs_in)
        connection.belongings[_Held] = _Held(route, signs_in, upstream)
        return upstream
