"""The running proxy: applying settings, at the start and on reload, and draining."""

import asyncio
import contextlib
import socket
import ssl
import time
from collections.abc import Coroutine, Iterable
from dataclasses import dataclass, field
from typing import Any

from coalescer.app.admin import status
from coalescer.app.admin.server import Admin
from coalescer.app.targets import RunningTarget, Targets
from coalescer.app.tracing import Tracing
from coalescer.config import certificates
from coalescer.config.addresses import Address
from coalescer.config.lint.advice import advise
from coalescer.config.routes import RouteTable, routed_targets
from coalescer.config.settings import Config, Target
from coalescer.errors import Problem
from coalescer.forward.listener import ForwardListener
from coalescer.forward.port import ForwardPort
from coalescer.proxy.reporting.metrics import REASONS
from coalescer.proxy.router import Router
from coalescer.telemetry import logs
from coalescer.telemetry.metrics import UNROUTED, Metrics
from coalescer.transport.downstream.listener import Listener
from coalescer.transport.downstream.occupancy import Occupancy
from coalescer.transport.downstream.ports import bind, bound_address
from coalescer.transport.memory import ReplyMemory
from coalescer.transport.upstream.client import Upstream

# A caller may be just about to use an idle connection, so those close only after a lull.
_LULL_SECONDS = 0.25
_LAST_BYTES_SECONDS = 1.0
_POLL_SECONDS = 0.01

# The target's name tells apart the ports that the kernel is asked to choose.
_PortKey = tuple[Address, str]
_FORWARD = "the forward port"  # no target can have this name


@dataclass
class _Port:
    setting: str
    tls: ssl.SSLContext | None
    targets: list[Target] = field(default_factory=list)


