"""Starting the processes under test, and reading their CPU time and memory."""

import contextlib
import json
import os
import resource
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_NGINX_CONFIG = """
daemon off; master_process off; pid {dir}/pid; error_log {dir}/error.log;
events {{ worker_connections 4096; }}
http {{
  access_log off; keepalive_requests 100000000;
  client_body_temp_path {dir}; proxy_temp_path {dir}; fastcgi_temp_path {dir};
  uwsgi_temp_path {dir}; scgi_temp_path {dir};
  upstream service {{ server 127.0.0.1:{upstream}; keepalive 256; keepalive_requests 100000000; }}
  server {{
    listen 127.0.0.1:{port};
    proxy_http_version 1.1; proxy_set_header Connection "";
    location / {{ proxy_pass http://service; }}
  }}
}}
"""


@dataclass
class Server:
    pid: int
    port: int
    seconds_to_ready: float
    admin_port: int = 0

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def pin(self, core: int) -> None:
        for thread in Path(f"/proc/{self.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), {core})

    def resident_mb(self) -> float:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * resource.getpagesize() / 1e6

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024

    def stats(self) -> tuple[int, int]:
        """The calls and the operations that a simulated upstream has served."""
        with urllib.request.urlopen(f"{self.url}/stats", timeout=30) as answer:
            calls, operations = json.load(answer)
        return calls, operations

    def status(self) -> dict[str, Any]:
        """The numbers of a Coalescer process's first target."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self.admin_port}/status.json") as answer:
            return dict(json.load(answer)["targets"][0])

    def metric(self, sample: str) -> float:
        """One of a Coalescer process's samples, by its name and labels as they are written."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self.admin_port}/metrics") as answer:
            return float(answer.read().decode().partition(f"\n{sample} ")[2].split()[0])

    def answered(self) -> int:
        return int(sum(self.status()["requests"].values()))


def allow_many_sockets() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))


def upstream(**behaviour: float) -> contextlib.AbstractContextManager[Server]:
    port = _free_port()
    return _start(port, sys.executable, "-m", "benchmarks.upstream", port, json.dumps(behaviour))


def peer(kind: str, service: Server) -> contextlib.AbstractContextManager[Server]:
    port = _free_port()
    return _start(port, sys.executable, "-m", "benchmarks.peers", kind, port, service.url)


def redis() -> contextlib.AbstractContextManager[Server]:
    port = _free_port()
    return _start(port, "redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "")


def listener(kind: str) -> contextlib.AbstractContextManager[Server]:
    port = _free_port()
    return _start(port, sys.executable, "-m", "benchmarks.listeners", kind, port)


@contextlib.contextmanager
def nginx(service: Server) -> Iterator[Server]:
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or "nginx"
    with tempfile.TemporaryDirectory() as directory:
        port, config = _free_port(), Path(directory, "nginx.conf")
        config.write_text(_NGINX_CONFIG.format(dir=directory, port=port, upstream=service.port))
        with _start(port, program, "-e", f"{directory}/error.log", "-c", config) as server:
            yield server


@contextlib.contextmanager
def coalescer(
    service: Server, top: Mapping[str, object] | None = None, /, **targets: dict[str, object]
) -> Iterator[Server]:
    """A proxy with default settings but for `top` and `targets`, whose names are their prefixes."""
    port, admin_port = _free_port(), _free_port()
    base: dict[str, object] = {"dialect": "graph", "upstream": service.url}
    routed = {name: {**base, "prefix": f"/{name}", **own} for name, own in targets.items()}
    config = {"listen": port, "admin": admin_port, "targets": routed or {"graph": base}}
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        json.dump({**config, **(top or {})}, file)
        file.flush()
        command = (sys.executable, "-m", "coalescer", "serve", "--config", file.name)
        with _start(port, *command) as server:
            server.admin_port = admin_port
            yield server


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def _start(port: int, *command: object) -> Iterator[Server]:
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen([*map(str, command)], stdout=log, stderr=log)
        try:
            while not _accepts(port):
                if process.poll() is not None or time.perf_counter() - started > 30:
                    break
                time.sleep(0.005)
            else:
                yield Server(process.pid, port, time.perf_counter() - started)
            failed = process.poll() is not None or not _accepts(port)
        finally:
            process.kill()
            process.wait()
        log.seek(0)
        if "internal_error" in (said := log.read()) or failed:
            raise SystemExit(f"{command} failed:\n{said}")


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
