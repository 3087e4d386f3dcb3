"""Closed-loop load from wrk, for where the load must cost much less than what it measures."""

import contextlib
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.servers import Server

# A token of a real one's size, and the other headers that an SDK sends. No two URLs are alike.
_SCRIPT = """
local n = 0
local padding = string.rep("t", 1200)
local body = '{"a":"' .. string.rep("x", %(body_size)d) .. '"}'
local write_tail = "Content-Type: application/json\\r\\n"
  .. "Content-Length: " .. #body .. "\\r\\n\\r\\n" .. body
local function traceparent()
  if %(sampled_share)f < 0 then return "" end
  local flags = math.random() < %(sampled_share)f and 1 or 0
  return string.format("traceparent: 00-%%032x-%%016x-%%02x\\r\\n", n, n, flags)
end
request = function()
  n = n + 1
  local writes = %(write_every)d > 0 and n %% %(write_every)d == 0
  return (writes and "PATCH" or "GET") .. " %(path)s" .. n .. " HTTP/1.1\\r\\nHost: 127.0.0.1\\r\\n"
    .. "Authorization: Bearer " .. padding .. (math.floor(n / %(run)d) %% %(tokens)d) .. "\\r\\n"
    .. "Accept: application/json\\r\\nUser-Agent: bench\\r\\nclient-request-id: " .. n .. "\\r\\n"
    .. traceparent() .. (writes and write_tail or "\\r\\n")
end
"""


class Load(NamedTuple):
    path: str
    connections: int = 200
    tokens: int = 1
    run: int = 1  # requests in a row on one token
    write_every: int = 0
    body_size: int = 100
    sampled_share: float = -1  # of the requests' `traceparent`s; below 0, they have none


class Sample(NamedTuple):
    cpu_us: float  # per operation
    per_second: float
    per_call: float


@contextlib.contextmanager
def running(server: Server, load: Load, most_seconds: int, faults: bool = False) -> Iterator[None]:
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        script.write(_SCRIPT % load._asdict())
        script.flush()
        options = ["-t1", f"-c{load.connections}", f"-d{most_seconds}s", "--timeout", "60s"]
        command = ["wrk", *options, "-s", script.name, server.url]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        try:
            yield
        finally:
            process.send_signal(signal.SIGINT)
            report = process.communicate()[0]
    if "Socket errors" in report or ("Non-2xx" in report and not faults):
        raise SystemExit(f"requests failed under {load}:\n{report}")


def sample(server: Server, service: Server, load: Load, seconds: float) -> Sample:
    """Measure `server` in a steady state, counting the operations that reach `service`."""
    with running(server, load, 120):
        _await_operations(service, service.stats()[1] + min(2 * load.connections, 12_000))
        (calls, operations), cpu, started = service.stats(), server.cpu_seconds(), time.monotonic()
        time.sleep(seconds)
        calls_after, operations_after = _await_operations(service, operations + 1)
        cpu, elapsed = server.cpu_seconds() - cpu, time.monotonic() - started
    done = operations_after - operations
    return Sample(cpu / done * 1e6, done / elapsed, done / (calls_after - calls))


def _await_operations(service: Server, count: int) -> tuple[int, int]:
    deadline = time.monotonic() + 60
    while (stats := service.stats())[1] < count:
        if time.monotonic() > deadline:
            raise SystemExit("the load does not reach the upstream")
        time.sleep(0.05)
    return stats
