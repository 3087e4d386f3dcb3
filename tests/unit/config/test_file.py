import dataclasses
import re
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.config import file, settings
from coalescer.dialects import DIALECTS
from coalescer.schema import sections, values

ROOT = Path(__file__).parents[3]
GRAPH = "targets:\n  g:\n    dialect: graph\n    upstream: https://graph.example\n"
BLOB = GRAPH.replace("graph\n", "azure-blob\n")
KEY = "c2VjcmV0LWtleQ=="


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.setenv("BLOB_KEY", KEY)

    def run(content):
        path = tmp_path / "proxy.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return CliRunner().invoke(main, ["check", str(path)], catch_exceptions=False)

    return run


@pytest.mark.parametrize("example", sorted(ROOT.glob("config/*.yaml")), ids=lambda path: path.name)
def test_each_example_passes_and_what_check_prints_is_itself_a_config(example, check):
    first = check(example.read_text())
    assert first.exit_code == 0, first.output
    assert check(first.output.replace("'***'", KEY)).output == first.output


@pytest.mark.parametrize(
    "saved",
    [
        GRAPH.encode("utf-8-sig"),
        GRAPH.replace("\n", "\r\n").encode(),
        GRAPH.replace("\n", "\r\n").encode("utf-16"),
        GRAPH.encode("utf-16-be"),
        GRAPH.encode("utf-16-le"),
        GRAPH.encode("utf-32"),
        GRAPH.replace(" ", "\u00a0").encode(),
        GRAPH.replace("graph\n", "Graph\n").encode(),
        GRAPH.replace("https://graph.example", "HTTPS://Graph.example:443/").encode(),
        (GRAPH + "    window:\n    prefix: /\n    timeout: 100 S\n").encode(),
    ],
    ids=range(10),
)
def test_a_file_saved_another_way_loads_like_a_clean_one(saved, check):
    result = check(saved)
    assert (result.exit_code, result.output) == (0, check(GRAPH).output)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "targets: expected at least one"),
        ("- a", "expected keys and values, but found a list"),
        ("target: {}", "target: unknown key. Did you mean 'targets'?"),
        (GRAPH + "    windw: {}", "targets.g.windw: unknown key. Did you mean 'window'?"),
        (
            GRAPH + "    window: {maxWait: 1s}",
            "window.maxWait: unknown key. Did you mean 'max_wait'",
        ),
        (
            GRAPH + "    window: {max_wait:50ms}",
            "max_wait: unknown key. Put a space after the colon",
        ),
        (GRAPH + "    windw:", "Did you mean 'window'?"),
        (GRAPH + '    host: "\\UFFFFFFFF"', "impossible escape"),
        (GRAPH + "    account: abc", "targets.g.account: unknown key"),
        (GRAPH.replace("graph\n", "grph\n"), "but found 'grph'. Did you mean 'graph'?"),
        (GRAPH.replace("dialect", "dialekt"), "Did you mean 'dialect'?"),
        ("targets: {g: {dialect: graph}}", "targets.g.upstream: missing; expected an http"),
        (GRAPH.replace("https://", ""), "targets.g.upstream: expected an http:// or https:// URL"),
        (GRAPH + "    window: {max_requests: 21}", "window.max_requests: expected at most 20"),
        (BLOB + "    window: {max_bytes: 5MB}", "window.max_bytes: expected at most 4000000"),
        (GRAPH + "    window: {max_wait: 10}", "window.max_wait: expected a duration with a unit"),
        (GRAPH + "    window: {max_wait: 2m}", "window.max_wait: expected less than `timeout`"),
        (GRAPH + "    max_in_flight: 0", "max_in_flight: expected a whole number, 1 or more"),
        (GRAPH + "    max_queued: 1,000", "max_queued: expected a whole number"),
        (GRAPH + "    timeout: [1s]", "timeout: expected a duration"),
        (GRAPH + "    exclude: [sendMail]", "exclude[0]: expected [METHOD] PATH"),
        (GRAPH + "    part_headers: [Authorization]", "'authorization' has a fixed meaning"),
        (GRAPH + "    host: ${NO_SUCH}", "host: the environment variable 'NO_SUCH' is not set"),
        (GRAPH + "    ca_file: nowhere.pem", "nowhere.pem cannot be read"),
        (GRAPH + "    ca_file: proxy.yaml", "ca_file: expected PEM certificates"),
        (GRAPH + "    dialect: arm", "line 5, column 5: not valid YAML: the key 'dialect' appears"),
        (GRAPH + "\tprefix: /a", "use spaces, not tabs"),
        (GRAPH + "    window: {max_wait: ${W}}", "put ${NAME} in quotes"),
        (GRAPH + "listen: localhost", "listen: expected HOST:PORT"),
        (GRAPH + "listen: 9464", "listen: is the `admin` address too"),
        (GRAPH + "tls: {cert: proxy.yaml}", "tls.key: missing"),
        (GRAPH + "tls: {cert: proxy.yaml, key: proxy.yaml}", "tls: expected a PEM certificate"),
        (GRAPH + GRAPH.replace("targets:\n  g", "  h"), "targets.h: has the same route as 'g'"),
        (BLOB + f"    account_key: {KEY}", "targets.g.account: missing"),
        (BLOB + f"    account: abc\n    account_key: {KEY}\n    prefix: /b", "covers the path"),
        (GRAPH.encode() + b"# caf\xe9", "line 5: not valid UTF-8"),
        (GRAPH + "# \x07", "line 5: not valid YAML"),
        pytest.param("[" * 5000, "nested too deeply", id="deep"),
    ],
)
def test_a_wrong_config_gives_one_line_with_the_file_and_the_cause(content, expected, check):
    result = check(content)
    assert result.exit_code == 1
    (line,) = result.output.splitlines()
    assert "proxy.yaml: " in line
    assert expected in line


