"""Which target a request to a listener is for. Serving, `explain` and the warnings all ask here."""

from collections.abc import Iterable

from coalescer.config.addresses import Address
from coalescer.config.settings import Config, Target
from coalescer.errors import Problem
from coalescer.wire.uris import is_under, rebase


class RouteTable:
    """The targets of one listener. A host outranks a prefix, and a longer prefix a shorter."""

    def __init__(self, targets: Iterable[Target]) -> None:
        self._targets = sorted(targets, key=lambda t: (not t.host, -len(t.prefix)))
        self._routes = [(t, f"{t.prefix}/", f"{t.upstream.path}/") for t in self._targets]

    def route(self, authority: str, uri: str) -> tuple[Target, str]:
        """The target, and the URI to send to its upstream."""
        for target, old_start, new_start in self._routes:
            if target.host and target.host != authority.partition(":")[0].lower().rstrip("."):
                continue
            if uri.startswith(old_start):
                return target, new_start + uri[len(old_start) :]
            if is_under(uri, target.prefix):
                return target, rebase(uri, target.prefix, target.upstream.path)
        routes = ", ".join(f"{t.host}{t.prefix}/" for t in self._targets) or "none"
        raise Problem("no_route", f"The routes on this port are: {routes}.")


def routed_targets(config: Config) -> list[tuple[Address, Target]]:
    """Each target that has a route, with the address of its listener."""
    unrouted = {target.name for target in config.without_routes()}
    return [
        (t.listen or config.listen, t) for t in config.targets.values() if t.name not in unrouted
    ]
