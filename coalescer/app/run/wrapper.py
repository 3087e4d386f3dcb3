"""A proxy that lives as long as one command."""

import asyncio
import contextlib
import dataclasses
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import uvloop

from coalescer.app import process
from coalescer.app.run import environment, signals
from coalescer.config.settings import Config
from coalescer.telemetry.logs import log

_BY_SIGNAL = 128  # plus its number, as in a shell


class CannotRunError(Exception):
    def __init__(self, program: str, error: OSError) -> None:
        is_missing = isinstance(error, FileNotFoundError)
        why = "command not found" if is_missing else error.strerror
        super().__init__(f"cannot run {program!r}: {why}")
        self.exit_code = 127 if is_missing else 126  # as in a shell


class Report(NamedTuple):
    exit_code: int
    status: dict[str, Any]
    other_hosts: list[str]  # that the command asked for, the most frequent first


def run(config: Config, path: Path | None, command: Sequence[str], scratch: Path) -> Report:
    config = environment.inherit(config, os.environ, scratch)
    if config.log.level == "info" and not config.log.requests:  # standard error is the command's
        config = dataclasses.replace(config, log=dataclasses.replace(config.log, level="warning"))
    process.fill_closed_streams()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # were it ignored, every exit code would read 0
    return uvloop.run(_Wrapper().run(config, path, command))


class _Wrapper:
    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._early_signal = 0
        self._hurry = asyncio.Event()

    async def run(self, config: Config, path: Path | None, command: Sequence[str]) -> Report:
        for number in signals.PASSED_ON:
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, number)
        app = await process.start(config, path)
        forward = app.forward
        assert forward is not None
        try:
            # Every certificate is made, so the key need not outlast a crash or meet the command.
            forward.authority.key_file.unlink()
            forward.authority.directory.chmod(0o755)  # the command may become another user
            given = environment.for_command(config, os.environ, forward.url, forward.authority)
            log.info("ready", **app.addresses())
            if sys.stderr and sys.stderr.isatty():
                print(f"coalescer: status page at {app.addresses()['admin']}/", file=sys.stderr)
            exit_code = await self._run_command(command, given)
            await app.close_tunnels(self._hurry)
            await app.finish_verifying(self._hurry)
        finally:
            await app.drain(0, self._hurry)
        others = [str(address) for address, _ in forward.other_hosts.asked_for.most_common()]
        return Report(exit_code, app.status(), others)

    async def _run_command(self, command: Sequence[str], given: dict[str, str]) -> int:
        if self._early_signal:
            return _BY_SIGNAL + self._early_signal
        self._witness = signals.Witness()
        with contextlib.closing(self._witness):
            try:
                # Our own descriptors close on exec. Those that we were given are the command's.
                self._child = subprocess.Popen(command, env=given, close_fds=False)
            except OSError as error:
                raise CannotRunError(command[0], error) from None
            process.raise_file_limit()  # after the start, so the command keeps the old limit
            code = await asyncio.to_thread(self._child.wait)
        return code if code >= 0 else _BY_SIGNAL - code

    def _on_signal(self, number: int) -> None:
        if self._child is None:
            self._early_signal = number
        elif self._child.returncode is None:
            self._witness.pass_on(number, self._child)
        else:
            self._hurry.set()
