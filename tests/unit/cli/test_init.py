from pathlib import Path

import pytest
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.config import file

CONFIG = Path(__file__).parents[3] / "config"
NAMES = sorted(path.stem for path in CONFIG.glob("*.yaml"))


def run(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.mark.parametrize("name", NAMES)
def test_an_example_is_its_file_and_passes_with_no_warning(name, tmp_path, monkeypatch):
    monkeypatch.delenv("BLOB_KEY", raising=False)
    printed = run("init", name)
    assert (printed.stdout, printed.stderr) == ((CONFIG / f"{name}.yaml").read_text(), "")
    (tmp_path / "c.yaml").write_text(printed.stdout)
    checked = run("check", str(tmp_path / "c.yaml"))
    assert (checked.exit_code, checked.stderr) == (0, "")


def test_the_list_has_a_short_line_for_each_example():
    lines = run("init").stdout.splitlines()
    described = dict(line.split(maxsplit=1) for line in lines)
    assert list(described) == NAMES
    assert described["json-rpc"] == "An Ethereum node"
    assert [line for line in lines if len(line) > 100] == []


@pytest.mark.parametrize("name", ["JSON_RPC", "json-rpc.yaml", "config/json-rpc.yaml"])
def test_other_spellings_of_a_name(name):
    assert run("init", name).stdout == run("init", "json-rpc").stdout


@pytest.mark.parametrize(
    ("name", "expected"),
    [("kserv", "Did you mean 'kserve'"), ("../compose", "`coalescer init` lists"), ("", "lists")],
)
def test_an_unknown_name_prints_no_config(name, expected):
    result = run("init", name)
    assert (result.exit_code, result.stdout) == (2, "")
    assert expected in result.stderr


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--dialect", "bulk", "--upstream", "http://a.example"], "`coalescer init bulk`"),
        ([], "`coalescer init`"),
        (["nowhere.yaml"], "`coalescer init`"),
    ],
)
def test_a_message_that_asks_for_a_file_names_the_command(arguments, expected):
    assert expected in run("check", *arguments).stderr


def test_an_optional_secret_is_used_if_it_is_set(monkeypatch):
    monkeypatch.setenv("BLOB_KEY", "a2V5")
    assert file.read(CONFIG / "several.yaml").targets["blobs"].options.account_key == b"key"
    monkeypatch.delenv("BLOB_KEY")
    assert file.read(CONFIG / "several.yaml").targets["blobs"].options.account_key is None
