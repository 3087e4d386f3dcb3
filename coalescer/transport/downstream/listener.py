"""A port that callers connect to. It knows nothing of what becomes of their requests."""

import asyncio
import ipaddress
import socket
import ssl
from collections.abc import Callable, Coroutine

from coalescer.config.settings import Limits
from coalescer.telemetry.logs import log_internal_error
from coalescer.transport.downstream.connection import BRIEF_SECONDS, Connection
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.downstream.occupancy import Occupancy
from coalescer.transport.downstream.ports import Acceptor, bound_address
from coalescer.transport.memory import ReplyMemory

# A connection times its own closing, by its caller's progress.
_TLS_SHUTDOWN_SECONDS = 86_400


class Listener:
    """Call `configure` before the event loop's next turn."""

    def __init__(self, listening: socket.socket, occupancy: Occupancy, memory: ReplyMemory) -> None:
        self.address = bound_address(listening)
        self.is_loopback = ipaddress.ip_address(self.address.host).is_loopback
        self.is_closing = False  # each caller is asked to close after its answer
        self.last_request = 0.0
        self.memory = memory
        self.connections: set[Connection] = set()
        self.occupancy = occupancy
        self._tasks: set[asyncio.Task[None]] = set()
        self._acceptor = Acceptor(listening, self._adopt, self._make_room)

    @property
    def scheme(self) -> str:
        return "https" if self._tls else "http"

    @property
    def is_empty(self) -> bool:
        return not (self.connections or self._tasks)

    @property
    def is_idle(self) -> bool:
        return all(connection.is_idle for connection in self.connections)

    def configure(
        self, limits: Limits, tls: ssl.SSLContext | None, handle: Callable[[Exchange], None]
    ) -> None:
        self._limits = limits
        self._tls = tls
        self.handle = handle

    def stop_accepting(self) -> None:
        self.is_closing = True
        self._acceptor.close()

    def abandon(self) -> None:
        """Tell callers that are still waiting what is known, and close every connection."""
        for task in self._tasks:
            # Not before its first step, or it could not give back what was counted for it.
            task.get_loop().call_soon(task.cancel)
        for connection in list(self.connections):
            connection.abandon()

    def closed(self, connection: Connection) -> None:
        if connection in self.connections:
            self.connections.remove(connection)
            if connection in self.occupancy.refused:
                self.occupancy.refused.remove(connection)
            else:
                self.occupancy.connections -= 1

    def _make_room(self) -> bool:
        return self.occupancy.make_room(self._limits)

    def _adopt(self, accepted: socket.socket) -> None:
        refusal = self.occupancy.refusal(self._limits)
        connection = Connection(self, self._limits, self.scheme, refusal)
        self._count(connection, is_refused=refusal is not None)
        patience = BRIEF_SECONDS if refusal else self._limits.client_timeout
        self._in_background(self._open(accepted, connection, patience))

    def _in_background(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _open(self, accepted: socket.socket, connection: Connection, patience: float) -> None:
        await self._attach(accepted, connection, self._tls, patience)

    def _count(self, connection: Connection, *, is_refused: bool = False) -> None:
        """Call before its handshake, so that unfinished ones are bounded too."""
        self.connections.add(connection)
        if is_refused:
            self.occupancy.refused.add(connection)
        else:
            self.occupancy.connections += 1

    async def _attach(
        self,
        accepted: socket.socket,
        connection: Connection,
        tls: ssl.SSLContext | None,
        patience: float,
    ) -> BaseException | None:
        """Returns what ended the handshake, if that failed."""
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: connection,
                accepted,
                ssl=tls,
                ssl_handshake_timeout=patience if tls else None,
                ssl_shutdown_timeout=_TLS_SHUTDOWN_SECONDS if tls else None,
            )
        except (Exception, asyncio.CancelledError) as error:
            self.closed(connection)
            if not isinstance(error, OSError | asyncio.CancelledError):
                log_internal_error(error)
            return error
        return None
