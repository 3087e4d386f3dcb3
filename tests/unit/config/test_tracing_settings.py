import sys

import pytest
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.config.build import build
from coalescer.errors import ConfigError
from coalescer.telemetry.tracing.export import Traces

TARGETS = {"api": {"dialect": "graph", "upstream": "https://graph.microsoft.com"}}
ENDPOINT = "{endpoint: 'http://collector:4318'}"


@pytest.fixture
def check(tmp_path):
    def run(tracing, **env):
        (tmp_path / "c.yaml").write_text(f"tracing: {tracing}\ntargets: {TARGETS}")
        return CliRunner().invoke(main, ["check", str(tmp_path / "c.yaml")], env=env)

    return run


@pytest.mark.parametrize(
    ("endpoint", "url"),
    [
        ("http://a:4318/", "http://a:4318/v1/traces"),
        ("http://a:4318/v1/traces", "http://a:4318/v1/traces"),
        ("https://a/otlp", "https://a/otlp/v1/traces"),
        (None, "http://whole/spans"),
    ],
)
def test_the_setting_outranks_the_variables(endpoint, url, monkeypatch):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "http://base")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "http://whole/spans")
    assert build({"targets": TARGETS, "tracing": {"endpoint": endpoint}}).tracing.url() == url


def test_check_prints_the_section_with_no_warning(check):
    result = check(ENDPOINT)
    assert "tracing:\n  endpoint: http://collector:4318\n" in result.stdout and not result.stderr


def test_check_names_the_extra_if_it_is_missing(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "opentelemetry.exporter.otlp.proto.http", None)
    result = check(ENDPOINT)
    (line,) = result.stderr.splitlines()
    assert result.exit_code and "tracing: needs the extra `coalescer-proxy[tracing]`" in line


@pytest.mark.parametrize(
    ("tracing", "env", "is_valid", "words"),
    [
        ("{}", {}, False, "tracing.endpoint: missing"),
        ("{endpoint: 'collector:4318'}", {}, False, "expected an http:// or https:// URL"),
        ("{}", {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://a:hush@b"}, False, "OTLP_ENDPOINT: expec"),
        ("{endpoint: 'http://a:4317'}", {}, True, "gRPC"),
        (ENDPOINT, {"OTEL_TRACES_SAMPLER": "xray"}, True, "OTEL_TRACES_SAMPLER is ignored"),
        (ENDPOINT, {"OTEL_TRACES_EXPORTER": "none"}, True, "switches it off"),
        (
            ENDPOINT,
            {"OTEL_TRACES_SAMPLER": "traceidratio", "OTEL_TRACES_SAMPLER_ARG": "1%"},
            True,
            "a number from 0 to 1",
        ),
    ],
)
def test_check_explains_a_mistake(check, tracing, env, is_valid, words):
    result = check(tracing, **env)
    assert (result.exit_code == 0) == is_valid
    assert words in result.stderr and "hush" not in result.output


def test_a_bad_limit_is_named_at_the_start(monkeypatch):
    monkeypatch.setenv("OTEL_BSP_MAX_QUEUE_SIZE", "many")
    with pytest.raises(ConfigError, match="OTEL_BSP_MAX_QUEUE_SIZE must be a whole number"):
        Traces({})