class App:
    def __init__(self) -> None:
        self.metrics = Metrics(REASONS)
        self._memory = ReplyMemory(0)
        self._occupancy = Occupancy()
        self.metrics.reply_bytes = lambda: self._memory.used
        self.metrics.connections = lambda: self._occupancy.connections
        self.metrics.open_tunnels = lambda: self._occupancy.tunnels
        self.config: Config | None = None
        self.forward: ForwardPort | None = None
        self._ready = False
        self._admin = Admin(self.metrics, lambda: self._ready, self.status)
        self._listeners: dict[_PortKey, Listener] = {}
        self._tracing = Tracing(self.metrics)
        self._targets = Targets(self.metrics, self._memory, self._tracing)
        self._old_listeners: set[Listener] = set()
        self._clean_ups: set[asyncio.Task[None]] = set()

    def addresses(self) -> dict[str, object]:
        assert self.config is not None
        urls = {}
        for name, target in self.config.targets.items():
            listener = self._listeners[_port_key(self.config, target)]
            urls[name] = f"{listener.scheme}://{listener.address}{target.prefix}"
        urls |= {
            name: str(self.config.targets[name].upstream) for name in self.config.forward_only()
        }
        forward = self.forward.url if self.forward else None
        return {"targets": urls, "admin": self._admin.url, "forward": forward}

    def status(self) -> dict[str, Any]:
        return status.snapshot(self.metrics, self._targets.services(), self._ready)

    async def apply(self, config: Config) -> None:
        """Switch to `config`. If that raises ConfigError, nothing has changed."""
        ports = _ports(config)
        trust = {n: certificates.upstream_context(t) for n, t in config.targets.items()}
        self._tracing.prepare(config)
        with contextlib.ExitStack() as on_failure:
            admin_socket, sockets = self._bind(config, ports, on_failure)
            self.forward = ForwardPort(config, config.forward) if config.forward else None
            on_failure.pop_all()
        if admin_socket:
            self._admin_address = bound_address(admin_socket)
        logs.configure(config.log.level, config.log.format)
        self._memory.limit = config.limits.max_reply_bytes
        self._tracing.apply(config)
        self.config = config

        replaced = self._targets.apply(config, trust)
        services, unrouted = self._targets.services(), self._targets.unrouted
        for key, new in sockets.items():
            kind = ForwardListener if key[1] == _FORWARD else Listener
            self._listeners[key] = kind(new, self._occupancy, self._memory)
        removed = [self._listeners.pop(key) for key in self._listeners.keys() - ports.keys()]
        bound = [self._admin_address, *(each.address for each in self._listeners.values())]
        for key, port in ports.items():
            listener = self._listeners[key]
            if self.forward and isinstance(listener, ForwardListener):
                self.forward.open(listener, bound, services, unrouted, self.metrics)
            else:
                router = Router(RouteTable(port.targets), services, unrouted)
                listener.configure(config.limits, port.tls, router.handle)
        self._old_listeners.update(removed)
        for listener in self._old_listeners:
            if self.forward and isinstance(listener, ForwardListener):
                listener.close_tunnels(unless=self.forward.other_hosts.rules.permits)
        self._in_background(self._retire(removed, replaced))

        self._advise(config)
        if admin_socket:
            await self._admin.accept(admin_socket)
        self._ready = True

    async def close_tunnels(self, hurry: asyncio.Event) -> None:
        """What callers have sent is delivered first, as the kernel would do after their exit."""
        assert self.config is not None and self.forward is not None
        listener = self.forward.other_hosts.listener
        deadline = time.monotonic() + self.config.drain.timeout
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if not listener.is_sending or hurry.is_set() or time.monotonic() > deadline:
                break
        listener.close_tunnels()

    async def finish_verifying(self, hurry: asyncio.Event) -> None:
        """A drain would drop the samples that are waiting for a call to spare."""
        while any(target.verifier.workers for target in self._targets) and not hurry.is_set():
            await asyncio.sleep(_POLL_SECONDS)

    async def drain(self, delay: float, hurry: asyncio.Event) -> bool:
        """Stop, and return whether all work was finished. `hurry` cuts every wait short."""
        assert self.config is not None
        self._ready = False
        listeners = [*self._listeners.values(), *self._old_listeners]
        targets = [*self._targets]
        for listener in listeners:
            listener.is_closing = True
        for target in targets:
            target.queue.wind_down()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(hurry.wait(), delay)
        for listener in listeners:
            listener.stop_accepting()
        for target in targets:
            target.drain()
        stopped = time.monotonic()
        deadline = stopped + self.config.drain.timeout
        while not (finished := _is_quiet(listeners, targets, stopped)):
            if hurry.is_set() or time.monotonic() > deadline:
                break
            if _lull(listeners, stopped):
                problem = Problem("shutting_down", "The group was not complete.")
                for target in targets:
                    target.queue.groups.fail_incomplete(problem)
            await asyncio.sleep(_POLL_SECONDS)
        for listener in listeners:
            listener.abandon()
        # Closing is not done until the last bytes have been written.
        deadline = time.monotonic() + (_LAST_BYTES_SECONDS if finished else _LULL_SECONDS)
        while any(listener.connections for listener in listeners):
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(_POLL_SECONDS)
        for task in self._clean_ups:
            task.cancel()
        for target in targets:
            await target.close()
        await self._targets.leave_fleets()
        await Upstream.all_closed()
        await self._tracing.flush(hurry)
        self._admin.close()
        return finished

    def _advise(self, config: Config) -> None:
        for advice in advise(config):
            notices = self.metrics.of(advice.target or UNROUTED).notices
            notices.say("doubtful_setting", str(advice), str(advice))

    def _bind(
        self, config: Config, ports: dict[_PortKey, _Port], on_failure: contextlib.ExitStack
    ) -> tuple[socket.socket | None, dict[_PortKey, socket.socket]]:
        sockets = {
            key: on_failure.enter_context(bind(key[0], port.setting))
            for key, port in ports.items()
            if key not in self._listeners
        }
        if self.config and self.config.admin == config.admin:
            return None, sockets
        return on_failure.enter_context(bind(config.admin, "admin")), sockets

    async def _retire(self, listeners: list[Listener], targets: list[RunningTarget]) -> None:
        stopped = time.monotonic()
        for listener in listeners:
            listener.stop_accepting()
        for target in targets:
            target.drain()
        while not _is_quiet(list(self._old_listeners), targets, stopped):
            await asyncio.sleep(5 * _POLL_SECONDS)
        for listener in listeners:
            listener.abandon()
            self._old_listeners.remove(listener)
        for target in targets:
            await target.close()
            self._targets.retiring.remove(target)
        await self._targets.leave_fleets(only_unused=True)

    def _in_background(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._clean_ups.add(task)
        task.add_done_callback(self._clean_ups.discard)


def _port_key(config: Config, target: Target) -> _PortKey:
    chosen_by_kernel = target.listen is not None and target.listen.port == 0
    return target.listen or config.listen, target.name if chosen_by_kernel else ""


def _ports(config: Config) -> dict[_PortKey, _Port]:
    ports: dict[_PortKey, _Port] = {}
    for name, target in config.targets.items():
        key = _port_key(config, target)
        if key not in ports:
            tls = target.tls or config.tls
            setting = f"targets.{name}.listen" if target.listen else "listen"
            ports[key] = _Port(setting, certificates.server_context(tls) if tls else None)
    for _, target in routed_targets(config):
        ports[_port_key(config, target)].targets.append(target)
    if config.forward:
        ports[config.forward.listen, _FORWARD] = _Port("forward.listen", None)
    return ports


def _lull(listeners: Iterable[Listener], since: float) -> bool:
    latest = max([since, *(each.last_request for each in listeners)])
    return time.monotonic() - latest > _LULL_SECONDS


def _is_quiet(listeners: list[Listener], targets: list[RunningTarget], since: float) -> bool:
    if any(target.is_busy for target in targets):
        return False
    if all(listener.is_empty for listener in listeners):
        return True
    return all(listener.is_idle for listener in listeners) and _lull(listeners, since)
