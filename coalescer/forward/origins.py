"""Which target a request to the forward port is for. Serving and `explain` both ask here."""

import re
from collections.abc import Collection

from coalescer.config.addresses import Address, BaseUrl, canonical_host
from coalescer.config.settings import Target
from coalescer.dialects.parts import Direct
from coalescer.errors import Problem
from coalescer.messages import Request
from coalescer.transport.downstream.parser import MALFORMED_CONNECT
from coalescer.wire.uris import ABSOLUTE_FORM, is_under

_AUTHORITY_FORM = re.compile(r"[^/]+:[0-9]{1,5}")
_LONGEST_NAME = 254  # in DNS, with a final dot


def split_url(uri: str) -> tuple[BaseUrl, str]:
    """The origin, and the path with its query, of a request that was sent to a forward proxy."""
    absolute = ABSOLUTE_FORM.fullmatch(uri)
    scheme = uri.partition(":")[0].lower().replace("ws", "http")  # aiohttp sends a ws:// URL
    origin = absolute and _parse_origin(scheme, absolute[1])
    if not (absolute and origin):
        raise Problem(
            "bad_request",
            "This is the forward port, which takes a CONNECT or a whole http(s) URL. Name it in "
            "HTTPS_PROXY, and keep the service's own URL as the base URL.",
        )
    return origin, "/" + absolute[2]


def parse_connect(uri: str) -> BaseUrl:
    """A CONNECT names no scheme. The guess serves only to choose an outbound proxy."""
    scheme = "http" if uri.endswith(":80") else "https"
    origin = _parse_origin(scheme, uri) if _AUTHORITY_FORM.fullmatch(uri) else None
    if origin is None:
        raise Problem("bad_request", MALFORMED_CONNECT)
    return origin


def _parse_origin(scheme: str, authority: str) -> BaseUrl | None:
    try:
        origin = BaseUrl.parse(f"{scheme}://{authority}")
        origin.host.encode("idna")  # refuses an empty or overlong label
    except ValueError:
        return None
    if re.search(r":0+$", authority) or len(origin.host) > _LONGEST_NAME:
        return None
    if f".{origin.host}".endswith(".localhost."):  # with the dot, a name server would be asked
        return origin._replace(host=origin.host[:-1])
    return origin


class OriginTable:
    """The targets of the forward port, by the origin that a client calls."""

    def __init__(self, targets: Collection[Target]) -> None:
        ranked = [
            (rank, origin, target)
            for target in targets
            for rank, origin in enumerate(_origins_of(target, targets))
        ]
        # An upstream outranks a `host`, and a longer path a shorter.
        ranked.sort(key=lambda entry: (entry[0] > 0, -len(entry[2].upstream.path)))
        self._origins: dict[Address, BaseUrl] = {}
        self._targets: dict[BaseUrl, list[Target]] = {}
        for _, origin, target in ranked:
            self._origins.setdefault(origin.address, origin)
            peers = self._targets.setdefault(origin, [])
            # One origin must lead to one server, whatever the path.
            if target not in peers and (not peers or peers[0].origins()[0] == target.origins()[0]):
                peers.append(target)
        self._dialects = {target.name: target.make_dialect() for target in targets}
        self.tls_hosts = sorted({o.host for o in self._origins.values() if o.scheme == "https"})

    def origin_at(self, called: Address) -> BaseUrl | None:
        """What a CONNECT to `called` is for, if that is a target."""
        return self._origins.get(Address(canonical_host(called.host), called.port))

    def targets_at(self, origin: BaseUrl) -> list[Target]:
        return self._targets.get(origin) or self._targets.get(
            origin._replace(host=canonical_host(origin.host)), []
        )

    def route(self, origin: BaseUrl, request: Request) -> Target | None:
        """None for a host that is no target's. Any path on a target's host has a target."""
        targets = self.targets_at(origin)
        if len(targets) < 2:
            return targets[0] if targets else None
        above = [target for target in targets if is_under(request.uri, target.upstream.path)]
        # Targets may share an upstream, and differ in their `service_root` or their endpoints.
        for target in above:
            is_nearest = target.upstream.path == above[0].upstream.path
            if is_nearest and not isinstance(self._dialects[target.name].locate(request), Direct):
                return target
        return (above or targets)[0]


def _origins_of(target: Target, targets: Collection[Target]) -> list[BaseUrl]:
    """Only `prefix` tells apart the servers behind one `host`, and this port does not read it."""
    own, *aliases = target.origins()
    peers = (other.origins() for other in targets)
    is_shared = any(server != own and set(aliases) & set(others) for server, *others in peers)
    return [own] if is_shared else [own, *aliases]
