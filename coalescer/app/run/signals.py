"""Passing signals on to a command, exactly once.

The command stays in our process group, so that it keeps its terminal and dies with its job. A
signal for the whole group, such as Ctrl-C, therefore reaches it without us, and many programs take
a second one as an order to skip their clean-up. Nothing portable tells a receiver whom else a
signal was for. So a witness waits in the group, and is asked whether it got the signal too.
"""

import contextlib
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path


def _named(names: str) -> set[int]:
    return {getattr(signal, name) for name in names.split() if hasattr(signal, name)}


# These cannot be caught, or tell of something that the receiver itself has done.
_OUR_OWN = _named(
    "SIGKILL SIGSTOP SIGCHLD SIGPIPE SIGXFSZ SIGTTIN SIGTTOU "
    "SIGSEGV SIGBUS SIGFPE SIGILL SIGTRAP SIGSYS"
)
PASSED_ON = {*signal.valid_signals()} - _OUR_OWN
FATAL = PASSED_ON - _named("SIGCONT SIGTSTP SIGURG SIGWINCH SIGINFO")  # unless handled

# Its input ends only if the wrapper was killed, and so could not delete its own files.
_WITNESS = """
import os, signal, sys
while asked := os.read(0, 1):
    got = asked[0] in signal.sigpending()
    if got and hasattr(signal, "sigtimedwait"):
        signal.sigtimedwait(asked, 0)  # a stop may just have discarded a SIGCONT, or the reverse
    elif got:
        signal.sigwait(asked)
    os.write(1, bytes([got]))
import shutil
shutil.rmtree(sys.argv[1])
"""


class Witness:
    def __init__(self, scratch: Path) -> None:
        self._has_sent_a_stop = False
        # The child inherits the blocked signals, so it misses none while it starts.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _WITNESS, scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def pass_on(self, number: int, pid: int) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            has_it = self._got(number) and os.getpgid(pid) == os.getpgrp()
            # A stop that we sent may have come after the group's SIGCONT.
            if not has_it or (number == signal.SIGCONT and self._has_sent_a_stop):
                os.kill(pid, number)
                if number == signal.SIGCONT:
                    # That undid any stop that the group got since, so we must pass it on too.
                    self._ask(signal.SIGTSTP)
            if number in (signal.SIGTSTP, signal.SIGCONT):
                self._has_sent_a_stop = number == signal.SIGTSTP and not has_it

    def close(self) -> None:
        with self._process:
            self._process.kill()

    def _got(self, number: int) -> bool:
        if self._is_stopped():  # with the whole group, of which only we were continued
            self._process.send_signal(signal.SIGCONT)
            self._ask(signal.SIGCONT)
        return self._ask(number)

    def _is_stopped(self) -> bool:
        try:
            return os.WIFSTOPPED(os.waitpid(self._process.pid, os.WUNTRACED | os.WNOHANG)[1])
        except ChildProcessError:
            return False

    def _ask(self, number: int) -> bool:
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            self._process.stdin.write(bytes([number]))
        except OSError:
            return False
        return self._process.stdout.read(1) == b"\1"


def die_of(number: int) -> None:
    """A shell leaves its loop only if the job died of the Ctrl-C. Process 1 is immune."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # ours would replace the command's
    if number != signal.SIGKILL:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])
    signal.raise_signal(number)