@pytest.mark.parametrize(
    "lines",
    [
        "account: abc\n    account_key: ${BLOB_KEY}",
        f"account: abc\n    account_key: {KEY}!",
        f"account: abc\n    account_key: '{KEY}",
        f"account: abc\n    account_key:{KEY}\n    prefix: /a",
        f"window: {{account_key:{KEY}}}",
        f"account: {KEY}",
        "timeout: ${BLOB_KEY}",
        'listen: 1\n    tls: {cert: proxy.yaml, key: "${BLOB_KEY}"}',
        f"proxy: http://user:{KEY}@proxy.example:3128",
        f"proxy: socks://user:{KEY}@proxy.example",
        f"public_url: https://a.example/?sig={KEY}",
    ],
)
def test_check_prints_no_secret_whether_it_passes_or_not(lines, check):
    output = check(f"{BLOB}    {lines}\n").output
    assert output
    assert KEY.rstrip("=") not in output
    assert "secret-key" not in output


def test_values_come_from_the_environment_and_yaml_anchors_work(check, monkeypatch):
    monkeypatch.setenv("SIZE", "7")
    content = GRAPH.replace("  g:", "  g: &base") + "    max_in_flight: ${SIZE}\n"
    shown = yaml.safe_load(check(content + "  no: {<<: *base, prefix: /x/}\n").output)
    assert shown["targets"]["no"]["max_in_flight"] == 7
    assert shown["targets"]["no"]["prefix"] == "/x"


