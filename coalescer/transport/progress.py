"""Telling a peer that reads slowly from one that has stopped.

Waiting for a write to end does not tell them apart. The kernel takes megabytes, and asks for more
only when a third of that has gone, which at 8 KB a second takes minutes.
"""

import asyncio
import contextlib
import fcntl
import socket
import struct
import sys
import termios
import time
from typing import NamedTuple

_PROBE_SECONDS = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15}
LOOKS = 4  # at a backlog, within the time that it may stand still

# From Linux's sock_diag(7).
_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _REQUEST, _ANY = 4, 20, 1, 0xFFFFFFFF
_HEADER = struct.Struct("=IHHII")
_RECEIVE_QUEUE_AT = 72


class Backlog(NamedTuple):
    """Bytes on their way to a peer. While nothing more is written, any change is progress."""

    buffered: int = 0  # in the process
    unacknowledged: int = 0  # in our kernel
    unread: int = 0  # in the peer's socket, if that is on this machine


def backlog_of(transport: asyncio.WriteTransport) -> Backlog:
    raw = transport.get_extra_info("socket")
    in_kernel = backlog_of_socket(raw) if raw else Backlog()
    return in_kernel._replace(buffered=transport.get_write_buffer_size())


def backlog_of_socket(ours: socket.socket) -> Backlog:
    unacknowledged = unread = 0
    with contextlib.suppress(OSError, ValueError, struct.error):  # closed, or not on this system
        (unacknowledged,) = struct.unpack("i", fcntl.ioctl(ours, termios.TIOCOUTQ, bytes(4)))
        unread = _unread_by_local_peer(ours)
    return Backlog(0, unacknowledged, unread)


def probe_when_silent(ours: socket.socket) -> None:
    """With no deadline, only this finds a peer that has vanished. Accepted sockets inherit it."""
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, seconds in _PROBE_SECONDS.items():
        if option := getattr(socket, name, None):
            ours.setsockopt(socket.IPPROTO_TCP, option, seconds)


class StallDetector:
    """Show it a backlog `LOOKS` times in each `patience`."""

    def __init__(self, patience: float) -> None:
        self.interval = patience / LOOKS
        self._patience = patience
        self._last: object = None
        self._moved = time.monotonic()

    def has_stalled(self, backlog: object) -> bool:
        now = time.monotonic()
        if backlog != self._last:
            self._last, self._moved = backlog, now
        return now - self._moved > self._patience - self.interval / 2


def _unread_by_local_peer(ours: socket.socket) -> int:
    """On loopback a reader acknowledges in steps of 64 KB to megabytes, but its queue shows."""
    if sys.platform != "linux" or ours.family not in (socket.AF_INET, socket.AF_INET6):
        return 0
    ends, family = (ours.getpeername(), ours.getsockname()), ours.family
    hosts = [socket.inet_pton(family, end[0]) for end in ends]
    request = (
        struct.pack("=BBxxI", family, socket.IPPROTO_TCP, _ANY)
        + struct.pack("!HH16s16s", *(end[1] for end in ends), *hosts)
        + struct.pack("=III", 0, _ANY, _ANY)
    )
    header = _HEADER.pack(_HEADER.size + len(request), _SOCK_DIAG_BY_FAMILY, _REQUEST, 0, 0)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(header + request)
        answer = kernel.recv(1024, socket.MSG_DONTWAIT)
    if _HEADER.unpack_from(answer)[1] != _SOCK_DIAG_BY_FAMILY:
        return 0
    return int(struct.unpack_from("=I", answer, _RECEIVE_QUEUE_AT)[0])
