"""How the process's limit on open files is shared out. Every socket counts against it."""

import contextlib
import errno
import functools
import os
import resource
import socket
from typing import NamedTuple

from coalescer.transport import progress

_INCIDENTALS = 16  # listening ports, name look-ups, and the files that a reload reads
_ENOUGH_FOR_UPSTREAMS = 8192


class Shares(NamedTuple):
    limit: int
    callers: int  # connections and tunnels together
    spare: int  # for the admin port, and as many again for callers that are being refused


@functools.cache
def shares() -> Shares:
    """Each caller may need an upstream connection of its own, so callers get half."""
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY:
        limit = 1 << 20
    spare = min(max(limit // 16, 4), 256)
    usable = limit - _count_open() - _INCIDENTALS - 2 * spare
    return Shares(limit, max(usable // 2, usable - _ENOUGH_FOR_UPSTREAMS, 1), spare)


def outbound_socket(family: int) -> socket.socket:
    """It fails before the limit is reached, so that the admin port still answers."""
    new, (limit, _, spare) = socket.socket(family), shares()
    if new.fileno() >= limit - spare:  # a new descriptor has the lowest number that is free
        new.close()
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
    progress.probe_when_silent(new)
    return new


def duplicate_if_plentiful(descriptor: int) -> int | None:
    with contextlib.suppress(OSError):
        if (copy := os.dup(descriptor)) < shares().limit // 2:
            return copy
        os.close(copy)
    return None


def _count_open() -> int:
    try:
        return len(os.listdir("/dev/fd"))
    except OSError:
        return _INCIDENTALS