def test_the_manual_lists_every_setting():
    manual = set(re.findall(r"[a-z_]+", (ROOT / "docs/configuration.md").read_text()))
    kinds = [value for value in vars(settings).values() if dataclasses.is_dataclass(value)]
    kinds += [dialect.options_type for dialect in DIALECTS.values()]
    assert {name for section in kinds for name in sections.names(section)} <= manual


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (GRAPH + "    window.max_wait: 20ms", "write `window: {max_wait: 20ms}` here"),
        (GRAPH + "log.level: debug", "write `log: {level: debug}` at the top level"),
        (GRAPH + "window.max_wait: 20ms", "`window: {max_wait: 20ms}` in a target"),
        (GRAPH + "targets.g.timeout: 5s", "`timeout: 5s` right under `g`"),
        (GRAPH + "    max_wait: 20ms", "write `window: {max_wait: 20ms}` here"),
        (GRAPH + "    window: {rate_limit: 1/1s}", "`rate_limit: ...` right under `g`"),
        (GRAPH + "    max_reply_bytes: 1GB", "`limits: {max_reply_bytes: 1GB}` at the top level"),
        (GRAPH + "  window: {max_wait: 1s}", "`window: ...` in a target"),
        (GRAPH + "  admin: 9000", "`admin: 9000` at the top level"),
        (GRAPH + "service_root: /a", "`service_root: ...` in a target"),
        (GRAPH + "    service_root: /a", "It is a setting of `odata`"),
        (GRAPH + f"account_key: {KEY}", "`account_key: ...` in a target"),
        (GRAPH + "    h: {dialect: arm}", "`targets: {h: {dialect: ..., upstream: ...}}`"),
        ("dialect: graph\nupstream: https://a.example", "targets: missing; a target's keys go"),
        ("crm: {dialect: dataverse}", "`targets: {crm: {dialect: ..., upstream: ...}}`"),
        ("targets:\ncrm: {dialect: dataverse}", "A target goes right under `targets`"),
        ("targets: {dialect: graph}", "the target has no name; write `targets: {NAME: {"),
        ("targets: [{dialect: graph}]", "found a list; write `targets: {NAME: {"),
        (GRAPH.replace("https://graph.example", "\u201chttps://a.example\u201d"), "curly quotes"),
        (GRAPH + "    ca_file: \u2018a.pem\u2019", "ca_file: curly quotes"),
        (GRAPH + "    exclude: [\u201c/a,/b\u201d]", "curly quotes"),
        (GRAPH + "    \u201ctimeout\u201d: 1s", "curly quotes"),
        (GRAPH + "    host: \u201ca: b\u201d", "curly quotes"),
        (GRAPH + "    exclude: [*/sendMail]", "starts with * in quotes"),
        (f"```yaml\n{GRAPH}```", "delete the ``` lines"),
        (GRAPH + "     timeout: 1s", "line up the keys"),
        (GRAPH + "    host: ${NO_SUCH:a}", "write ${NAME} or ${NAME:-default}"),
        (GRAPH + "    host: ${A:-${B:-${C}}}", "defaults nest only once"),
        *(
            (GRAPH + f"    rate_limit: {rate}", "such as 6000/5m or 20/1s, or `none`")
            for rate in ("6000", "6000/5", "0/1s", "1/0s", "1.5/1s", "-1/1s", "/1s", "off", "[1]")
        ),
        *(
            (GRAPH + f"    verify_reads: {share}", "with its % sign, such as 1%")
            for share in ("1", "0.01", "101%", "-1%", "true")
        ),
        (GRAPH + "    rate_limit_scope: tenant", "expected one of credential, user, target"),
        (GRAPH + "    window: {mode: observer}", "Did you mean 'observe'?"),
        (GRAPH + "    window: {target_latency: 300}", "target_latency: expected a duration with"),
        (GRAPH + "    window: {target_latency: 0s}", "above zero"),
        (GRAPH + "    window: {target_latency: 100s}", "less than `timeout`, which is 100s"),
        (GRAPH + "limits: {max_reply_bytes: 200M}", "a size above zero, such as 64KiB or 4MB"),
    ],
)
def test_a_mistake_is_shown_its_mend(content, expected, check):
    result = check(content)
    assert result.exit_code == 1
    assert expected in result.stderr


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("${NO_SUCH:-/a}", "/a"),
        ("${EMPTY:-/a}", "/a"),
        ("${SET:-/a}", "/set"),
        ("${NO_SUCH:-${SET}}/b", "/set/b"),
        ("${NO_SUCH:-${EMPTY:-/a}}", "/a"),
        ("${SET:-${NO_SUCH}}", "/set"),
        ("/a${NO_SUCH:-}${SET}", "/a/set"),
        ("/$${SET:-a}", "/${SET:-a}"),
    ],
)
def test_a_variable_may_have_a_default(written, meant, monkeypatch):
    monkeypatch.setenv("SET", "/set")
    monkeypatch.setenv("EMPTY", "")
    assert sections.read_value(values.ValueType("text", str), written, "key") == meant


@pytest.mark.parametrize(
    ("line", "rate_limit", "pace"),
    [
        ("", None, (6000, 300)),
        ("rate_limit: None", None, None),
        ("rate_limit: 20 / s", (20, 1), None),
        ("rate_limit: 1/1234567s", (1, 1234567), None),
        ("verify_reads: 0.00001%", None, (6000, 300)),
    ],
)
def test_what_check_prints_keeps_the_limit_and_the_pace(line, rate_limit, pace, check, tmp_path):
    first = check(GRAPH.replace("graph\n", "dataverse\n") + f"    {line}").stdout
    assert ("paces its calls for 6000/5m" in first) is bool(pace)
    assert check(first).stdout == first
    target = file.read(tmp_path / "proxy.yaml").targets["g"]
    assert (target.rate_limit, target.pace) == (rate_limit, pace)


def test_a_warning_goes_to_standard_error_and_the_check_passes(check):
    result = check(GRAPH + "    exclude: [POST /me/sendMail]")
    assert result.exit_code == 0
    assert yaml.safe_load(result.stdout)["targets"]["g"]["exclude"] == ["POST /me/sendMail"]
    assert re.fullmatch(r"Warning: \S+proxy.yaml: targets.g.exclude\[0\]: .*\n", result.stderr)
