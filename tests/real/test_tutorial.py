"""docs/tutorial.md, followed from top to bottom. Only the server's port differs from the page."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.forwarding import environment
from tests.support.origin import closed_port
from tests.support.proxy import wait_until

PAGE = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()
PORT = "8000"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wording(output):
    """Less the figures, and the line on lone requests, which the page says may come or not."""
    lines = [line for line in output.splitlines() if "went direct (alone)" not in line]
    return [re.sub(r"[0-9][0-9.,]*", "N", line) for line in lines]


class Reader:
    def __init__(self, folder):
        self.folder, self.port = folder, closed_port()
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self.shell = {"shell": True, "cwd": folder, "env": environment(PATH=path), "text": True}

    def save(self, name, text):
        (self.folder / name).write_text(text.replace(PORT, str(self.port)))

    def follow(self, block):
        """Type the block's command, and expect what it shows."""
        command, _, shown = block.removeprefix("$ ").partition("\n")
        done = subprocess.run(command, capture_output=True, timeout=90, **self.shell)
        output = done.stdout + done.stderr
        assert (done.returncode, wording(output)) == (0, wording(shown)), output
        return output


@pytest.fixture
def reader(tmp_path):
    reader = Reader(tmp_path)
    for name, text in re.findall(r"as `(\S+)`:\n\n```python\n(.*?)```", PAGE, re.DOTALL):
        reader.save(name, text)
    (start,) = blocks("sh")
    with subprocess.Popen(f"exec {start}", stderr=subprocess.DEVNULL, **reader.shell) as server:
        try:
            wait_until(lambda: is_listening(reader.port), "the server")
            yield reader
        finally:
            server.kill()


def number(pattern, output):
    return int(re.search(pattern, output)[1])


def test_the_tutorial(reader):
    direct, init, observe, verify, batch = blocks("console")
    reader.follow(direct)
    reader.follow(init)
    config = (reader.folder / "coalescer.yaml").read_text()
    assert [yaml.safe_load(config)] == [*map(yaml.safe_load, blocks("yaml"))]
    reader.save("coalescer.yaml", config)

    forecast = number(r"200 requests went direct; .* made (\d+) upstream", reader.follow(observe))
    assert forecast < 100
    assert number(r"(\d+) the same, 0 different, 0 not", reader.follow(verify)) > 100
    assert number(r"200 requests made (\d+) upstream", reader.follow(batch)) < 100
