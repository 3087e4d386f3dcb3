"""Listening sockets, and taking connections from them."""

import asyncio
import os
import socket
from collections.abc import Callable

from coalescer.config.addresses import Address
from coalescer.errors import ConfigError
from coalescer.telemetry.logs import warn_sparingly
from coalescer.transport import progress

_BACKLOG = 4096
_PAUSE_SECONDS = 0.5
_FULL_SECONDS = 0.01


def bind(address: Address, key: str) -> socket.socket:
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, *_, socket_address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(
            socket_address, family=family, backlog=_BACKLOG, dualstack_ipv6=address.host == "::"
        )
    except (OSError, ValueError) as error:
        errno = getattr(error, "errno", None) or 0
        why = os.strerror(errno) if errno > 0 else "The host name does not resolve"
        raise ConfigError(f"{key}: cannot listen on {address}: {why}") from None


def bound_address(listening: socket.socket) -> Address:
    return Address(*listening.getsockname()[:2])


class Acceptor:
    """Takes all waiting connections at once.

    uvloop's own server takes one per turn of the event loop, so under load new callers would
    wait for seconds and overflow the backlog.
    """

    def __init__(
        self,
        listening: socket.socket,
        adopt: Callable[[socket.socket], None],
        make_room: Callable[[], bool],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._socket = listening
        self._adopt = adopt
        self._make_room = make_room
        listening.setblocking(False)
        progress.probe_when_silent(listening)
        self._watch()

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._accept()  # closing would reset those in the backlog
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    def _watch(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_BACKLOG):
            if not self._make_room():
                self._pause(_FULL_SECONDS)
                return
            try:
                accepted, _ = self._socket.accept()
            except BlockingIOError:
                return
            except ConnectionAbortedError:
                continue
            except OSError as error:  # out of descriptors or memory; trying at once would spin
                warn_sparingly("accept_failed", "", os.strerror(error.errno or 0))
                self._pause(_PAUSE_SECONDS)
                return
            self._adopt(accepted)

    def _pause(self, seconds: float) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._loop.call_later(seconds, self._watch)
