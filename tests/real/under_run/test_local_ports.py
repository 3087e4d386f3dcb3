"""What a script finds on loopback, and how many files it may open, is as with no wrapper."""

import sys

from tests.support.forwarding import environment, finish, run_command
from tests.support.origin import Origin, closed_port, reply

HOLDS_CONNECTIONS = """
import http.client, os, resource
before, most = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
url = os.environ["URL"]
address = os.environ.get("http_proxy", url).removeprefix("http://")
connections = [http.client.HTTPConnection(address) for _ in range(200)]
statuses = set()
for connection in connections:
    connection.request("GET", url + "/a")
    answer = connection.getresponse()
    answer.read()
    statuses.add(answer.status)
print(before, statuses)
"""


def under_run(target, *command):
    return run_command("--dialect", "graph", "--upstream", target, "--", *command)


def test_a_script_that_waits_for_a_closed_port_finds_it_down():
    env = environment(no_proxy="localhost,127.0.0.1")
    with Origin() as up:
        target, other = (f"http://127.0.0.1:{closed_port()}" for _ in range(2))
        urls = [target, other, other.replace("127.0.0.1", "localhost"), up.url]
        script = 'for url; do curl -so /dev/null "$url" && echo up || echo down; done'
        command = "sh", "-c", script, "-", *urls
        wrapped, direct = finish(under_run(target, *command), env), finish(command, env)
    assert wrapped.stdout.split() == direct.stdout.split() == ["down", "down", "down", "up"]


def test_a_low_soft_limit_on_files_binds_the_command_but_not_the_proxy():
    limited = "sh", "-c", 'ulimit -S -n 256; exec "$@"', "-"
    command = sys.executable, "-c", HOLDS_CONNECTIONS
    with Origin(lambda _: reply()) as up:
        env = environment(URL=up.url)
        direct = finish([*limited, *command], env)
        wrapped = finish([*limited, *under_run(up.url, *command)], env)
    assert wrapped.stdout == direct.stdout == "256 {200}\n"
