"""Where the forward port's requests come in. Each names the host that it is really for."""

import functools
from collections.abc import Mapping

from coalescer.config.addresses import BaseUrl
from coalescer.errors import Problem
from coalescer.forward.handler import ForwardHandler
from coalescer.forward.listener import InnerConnection
from coalescer.forward.origins import OriginTable, parse_connect, split_url
from coalescer.forward.other_hosts import OtherHosts
from coalescer.messages import Request
from coalescer.proxy.router import refuse
from coalescer.proxy.service import Service
from coalescer.transport.ca.authority import Authority
from coalescer.transport.downstream.exchange import Exchange
from coalescer.wire.uris import split_uri


class ForwardRouter:
    def __init__(
        self,
        origins: OriginTable,
        services: Mapping[str, Service],
        unrouted: Service,
        authority: Authority,
        other_hosts: OtherHosts,
    ) -> None:
        self._origins = origins
        self._services = services
        self._authority = authority
        self._other_hosts = other_hosts
        self._unrouted = unrouted

    def handle(self, exchange: Exchange) -> None:
        connection = exchange.connection
        try:
            if exchange.fault:
                raise exchange.fault
            if exchange.method == "CONNECT":
                self._connect(exchange)
                return
            if isinstance(connection, InnerConnection):
                # Not by `Host`: some clients put the proxy's address there.
                origin, (_, path) = connection.origin, split_uri(exchange.uri, "")
            else:
                origin, path = split_url(exchange.uri)
        except Problem as problem:
            refuse(exchange, problem, self._unrouted)
            return
        request = Request(exchange.method, path, (), b"", (exchange.layout, exchange.values))
        target = self._origins.route(origin, request)
        if target is None:
            self._other_hosts.serve(exchange, origin, request)
            return
        service = self._services[target.name]
        if connection.belongings:
            # An NTLM sign-in holds for the whole host, whichever of its targets it went through.
            peers = (self._services[peer.name] for peer in self._origins.targets_at(origin))
            service = next((peer for peer in peers if peer in connection.belongings), service)
        ForwardHandler(service=service, exchange=exchange, request=request, links=None).start()

    def _connect(self, exchange: Exchange) -> None:
        connection = exchange.connection
        if isinstance(connection, InnerConnection):
            raise Problem("bad_request", "A CONNECT cannot be sent inside another.")
        if exchange.has_body or connection.transport.get_write_buffer_size():
            raise Problem("bad_request", "A CONNECT can neither have a body nor be pipelined.")
        called = parse_connect(exchange.uri)
        origin = self._origins.origin_at(called.address)
        if origin is None:
            self._other_hosts.serve(exchange, called, Request("CONNECT", ""))
            return
        tls = self._authority.contexts[origin.host] if origin.scheme == "https" else None
        on_distrust = functools.partial(self._explain_distrust, origin)
        try:
            self._other_hosts.listener.serve_inside(exchange, origin, tls, on_distrust)
        except OSError:
            detail = "The process is out of file descriptors."
            raise Problem("too_many_connections", detail) from None

    def _explain_distrust(self, origin: BaseUrl) -> None:
        authority = self._authority
        if self._other_hosts.forward.is_only_way_in:  # under `run`, whose files do not last
            advice = (
                "`coalescer run` has set SSL_CERT_FILE, REQUESTS_CA_BUNDLE, CURL_CA_BUNDLE and "
                "NODE_EXTRA_CA_CERTS, but this client seems to have roots of its own. Have it load "
                "the file that SSL_CERT_FILE names."
            )
        else:
            advice = (
                "In its environment, set SSL_CERT_FILE, REQUESTS_CA_BUNDLE or CURL_CA_BUNDLE to "
                f"{authority.bundle_file}; for Node, set NODE_EXTRA_CA_CERTS to "
                f"{authority.certificate_file}. A client with a trust store of its own needs that "
                "last file added to it."
            )
            if authority.was_reissued:
                advice += " The targets' hosts have changed, so restart an app that has these."
        self._services[self._origins.targets_at(origin)[0].name].context.notices.say(
            "authority_not_trusted",
            f"A client broke off its TLS handshake for {origin.host}, most likely because it does "
            f"not trust the proxy's authority. {advice}",
        )
