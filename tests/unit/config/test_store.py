"""`rate_limit_store`, as `check` sees it."""

import sys

import pytest
import yaml
from click.testing import CliRunner

from coalescer.cli import main


@pytest.fixture
def check(tmp_path):
    def run(url, limit="5/1s"):
        target = {"dialect": "dataverse", "upstream": "https://shop.example", "rate_limit": limit}
        path = tmp_path / "c.yaml"
        path.write_text(yaml.safe_dump({"rate_limit_store": url, "targets": {"shop": target}}))
        return CliRunner().invoke(main, ["check", str(path)])

    return run


@pytest.mark.parametrize("url", ["redis://:hush@redis:6379/0", "rediss://me:hush%3F@[::1]"])
def test_the_password_is_masked(check, url):
    result = check(url)
    assert (result.exit_code, result.stderr) == (0, "")
    assert "://***@" in result.stdout and "hush" not in result.stdout


@pytest.mark.parametrize(
    "url",
    [
        "redis:6379",
        "http://:hush@redis",
        "redis://:hush@",
        "redis://:hush@redis:port",
        "redis://:hush@redis/one",
        "redis://:hush/word@redis",
        "redis://:hush#word@redis",
        "redis://redis?password=hush",
        "redis://:hush@redis?ssl_ca_certs=/ca.pem",
    ],
)
def test_a_bad_url_gets_one_line_with_the_right_form(check, url):
    result = check(url)
    (line,) = result.stderr.splitlines()
    assert result.exit_code and "rate_limit_store: expected redis://[USER:PASSWORD@]HOST" in line
    assert "hush" not in line


def test_a_missing_file_is_named(check):
    assert "`ssl_ca_certs` names does not" in check("rediss://redis?ssl_ca_certs=/no/ca.pem").stderr


def test_a_missing_extra_is_named(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "redis", None)
    (line,) = check("redis://redis").stderr.splitlines()
    assert "rate_limit_store: needs the extra `coalescer-proxy[redis]`" in line


def test_a_store_with_nothing_to_share_gets_a_warning(check):
    assert "no effect until a target has" in check("redis://redis", "none").stderr
