"""A real `redis-server` on loopback, which a test may stop, freeze and start again."""

import signal
import socket
import subprocess
import tempfile

import redis

from tests.support.origin import closed_port
from tests.support.proxy import wait_until


class Redis:
    def __init__(self, *flags, port_flag="--port"):
        self.port = closed_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self._flags = ["--bind", "127.0.0.1", "--save", "", *flags, port_flag, str(self.port)]

    def __enter__(self):
        self._directory = tempfile.TemporaryDirectory()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._directory.cleanup()

    def start(self):
        command = ["redis-server", *self._flags]
        self._process = subprocess.Popen(
            command, cwd=self._directory.name, stdout=subprocess.DEVNULL
        )
        wait_until(self._accepts, "Redis")

    def stop(self):
        self._process.kill()
        self._process.wait()

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def client(self):
        return redis.Redis("127.0.0.1", self.port, decode_responses=True)

    def _accepts(self):
        assert self._process.poll() is None, "redis-server has exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
