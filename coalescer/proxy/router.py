"""Where a port's requests come in: each is routed to its target's service, or refused."""

from collections.abc import Mapping

from coalescer.config.addresses import Address
from coalescer.config.routes import RouteTable
from coalescer.errors import Problem
from coalescer.messages import Request
from coalescer.proxy.handler import Handler
from coalescer.proxy.service import Service
from coalescer.transport.downstream.exchange import Exchange
from coalescer.wire.uris import split_uri


class Router:
    def __init__(
        self, routes: RouteTable, services: Mapping[str, Service], unrouted: Service
    ) -> None:
        self._routes = routes
        self._services = services
        self._unrouted = unrouted

    def handle(self, exchange: Exchange) -> None:
        connection = exchange.connection
        try:
            if exchange.fault:
                raise exchange.fault
            if exchange.method == "CONNECT":
                detail = "This port opens no tunnels; HTTPS_PROXY must name `forward.listen`."
                raise Problem("bad_request", detail)
            authority, uri = exchange.host, exchange.uri
            if uri[0] != "/":
                authority, uri = split_uri(uri, authority)
            target, uri = self._routes.route(authority, uri)
        except Problem as problem:
            refuse(exchange, problem, self._unrouted)
            return
        service = self._services[target.name]
        authority = authority or str(Address(*connection.transport.get_extra_info("sockname")[:2]))
        links = service.links.get(connection.scheme, authority, connection.port.is_loopback)
        request = Request(exchange.method, uri, (), b"", (exchange.layout, exchange.values))
        Handler(request=request, service=service, exchange=exchange, links=links).start()


def refuse(exchange: Exchange, problem: Problem, service: Service) -> None:
    Handler(request=Request(exchange.method, ""), service=service, exchange=exchange).start(problem)
