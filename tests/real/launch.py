"""Running a real server on loopback, for the tests and the benchmarks."""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
TOOLS = ROOT / ".tools"

_QUIET = {
    "ANONYMIZED_TELEMETRY": "False",
    "DO_NOT_TRACK": "1",
    "HF_HUB_OFFLINE": "1",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}
_SECONDS_TO_START = 400  # MLflow takes over a minute on a busy machine


class Running(NamedTuple):
    pid: int
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"


@contextlib.contextmanager
def launch(program: Path, *arguments: object, ready_path: str) -> Iterator[Running]:
    """Run `program` in a scratch folder, with a free port as its last argument."""
    assert program.exists(), f"{program} is missing; `make test-real` installs it"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    env = {**os.environ, **_QUIET, "PATH": f"{program.parent}:{os.environ['PATH']}"}
    command = [*map(str, (program, *arguments, port))]
    with tempfile.TemporaryDirectory() as directory, Path(directory, "output").open("w") as log:
        # A group of its own, because MLflow serves from a child process.
        process = subprocess.Popen(
            command, cwd=directory, env=env, stdout=log, stderr=log, process_group=0
        )
        try:
            running, deadline = Running(process.pid, port), time.monotonic() + _SECONDS_TO_START
            while not _answers(running.url + ready_path):
                is_starting = process.poll() is None and time.monotonic() < deadline
                assert is_starting, f"{command} did not start:\n{Path(log.name).read_text()}"
                time.sleep(0.1)
            yield running
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _answers(url: str) -> bool:
    try:
        with urllib.request.urlopen(url, timeout=5):
            return True
    except OSError:
        return False
