"""Signals act under `coalescer run` as they do with no wrapper. Each test runs both ways."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time

import pytest

from tests.proxy.test_run import FLAGS
from tests.support.forwarding import environment, run_command
from tests.support.proxy import wait_until

WAITS = sys.executable, "-c", "print('started', flush=True); input(); print('ended')"
NAMES_SIGNALS = """
import signal, sys
numbers = [*map(int, sys.argv[1:])]
for number in numbers:
    signal.signal(number, lambda *_: None)
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
print("started", flush=True)
while True:
    print(int(signal.sigwait(numbers)), flush=True)
"""


@pytest.fixture(params=["directly", "under run"])
def wrapper(request):
    return run_command(*FLAGS, "--") if request.param == "under run" else []


@contextlib.contextmanager
def job(*command, ignoring=(), blocking=(), **variables):
    """In a group of its own, as a shell starts it."""

    def set_signals():  # the tests may run under nohup
        for number in (signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP, *ignoring):
            signal.signal(number, signal.SIG_IGN if number in ignoring else signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, blocking)

    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(
        command, env=environment(**variables), process_group=0, preexec_fn=set_signals, **options
    ) as process:
        try:
            assert next_line(process) == "started"
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def next_line(process):
    """None once every process of the job has ended."""
    assert select.select([process.stdout], [], [], 30)[0], "the job is silent"
    return process.stdout.readline().decode().strip() or None


def test_ctrl_c_ends_a_shells_loop(wrapper):
    with job("bash", "-c", 'for _ in 1 2; do "$@"; done', "-", *wrapper, *WAITS) as shell:
        os.killpg(shell.pid, signal.SIGINT)
        assert (next_line(shell), shell.wait()) == (None, -signal.SIGINT)


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGALRM", "SIGQUIT"])
def test_a_fatal_signal_ends_the_whole_job_and_leaves_no_file(wrapper, name, tmp_path):
    command = "sh", "-c", "ulimit -c 0; echo started; read line"
    with job(*wrapper, *command, TMPDIR=tmp_path) as process:
        process.send_signal(signal.Signals[name])
        assert (next_line(process), process.wait()) == (None, -signal.Signals[name])
        wait_until(lambda: not any(tmp_path.iterdir()), "the files to go")


@pytest.mark.parametrize(("ending", "code"), [("kill -KILL $$", -9), ("exit 130", 130)])
def test_the_commands_own_end_is_the_jobs(wrapper, ending, code):
    with job(*wrapper, "sh", "-c", f"echo started; {ending}") as process:
        assert process.wait() == code


def test_any_signal_that_the_command_handles_reaches_it_once(wrapper):
    names = "SIGALRM SIGWINCH SIGABRT SIGTSTP SIGHUP SIGRTMIN SIGURG SIGVTALRM"
    numbers = [str(int(signal.Signals[name])) for name in names.split()]
    command = sys.executable, "-c", NAMES_SIGNALS, *numbers
    with job(*wrapper, *command, ignoring=[signal.SIGHUP]) as process:
        for send in (os.kill, os.killpg):
            for number in numbers:
                send(process.pid, int(number))
                assert next_line(process) == number


@pytest.mark.parametrize("send", [os.kill, os.killpg, None])
def test_a_job_is_suspended_and_continued(wrapper, send):
    """With no sender the command suspends itself, as one does that reads Ctrl-Z as a key."""
    suspend = "" if send else "kill -TSTP $$;"
    script = f"echo started; for _ in 1 2; do {suspend} read line; echo $line; done"
    with job(*wrapper, "sh", "-c", script) as process:
        for _ in range(2):
            if send:
                time.sleep(0.3)  # two signals in one instant may reach the wrapper in either order
                send(process.pid, signal.SIGTSTP)
            assert os.WSTOPSIG(os.waitpid(process.pid, os.WUNTRACED)[1]) == signal.SIGTSTP
            process.stdin.write(b"again\n")
            assert not select.select([process.stdout], [], [], 0.1)[0]
            (send or os.killpg)(process.pid, signal.SIGCONT)
            assert next_line(process) == "again"
        assert process.wait() == 0


def test_a_job_that_was_stopped_as_a_group_is_continued_by_its_pid(wrapper):
    with job(*wrapper, *WAITS) as process:
        os.killpg(process.pid, signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        process.stdin.write(b"\n")
        assert not select.select([process.stdout], [], [], 0.1)[0]
        process.send_signal(signal.SIGCONT)
        assert (next_line(process), process.wait()) == ("ended", 0)


def test_ignored_and_blocked_signals_are_inherited(wrapper):
    report = (
        "from signal import *; print('started'); "
        "print(*(getsignal(n).name for n in (SIGHUP, SIGCHLD, SIGTERM)), "
        "*(n.name for n in pthread_sigmask(SIG_BLOCK, [])))"
    )
    before = {"ignoring": [signal.SIGHUP, signal.SIGCHLD], "blocking": [signal.SIGUSR1]}
    with job(*wrapper, sys.executable, "-c", report, **before) as process:
        assert next_line(process) == "SIG_IGN SIG_IGN SIG_DFL SIGUSR1"
