"""Where the forward port may connect, for a host that is no target's."""

import asyncio
import contextlib
from collections.abc import Iterable

from coalescer.config.addresses import Address, BaseUrl
from coalescer.config.settings import Forward
from coalescer.errors import Problem
from coalescer.forward import dialing


def unlisted(origin: BaseUrl) -> Problem:
    detail = f"{origin.address} is no target's host, and `forward.tunnel` does not list it."
    return Problem("tunnel_refused", detail)


class TunnelRules:
    def __init__(self, forward: Forward, own: Address, neighbours: Iterable[Address]) -> None:
        """`own` is where the forward port is bound, and `neighbours` where the others are."""
        self._listed = forward.tunnel
        self._is_local = own.is_loopback
        # A caller on loopback can reach the other ports anyway. A remote one might not.
        self._forbidden = [own] if self._is_local else [own, *neighbours]

    def permits(self, origin: BaseUrl) -> bool:
        if self._listed is None:
            return self._is_local
        return any(rule.matches(origin.host, origin.port) for rule in self._listed)

    def check_name(self, origin: BaseUrl) -> None:
        if not self.permits(origin):
            raise unlisted(origin)

    def check_addresses(self, found: list[Address]) -> None:
        if any(dialing.reaches(called, own) for called in found for own in self._forbidden):
            raise Problem("tunnel_refused", "That address is one of the proxy's own ports.")

    async def look_ahead(self, origin: BaseUrl) -> None:
        """Refuse a name that leads to the proxy's own ports, before someone else resolves it."""
        if any(origin.port == own.port for own in self._forbidden):
            with contextlib.suppress(OSError):  # an outbound proxy may know names that we do not
                async with asyncio.timeout(dialing.CONNECT_SECONDS):
                    self.check_addresses(await dialing.resolve(origin.address))
