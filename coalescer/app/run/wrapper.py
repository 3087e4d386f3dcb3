"""A proxy that lives as long as one command."""

import dataclasses
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import uvloop

from coalescer.app import process
from coalescer.app.run import environment
from coalescer.app.run.command import Command
from coalescer.config.settings import Config
from coalescer.telemetry.logs import log


class Report(NamedTuple):
    exit_code: int  # or minus the signal that ended the command
    status: dict[str, Any]
    other_hosts: list[str]  # that the command asked for, the most frequent first


def run(
    config: Config, path: Path | None, arguments: Sequence[str], scratch: Path, python_hook: bool
) -> Report:
    config = environment.inherit(config, os.environ, scratch)
    if config.log.level == "info" and not config.log.requests:  # standard error is the command's
        config = dataclasses.replace(config, log=dataclasses.replace(config.log, level="warning"))
    process.fill_closed_streams()
    return uvloop.run(_serve(config, path, arguments, scratch, python_hook))


async def _serve(
    config: Config, path: Path | None, arguments: Sequence[str], scratch: Path, python_hook: bool
) -> Report:
    command = Command(arguments)
    process.raise_file_limit()  # before the first socket, at which the limit is shared out
    app = await process.start(config, path)
    forward = app.forward
    assert forward is not None
    try:
        # Every certificate is made, so the key need not outlast a crash or meet the command.
        forward.authority.key_file.unlink()
        forward.authority.directory.chmod(0o755)  # the command may become another user
        given = environment.for_command(
            config, os.environ, forward.url, forward.authority, arguments, python_hook
        )
        log.info("ready", **app.addresses())
        if sys.stderr and sys.stderr.isatty():
            print(f"coalescer: status page at {app.addresses()['admin']}/", file=sys.stderr)
        command.start(given, scratch)
        exit_code = await command.wait()
        await app.close_tunnels(command.hurry)
        await app.finish_verifying(command.hurry)
    finally:
        await app.drain(0, command.hurry)
    others = [str(address) for address, _ in forward.other_hosts.asked_for.most_common()]
    return Report(exit_code, app.status(), others)
