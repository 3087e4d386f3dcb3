"""No credential, query string or body reaches a log, a metric, a span or an error."""

import base64
import json
import signal

import pytest

from tests.emulators import FAULTS
from tests.emulators.array_workloads import SUBJECTS, tensor
from tests.emulators.workloads import WORKLOADS
from tests.support.client import Ask, send, send_all, send_bytes
from tests.support.collector import Collector
from tests.support.proxy import Proxy
from tests.support.waiting import until

KEY = base64.b64encode(b"hush-account-key").decode()


def secretive(workload, n):
    write = workload.write(n, "hush")
    headers = {**write.headers, "Cookie": "session=hush", "X-Api-Key": "hush"}
    if "x-ms-version" in headers:
        del headers["Authorization"]
        return Ask(write.method, write.target + "&sv=2024-05-04&sr=c&sp=w&sig=hush", headers)
    if "jsonrpc" in write.body:
        body = {**write.body, "id": "hush", "params": {**write.body["params"], "password": "hush"}}
        return Ask(write.method, write.target + "?api-key=hush", headers, body)
    if "inputs" in write.body:
        inputs = [tensor([[f"hush {n}"]], name="hush", datatype="BYTES")]
        body = {"id": "hush", "inputs": inputs, "parameters": {"password": "hush"}}
        return Ask(write.method, write.target + "?key=hush", headers, body)
    if "input" in write.body:
        body = {**write.body, "input": f"hush {n}", "user": "hush"}
        return Ask(write.method, write.target + "?key=hush", headers, body)
    return Ask(write.method, write.target, headers, {**write.body, "password": "hush"})


@pytest.mark.parametrize("name", SUBJECTS)
@pytest.mark.parametrize("log_format", ["json", "console"])
async def test_no_secret_is_given_away_under_any_fault(name, log_format):
    dialect, workload, *_ = SUBJECTS[name]
    window = {"mode": "fixed", "max_wait": "500ms", "max_requests": 2}
    settings = {"window": window, "timeout": "1s", "probe_interval": 0, **workload.settings}
    if dialect == "azure-blob":
        settings |= {"account": "account1", "account_key": "${KEY}"}
    with (
        workload.emulator() as up,
        Collector() as collector,
        Proxy.to(dialect, up.url, env={"KEY": KEY}, **settings) as proxy,
    ):
        log = {"level": "debug", "requests": True, "format": log_format}
        tracing = collector.settings if log_format == "json" else {}
        proxy.write_config({**proxy.config, "log": log, **tracing})
        proxy.process.send_signal(signal.SIGHUP)
        await until(lambda: "reloaded" in proxy.log_text, "the log settings to apply")
        up.faults.extend(FAULTS)
        answers = []
        for n in range(len(FAULTS) + 1):
            if n == len(FAULTS):
                up.refuse()
            answers += await send_all(proxy.url, [secretive(workload, 2 * n + i) for i in (0, 1)])
        for url in (proxy.url, proxy.admin_url):
            await send_bytes(url, b"GET /?sig=hush HTTP/1.1\r\nAuthorization: hush\x00\r\n\r\n")
        errors = [repr(answer) for answer in answers if answer.header("proxy-status")]
        public = [proxy.log_text, proxy.admin("/metrics"), proxy.admin("/status.json"), *errors]
    assert errors and bool(collector.spans("client")) == bool(tracing)
    public += [repr(export.body) for export in collector.requests]
    assert "batch_failed" in public[0]
    basic = base64.b64encode(b"user-hush").decode()
    for text in public:
        assert not any(secret in text for secret in ("hush", KEY, basic)), text


async def test_a_path_cannot_add_a_log_line_or_a_label():
    path = '/a%0d%0a"}{"event":"forged"}\\n'
    graph = WORKLOADS["graph"]
    with (
        graph.emulator() as up,
        Proxy.to("graph", up.url, top={"log": {"requests": True}}) as proxy,
    ):
        await send(proxy.url, Ask("GET", path))
        await until(lambda: proxy.events("request"), "the log line")
        records = [json.loads(line) for line in proxy.log_text.splitlines()]
        assert "forged" not in proxy.admin("/metrics")
    assert [record["event"] for record in records] == ["ready", "request"]
    assert records[1]["path"] == path
