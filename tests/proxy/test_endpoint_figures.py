"""Requests, calls and batch sizes for each configured endpoint or model."""

import signal

import yaml

from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.bulk_workload import CREATE, LOOKUP, BulkWorkload
from tests.support.client import Ask, send, send_all
from tests.support.forwarding import environment, finish, run_command
from tests.support.proxy import Proxy
from tests.support.waiting import full_at, until

BULK = BulkWorkload()


def figures(proxy, name):
    return {
        "requests": proxy.metric("endpoint_requests_total", name=name),
        "batch calls": proxy.metric("endpoint_calls_total", name=name, kind="batch"),
        "direct calls": proxy.metric("endpoint_calls_total", name=name, kind="direct"),
        "parts": proxy.metric("endpoint_batch_size_sum", name=name),
    }


async def test_the_endpoints_add_up_to_what_the_upstream_got():
    with (
        BULK.emulator() as up,
        Proxy.to("bulk", up.url, window=full_at(3), endpoints=[LOOKUP, CREATE]) as proxy,
    ):
        missing = Ask("GET", "/users/missing", BULK.headers("a"))  # is asked again directly
        await send_all(proxy.url, [BULK.read(0), BULK.read(1), missing])
        await send_all(proxy.url, map(BULK.write, range(6)))
        await send(proxy.url, Ask("GET", "/users/item-0?forged=1", BULK.headers("a")))
        await send(proxy.url, Ask("GET", "/forged", BULK.headers("a")))
        lookup, create = figures(proxy, "GET /users/{id}"), figures(proxy, "POST /users")
        assert lookup == {"requests": 4, "batch calls": 1, "direct calls": 2, "parts": 3}
        assert create == {"requests": 6, "batch calls": 2, "direct calls": 0, "parts": 6}
        assert proxy.metric("endpoint_calls_total") == len(up.calls) - 1
        assert "forged" not in proxy.admin("/metrics")

        proxy.config["targets"]["api"]["endpoints"] = [CREATE]
        proxy.write_config(proxy.config)
        proxy.process.send_signal(signal.SIGHUP)
        await until(lambda: proxy.events("reloaded"), "the reload")
        await send_all(proxy.url, map(BULK.write, range(6, 9)))
        assert figures(proxy, "POST /users")["requests"] == 9
        assert "GET /users/{id}" not in proxy.admin("/status.json")


async def test_models_are_counted_under_the_configs_pattern():
    dialect, workload, *_ = SUBJECTS["open-inference"]
    asks = [workload.read(n) for n in range(4)]
    for n, ask in enumerate(asks):
        ask.target = ask.target.replace("scorer", f"ranker-{n % 2 + 1}")
    with (
        workload.emulator() as up,
        Proxy.to(dialect, up.url, window=full_at(2), **workload.settings) as proxy,
    ):
        await send_all(proxy.url, asks)
        ranker = figures(proxy, "ranker-*")
        assert (ranker["requests"], ranker["batch calls"], ranker["parts"]) == (4, 2, 4)
        assert not any(figures(proxy, "scorer").values())
        assert "ranker-1" not in proxy.admin("/metrics")


def test_the_summary_of_run_has_a_line_for_each_endpoint(tmp_path):
    def summary(up, window):
        target = {"dialect": "bulk", "upstream": up.url, "window": window, **BULK.settings}
        (tmp_path / "c.yaml").write_text(yaml.safe_dump({"targets": {"api": target}}))
        curl = "curl --no-progress-meter -H 'Authorization: Bearer a'"
        script = (
            f"{curl} --parallel --parallel-immediate '{up.url}/users/item-[1-6]'; "
            f"{curl} -H 'Coalescer-Bypass: 1' --json '{{}}' {up.url}/users"
        )
        command = run_command("--config", tmp_path / "c.yaml", "--", "sh", "-c", script)
        return finish(command, environment()).stderr.splitlines()[1:4]

    with BULK.emulator() as up:
        assert summary(up, full_at(3)) == [
            "  `GET /users/{id}`: 6 requests made 2 upstream calls, 4 saved (67%). "
            "The mean batch size was 3.0.",
            "  `POST /users`: 1 request made 1 upstream call, none saved.",
            "  No request arrived for `POST /v1/models/{model}:predict`.",
        ]
        lookup, create, _ = summary(up, {"mode": "observe"})
    assert "6 requests went direct; batching would have made" in lookup
    assert "1 request went direct; batching would have made 1 upstream call" in create
