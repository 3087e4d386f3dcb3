"""The process: signals, watching the config's files, and the exit."""

import asyncio
import contextlib
import gc
import hashlib
import os
import resource
import signal
from pathlib import Path

import uvloop

from coalescer import __version__
from coalescer.app import self_check
from coalescer.app.app import App
from coalescer.config import file
from coalescer.config.build import NO_OVERRIDES, Overrides
from coalescer.config.settings import Config
from coalescer.errors import ConfigError
from coalescer.telemetry import logs
from coalescer.telemetry.logs import log, log_internal_error

_WATCH_SECONDS = 1.0
_SETTLE_SECONDS = 0.2


def run(config: Config, path: Path | None, overrides: Overrides = NO_OVERRIDES) -> None:
    raise_file_limit()
    fill_closed_streams()
    uvloop.run(_serve(config, path, overrides))


async def start(config: Config, path: Path | None) -> App:
    logs.configure(config.log.level, config.log.format)
    await self_check.check()
    app = App()
    try:
        await app.apply(config)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}" if path else str(error)) from None
    # Collect seldom: start-up's objects live for good, and requests leave almost no cycles.
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
    return app


async def _serve(config: Config, path: Path | None, overrides: Overrides) -> None:
    stop, hurry, hang_up = asyncio.Event(), asyncio.Event(), asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, lambda: (hurry if stop.is_set() else stop).set())
    loop.add_signal_handler(signal.SIGHUP, hang_up.set)

    app = await start(config, path)
    reloader = _Reloader(app, path, overrides, hang_up) if path else None
    watching = asyncio.create_task(reloader.watch()) if reloader else None
    log.info("ready", version=__version__, **app.addresses())

    await stop.wait()
    if watching:
        watching.cancel()
    assert app.config is not None
    log.info("draining", delay=app.config.drain.delay, timeout=app.config.drain.timeout)
    finished = await app.drain(app.config.drain.delay, hurry)
    log.info("stopped", all_work_finished=finished)


class _Reloader:
    """Compares the files' content, which also sees a ConfigMap's swapped symlink."""

    def __init__(self, app: App, path: Path, overrides: Overrides, hang_up: asyncio.Event) -> None:
        self._app = app
        self._path = path
        self._overrides = overrides
        self._hang_up = hang_up
        # Those of the newest readable config, even if it was refused for one of them.
        self._named_files = app.config.files() if app.config else []
        self._seen = self._fingerprint()

    async def watch(self) -> None:
        while True:
            try:
                await asyncio.wait_for(self._hang_up.wait(), _WATCH_SECONDS)
            except TimeoutError:
                changed = self._fingerprint()
                if changed == self._seen:
                    continue
                # An editor, or a certificate and its key, may be caught half written.
                await asyncio.sleep(_SETTLE_SECONDS)
                if self._fingerprint() != changed:
                    continue
            self._hang_up.clear()
            await self._reload()

    async def _reload(self) -> None:
        metrics = self._app.metrics
        metrics.last_reload_succeeded = False
        try:
            self._seen = self._fingerprint()
            config = file.read(self._path, self._overrides)
            self._named_files = config.files()
            self._seen[1:] = self._fingerprint()[1:]
            await self._app.apply(config)
        except ConfigError as error:
            log.error("reload_failed", error=str(error), detail="the old settings stay in force")
        except Exception as error:
            log_internal_error(error)
        else:
            metrics.last_reload_succeeded = True
            log.info("reloaded", **self._app.addresses())
        metrics.reloads["success" if metrics.last_reload_succeeded else "failure"] += 1

    def _fingerprint(self) -> list[bytes]:
        return [*map(_digest, [self._path, *self._named_files])]


def _digest(path: Path) -> bytes:
    try:
        return hashlib.sha256(path.read_bytes()).digest()
    except (OSError, ValueError):
        return b""


def raise_file_limit() -> None:
    """Each caller is a socket, and so is each direct call; the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 1 << 20 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def fill_closed_streams() -> None:
    """libuv aborts when it closes a descriptor below 3. A child still finds these closed."""
    while (spare := os.open(os.devnull, os.O_RDWR)) < 3:
        pass
    os.close(spare)
