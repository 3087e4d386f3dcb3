"""Mistakes in a `bulk` config that only requests can show, in the summary and the status."""

import json

import yaml

from tests.support.client import Ask, send
from tests.support.forwarding import environment, finish, run_command
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy
from tests.support.waiting import full_at

JSON = {"Content-Type": "application/json"}
ENDPOINT = {"call": "POST /classify", "join": "/rows", "results": "/rows", "key": "position"}


def post(path):
    return Ask("POST", path, JSON, b'{"rows": [1]}')


def status_of(proxy):
    return json.loads(proxy.admin("/status.json"))["targets"][0]


def test_the_summary_names_the_nearest_call_the_header_and_read(tmp_path):
    with Origin(lambda request: reply(body=json.loads(request.body))) as up:
        url = f"http://api.localhost:{up.port}"
        target = {"dialect": "bulk", "upstream": url, "endpoints": [ENDPOINT]}
        target["window"] = full_at(2)
        (tmp_path / "c.yaml").write_text(yaml.safe_dump({"targets": {"api": target}}))
        curl = """curl -sS -d '{"rows": [1]}' -H"""
        script = (
            f"{curl} 'Content-Type: application/json' --parallel --parallel-immediate "
            f"{url}/classify/ {url}/classify {url}/classify; "
            f"{curl} 'Content-Type:' {url}/classify"
        )
        command = run_command("c.yaml", "--verify", "--", "sh", "-c", script)
        done = finish(command, environment(), cwd=tmp_path)
    summary = done.stderr.partition("coalescer: api: ")[2]
    assert summary.count("the nearest is `POST /classify`, which has no slash at its end") == 1
    assert "add `Content-Type: application/json`" in summary
    assert "So nothing was verified" in summary
    assert "Note: 'POST /classify' counts as a write" in summary
    assert "`read: true`" in summary


async def test_read_is_named_once_for_each_endpoint_that_may_only_predict():
    endpoints = [
        ENDPOINT,
        ENDPOINT | {"call": "POST /unused"},
        ENDPOINT | {"call": "POST /created"},
        ENDPOINT | {"call": "POST /write", "read": False},
        ENDPOINT | {"call": "POST /read", "read": True},
    ]
    with (
        Origin(lambda request: reply(201 if request.target == b"/created" else 200)) as up,
        Proxy.to("bulk", up.url, endpoints=endpoints) as proxy,
    ):
        for path in ("/classify", "/created", "/write", "/read") * 2:
            await send(proxy.url, post(path))
        (record,) = proxy.events("counts_as_write")
        assert status_of(proxy)["notices"] == [record["detail"]]
    assert record["detail"].startswith("'POST /classify' counts as a write")


async def test_near_misses_are_counted_by_call_and_quote_no_caller():
    with Origin() as up, Proxy.to("bulk", up.url, endpoints=[ENDPOINT]) as proxy:
        for path in ("/classify/hush-1", "/classify/hush-2", "/hush/classify", "/health"):
            await send(proxy.url, post(path))
        status = status_of(proxy)
        assert "hush" not in proxy.log_text + json.dumps(status)
    assert [(cause["count"], cause["why"]) for cause in status["direct_causes"]] == [
        (3, "no endpoint's `call` matches it; the nearest is `POST /classify`"),
        (1, "no endpoint's `call` matches it"),
    ]


def test_a_cause_with_a_setting_is_in_the_summary_however_rare(tmp_path):
    calls = ["POST /classify", "POST /translate", "POST /summarise", "POST /embed"]
    with Origin() as up:
        url = f"http://api.localhost:{up.port}"
        endpoints = [ENDPOINT | {"call": call} for call in calls]
        target = {"dialect": "bulk", "upstream": url, "endpoints": endpoints}
        (tmp_path / "c.yaml").write_text(yaml.safe_dump({"targets": {"api": target}}))
        urls = [f"{url}/health", *(f"{url}{call.split()[1]}/" for call in calls)]
        command = run_command("c.yaml", "--", "curl", "-sS", "-X", "POST", *urls)
        summary = finish(command, environment(), cwd=tmp_path).stderr.partition("coalescer: api")[2]
    assert [summary.count(f"the nearest is `{call}`") for call in calls] == [1] * 4
