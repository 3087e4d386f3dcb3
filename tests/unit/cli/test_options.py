from pathlib import Path

import pytest
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.cli.options import Source
from coalescer.config.build import Overrides

EXAMPLES = Path(__file__).parents[3] / "config"
GRAPH = str(EXAMPLES / "graph.yaml")
FLAGS = ["--dialect", "graph", "--upstream", "https://graph.microsoft.com"]


def run(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.mark.parametrize("arguments", [["--config", GRAPH], FLAGS])
def test_each_form_gives_the_same_settings(arguments):
    result = run("check", *arguments)
    assert (result.exit_code, result.output) == (0, run("check", GRAPH).output)


@pytest.mark.parametrize("command", ["check", "serve"])
@pytest.mark.parametrize(
    ("arguments", "code", "expected"),
    [
        ([], 2, "give either --config alone, or --dialect and --upstream"),
        (FLAGS[:2], 2, "give either"),
        ([GRAPH, "--listen", "1"], 2, "set `listen` there and drop --listen"),
        ([GRAPH, "--config", GRAPH], 2, "give the file once"),
        (["nowhere.yaml"], 1, "nowhere.yaml: cannot be read"),
        (["--config", "nowhere.yaml"], 1, "nowhere.yaml: cannot be read"),
        (["--dialect", "grph", *FLAGS[2:]], 1, "--dialect: expected one of"),
        ([*FLAGS, "--admin", "x"], 1, "--admin: expected HOST:PORT"),
    ],
)
def test_a_wrong_command_line(command, arguments, code, expected):
    result = run(command, *arguments)
    assert result.exit_code == code
    assert expected in result.stderr


def test_a_warning_names_the_flag():
    result = run("check", "--dialect", "graph", "--upstream", "http://localhost:8080")
    assert result.exit_code == 0
    assert result.stderr.startswith("Warning: --upstream: It is the proxy's own `listen`")


@pytest.mark.parametrize(
    ("source", "max_wait"),
    [
        (Source(EXAMPLES / "tuned.yaml", {}), 0.025),
        (Source(None, {"dialect": "graph", "upstream": "https://a.example"}), 0.010),
    ],
)
def test_overrides_replace_only_what_they_name(source, max_wait):
    target_settings = {"window": {"mode": "observe"}, "verify_reads": "100%"}
    config = source.load(Overrides(target_settings, {"forward": {"ca_dir": "/ca", "listen": "0"}}))
    target = config.targets["graph"]
    assert (target.window.mode, target.verify_reads) == ("observe", 1)
    assert target.window.max_wait == max_wait
    assert config.forward.listen.port == 0
