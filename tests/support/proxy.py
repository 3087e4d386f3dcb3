"""A real `coalescer serve` process on loopback ports of the kernel's choosing."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

# Long enough that concurrent test requests share a window on a busy machine.
FIXED_WINDOW = {"mode": "fixed", "max_wait": "300ms"}


def wait_until(condition, what, timeout=30):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


class Proxy:
    """Use as a context manager. `config` is the config file's content, less the addresses."""

    internal_errors_expected = False

    def __init__(self, config, env=None, command=("-m", "coalescer"), flags=()):
        self._directory = tempfile.TemporaryDirectory()
        # Loading the system's roots is a sixth of a start, and no test calls a public host.
        self._env = {**os.environ, "SSL_CERT_FILE": os.devnull, **(env or {})}
        self._command = command
        self._flags = flags
        self._log_file = Path(self._directory.name, "log")
        self.config_file = Path(self._directory.name, "coalescer.yaml")
        self.write_config(config)

    @classmethod
    def to(cls, dialect, upstream, *, top=None, env=None, **settings):
        """A proxy with one target, named `api`. `top` holds the top-level keys."""
        target = {"dialect": dialect, "upstream": upstream, **settings}
        return cls({**(top or {}), "targets": {"api": target}}, env)

    def write_config(self, config):
        self.config = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", **config}
        draft = self.config_file.with_suffix(".draft")
        draft.write_text(yaml.safe_dump(self.config))
        draft.replace(self.config_file)

    def __enter__(self):
        command = [sys.executable, *self._command, "serve", "--config", str(self.config_file)]
        command += self._flags
        with self._log_file.open("wb") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=self._env)
        try:
            wait_until(lambda: self.events("ready") or self.process.poll() is not None, "the start")
            assert self.process.poll() is None, self.log_text
        except BaseException:
            self.process.kill()
            raise
        (ready,) = self.events("ready")
        self.urls = ready["targets"]
        self.url = next(iter(self.urls.values()))
        self.admin_url = ready["admin"]
        self.forward_url = ready["forward"]
        return self

    def __exit__(self, failure, *_):
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGKILL if failure else signal.SIGTERM)
        try:
            self.process.wait(40)
        finally:
            self.process.kill()
            log_text = self.log_text
            self._directory.cleanup()
        if failure:
            print(log_text)
        else:
            assert self.process.returncode == 0, log_text
            assert self.internal_errors_expected or "internal_error" not in log_text, log_text

    @property
    def log_text(self):
        return self._log_file.read_text()

    def events(self, name):
        """The log records whose `event` is `name`."""
        lines = self.log_text.split("\n")[:-1]
        records = [json.loads(line) for line in lines if line.startswith("{")]
        return [record for record in records if record["event"] == name]

    def admin(self, path):
        with urllib.request.urlopen(self.admin_url + path, timeout=30) as response:
            return response.read().decode()

    def metric(self, name, /, **labels):
        """The sum of the samples of `coalescer_<name>` that have these labels."""
        samples = [
            sample
            for family in text_string_to_metric_families(self.admin("/metrics"))
            for sample in family.samples
            if sample.name == f"coalescer_{name}"
        ]
        assert samples, f"no metric is called coalescer_{name}"
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())
