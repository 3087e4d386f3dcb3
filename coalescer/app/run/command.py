"""The command's process. It starts, gets signals, stops and ends as it would with no wrapper."""

import asyncio
import ctypes
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from coalescer.app.run import signals

_PR_SET_PDEATHSIG = 1
_SETTLE_SECONDS = 0.01


class CannotRunError(Exception):
    def __init__(self, program: str, error: OSError) -> None:
        is_missing = isinstance(error, FileNotFoundError)
        why = "command not found" if is_missing else error.strerror
        super().__init__(f"cannot run {program!r}: {why}")
        self.exit_code = 127 if is_missing else 126  # as in a shell


class Command:
    """Making one takes over the process's signals, and notes what the command is to inherit."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self.hurry = asyncio.Event()  # set by a fatal signal that comes after the command's end
        self._arguments = arguments
        self._process: subprocess.Popen[bytes] | None = None
        self._file_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._early_signal = 0
        self._was_told_to_stop = False
        # As under nohup. The command inherits these, and may still choose to handle them.
        numbers = (*signals.PASSED_ON, signal.SIGCHLD)
        self._ignored = [each for each in numbers if signal.getsignal(each) == signal.SIG_IGN]
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # were it ignored, no exit code would come
        for number in signals.PASSED_ON:
            self._catch(number)
        self._blocked = signal.pthread_sigmask(signal.SIG_UNBLOCK, signals.PASSED_ON)

    def start(self, environ: Mapping[str, str], scratch: Path) -> None:
        if self._early_signal:
            return
        wrapper = os.getpid()
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

        def before_exec() -> None:
            resource.setrlimit(resource.RLIMIT_NOFILE, self._file_limit)
            for number in self._ignored:
                signal.signal(number, signal.SIG_IGN)
            signal.pthread_sigmask(signal.SIG_SETMASK, self._blocked)
            if prctl:  # SIGKILL cannot be passed on, so the kernel has to do that
                prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
            if os.getppid() != wrapper:
                os._exit(1)

        self._witness = signals.Witness(scratch)
        try:
            # Our own descriptors close on exec. Those that we were given are the command's.
            self._process = subprocess.Popen(
                self._arguments, env=environ, close_fds=False, preexec_fn=before_exec
            )
        except OSError as error:
            self._witness.close()
            raise CannotRunError(self._arguments[0], error) from None

    async def wait(self) -> int:
        """The exit code, or minus the signal that ended it."""
        if self._process is None:
            return -self._early_signal
        pid = self._process.pid
        try:
            while True:
                _, status = await asyncio.to_thread(os.waitpid, pid, os.WUNTRACED)
                if os.WIFSTOPPED(status):
                    status = await self._stop_with(pid, status)
                if os.WIFEXITED(status) or os.WIFSIGNALED(status):
                    self._process.returncode = os.waitstatus_to_exitcode(status)
                    return self._process.returncode
        finally:
            self._witness.close()

    async def _stop_with(self, pid: int, status: int) -> int:
        """Let the shell see a suspended job. Returns the command's latest status."""
        await asyncio.sleep(_SETTLE_SECONDS)  # our own copy of a Ctrl-Z must be handled first
        has_changed, later = os.waitpid(pid, os.WCONTINUED | os.WNOHANG)
        if has_changed:
            return later
        # Whoever sent the command alone a SIGSTOP would not know to continue us too.
        if self._was_told_to_stop or os.WSTOPSIG(status) == signal.SIGTSTP:
            self._stop()
        return status

    def _stop(self) -> None:
        signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTSTP)
        self._catch(signal.SIGTSTP)

    def _catch(self, number: int) -> None:
        asyncio.get_running_loop().add_signal_handler(number, self._on_signal, number)

    def _on_signal(self, number: int) -> None:
        if self._process and self._process.returncode is None:
            if number in (signal.SIGTSTP, signal.SIGCONT):
                self._was_told_to_stop = number == signal.SIGTSTP
            self._witness.pass_on(number, self._process.pid)
        elif number in self._ignored:
            return
        elif number == signal.SIGTSTP:
            self._stop()
        elif number in signals.FATAL:
            if self._process:
                self.hurry.set()
            else:
                self._early_signal = number
