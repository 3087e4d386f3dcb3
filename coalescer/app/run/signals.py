"""Passing signals on to a command, exactly once.

The command stays in our process group, so that it keeps its terminal and dies with its job. A
signal for the whole group, such as Ctrl-C, therefore reaches it without us, and many programs take
a second one as an order to skip their clean-up. Nothing portable tells a receiver whom else a
signal was for. So a witness waits in the group, and is asked whether it got the signal too.
"""

import contextlib
import os
import signal
import subprocess
import sys

# One that was ignored at our start, as under nohup, is left so for the command to inherit.
PASSED_ON = [
    number
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")
    if signal.getsignal(number := signal.Signals[name]) != signal.SIG_IGN
]

_WITNESS = """
import os, signal
while asked := os.read(0, 1):
    got = asked[0] in signal.sigpending()
    if got:
        signal.sigwait(asked)
    os.write(1, bytes([got]))
"""


class Witness:
    def __init__(self) -> None:
        # The child inherits the blocked signals, so it misses none while it starts.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _WITNESS],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def pass_on(self, number: int, command: "subprocess.Popen[bytes]") -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if not (self._got(number) and os.getpgid(command.pid) == os.getpgrp()):
                command.send_signal(number)

    def close(self) -> None:
        with self._process:
            self._process.kill()

    def _got(self, number: int) -> bool:
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            self._process.stdin.write(bytes([number]))
        except OSError:
            return False
        return self._process.stdout.read(1) == b"\1"
