"""What a collector receives, and what the upstream sees of it."""

import asyncio
import signal
import subprocess
import sys
import threading

import pytest

from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.bulk_workload import BulkWorkload
from tests.support.client import Ask, send, send_all, send_bytes
from tests.support.collector import PROMPTLY, Collector, caller_id, traced
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy
from tests.support.waiting import full_at, queued, start, start_in_order, until

BULK = BulkWorkload()


@pytest.fixture
def up():
    with BULK.emulator() as emulator:
        yield emulator


@pytest.fixture
def collector():
    with Collector() as server:
        yield server


def proxy_to(up, collector, parts=1, env=None, **settings):
    settings = {"window": full_at(parts), **BULK.settings, **settings}
    return Proxy.to("bulk", up.url, top=collector.settings, env=env, **settings)


def reads(count, flags="01"):
    return [traced(BULK.read(n), n, flags) for n in range(count)]


async def reload(proxy, config):
    before = len(proxy.events("reloaded"))
    proxy.write_config(config)
    proxy.process.send_signal(signal.SIGHUP)
    await until(lambda: len(proxy.events("reloaded")) > before, "the reload")


async def test_five_callers_give_five_request_spans_and_one_batch_span(up, collector):
    # No span is due before the exit, so these are also the ones that are flushed then.
    with proxy_to(up, collector, 5, {"OTEL_BSP_SCHEDULE_DELAY": "600000"}) as proxy:
        *early, last = reads(5)
        waiting = await start_in_order(proxy, early)
        await asyncio.sleep(0.1)
        await asyncio.gather(*waiting, send(proxy.url, last))
        assert not collector.requests
    assert {each.target for each in collector.requests} == {b"/v1/traces"}
    requests = sorted(collector.spans("server"), key=lambda span: span.parent)
    (batch,), (call,) = collector.spans("client"), up.calls
    assert [span.parent for span in requests] == [*map(caller_id, range(5))]
    assert sorted(batch.links) == [span.id for span in requests]
    assert batch.parent is None and call.headers.get("traceparent")[:53] == f"00-{batch.id}-"
    assert int(call.headers.get("traceparent")[53:], 16) & 1
    assert (batch.name, batch.is_error) == ("POST", False)
    assert batch.attributes == {
        "http.request.method": "POST",
        "http.response.status_code": 200,
        "server.address": "127.0.0.1",
        "server.port": int(up.url.rpartition(":")[2]),
        "url.full": f"{up.url}/users/batchGet",
        "coalescer.target": "api",
        "coalescer.batch.size": 5,
    }
    for n, span in enumerate(requests):
        assert (0.1 if n < 4 else 0) <= span.attributes.pop("coalescer.wait.seconds") < span.seconds
        assert (span.name, span.links, span.is_error) == ("GET /users/{id}", [batch.id], False)
        assert span.resource["service.name"] == "coalescer"
        assert span.attributes == {
            "http.request.method": "GET",
            "http.response.status_code": 200,
            "http.route": "/users/{id}",
            "url.path": f"/users/item-{n}",
            "url.scheme": "http",
            "coalescer.target": "api",
            "coalescer.endpoint": "GET /users/{id}",
            "coalescer.mode": "batched",
            "coalescer.batch.size": 5,
            "coalescer.wait.reason": "max_requests",
        }


async def test_every_dialects_batch_call_carries_its_span(collector):
    for name, (dialect, workload, *_) in SUBJECTS.items():
        settings = {"window": full_at(2), "top": collector.settings, **workload.settings}
        with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
            answers = await send_all(proxy.url, [traced(workload.write(n), n) for n in (0, 1)])
        assert [answer.how for answer in answers] == ["batched; size=2"] * 2, name
        batch = collector.spans("client")[-1]
        assert batch.id in up.batches[0].headers.get("traceparent") and len(batch.links) == 2, name


async def test_the_callers_sampling_decision_is_followed(up, collector):
    with proxy_to(up, collector, 3) as proxy:
        await send_all(proxy.url, reads(3, "00"))
        await send_all(proxy.url, [*reads(2, "00"), traced(BULK.read(2), 2)])
    (request,), (batch,) = collector.spans("server"), collector.spans("client")
    assert request.parent == caller_id(2) and batch.links == [request.id]
    unsampled, sampled = (call.headers.get("traceparent") for call in up.calls)
    assert unsampled.endswith("-00") and len(unsampled) == 55 and batch.id in sampled


async def test_a_large_batch_links_to_all_its_callers_and_to_merged_ones(up, collector):
    endpoints = [{**BULK.settings["endpoints"][1], "max_items": 150}, BULK.settings["endpoints"][0]]
    with proxy_to(up, collector, 150, endpoints=endpoints) as proxy:
        await send_all(proxy.url, [traced(BULK.write(n), n) for n in range(150)])
        await start_in_order(proxy, [traced(BULK.read(n // 2), n) for n in range(3)])
    assert [len(span.links) for span in collector.spans("client")] == [150, 3]
    modes = [span.attributes["coalescer.mode"] for span in collector.spans("server")]
    assert modes.count("merged") == 1


async def test_a_direct_request_is_sent_as_it_came_and_its_span_says_why(up, collector):
    with proxy_to(up, collector, rate_limit="1/500ms") as proxy:
        await send(proxy.url, traced(Ask("GET", "/users/item-0?unlisted=1", BULK.headers("a")), 0))
        await send(proxy.url, BULK.read(1))
    assert [call.headers.get("traceparent") for call in up.calls] == [f"00-{caller_id(0)}-01", None]
    unbatchable, lone = collector.spans()
    assert (unbatchable.parent, lone.parent) == (caller_id(0), None)
    assert unbatchable.attributes["coalescer.direct.reason"] == "query"
    assert "coalescer.wait.reason" not in unbatchable.attributes
    assert lone.attributes["coalescer.direct.reason"] == "alone"
    assert lone.attributes["coalescer.wait.reason"] == "rate_limit"


async def test_failures_resends_and_callers_who_leave_are_shown(up, collector):
    with proxy_to(up, collector, 2, PROMPTLY, prefix="/api") as proxy:
        up.faults.extend(["reset_after", "reset_after"])
        await send_all(proxy.url, [BULK.write(0), BULK.write(1)])
        await send_all(proxy.url, reads(2))
        leaving = start(proxy, BULK.read(5))
        await queued(proxy, 1)
        leaving.cancel()
        await queued(proxy, 0)
        await send(proxy.url.removesuffix("/api"), traced(Ask("GET", "/nowhere"), 9))
        await send_bytes(proxy.url, b"\x00 nonsense\r\n\r\n")
    write, _, read, _, left, unrouted, nonsense = collector.spans("server")
    batch = collector.spans("client")[0]
    assert batch.is_error and batch.attributes["error.type"] == "no_answer"
    assert write.is_error and write.attributes["error.type"] == "upstream_broke"
    assert read.events == [("coalescer.resend", {"coalescer.resend.reason": "unknown"})]
    assert not read.is_error and read.attributes["http.response.status_code"] == 200
    assert left.attributes["coalescer.error"] == "caller_left" and not left.is_error
    assert left.attributes["coalescer.wait.seconds"] > 0
    assert unrouted.parent == caller_id(9) and not unrouted.is_error
    assert unrouted.attributes["coalescer.error"] == "no_route"
    assert (nonsense.name, nonsense.attributes["http.request.method"]) == ("HTTP", "_OTHER")


async def test_a_path_shows_no_key_and_cannot_spoil_an_export(collector):
    shown = {
        b"/v3/9aa3d95b3bc440fa88ea12eaa4456161": "/v3/REDACTED",
        b"/roleEligibilityScheduleRequests/7": "/roleEligibilityScheduleRequests/7",
        b"/a;jsessionid=hush": "/a",
        b"/a?sig=hush": "/a",
        b"http://user:hush@host/a?hush": "/a",
        b"/caf\xe9": "/caf\\udce9",
        b"/a" * 5000: "/a" * 128,
    }
    with Origin() as up, Proxy.to("json-rpc", up.url, top=collector.settings) as proxy:
        for uri in shown:
            await send_bytes(proxy.url, b"GET %b HTTP/1.1\r\nHost: h\r\n\r\n" % uri)
    assert [span.attributes["url.path"] for span in collector.spans()] == [*shown.values()]


async def test_the_usual_variables_are_followed(up, collector):
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"{collector.url}/otlp/",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-key=k%201",
        "OTEL_SERVICE_NAME": "shop-batcher",
        "OTEL_RESOURCE_ATTRIBUTES": "team=shop",
        "OTEL_TRACES_SAMPLER": "parentbased_traceidratio",
        "OTEL_TRACES_SAMPLER_ARG": "0",
    }
    for top, more in (
        ({}, {}),
        ({"tracing": {}}, {"OTEL_SDK_DISABLED": "true"}),
        ({"tracing": {}}, {}),
    ):
        assert not collector.requests
        with Proxy.to("bulk", up.url, top=top, env=env | more, **BULK.settings) as proxy:
            await send(proxy.url, BULK.read(1))
            await send(proxy.url, *reads(1))
    (export,), (span,) = collector.requests, collector.spans()
    assert (export.target, export.header("x-key")) == (b"/otlp/v1/traces", b"k 1")
    assert span.parent == caller_id(0)
    assert (span.resource["service.name"], span.resource["team"]) == ("shop-batcher", "shop")


async def test_a_collector_that_hangs_delays_nobody_and_the_queue_is_bounded(up):
    released = threading.Event()
    env = {"OTEL_BSP_MAX_QUEUE_SIZE": "8", "OTEL_EXPORTER_OTLP_TIMEOUT": "600"}
    with Collector(lambda request: released.wait(120) and reply()) as collector:
        with proxy_to(up, collector, 4, env) as proxy:
            for _ in range(10):
                assert {a.status for a in await send_all(proxy.url, reads(4))} == {200}
            await collector.receive(8)
            # Of 50 spans, at most one export's and one queue's are held.
            assert proxy.metric("spans_total", result="dropped") >= 50 - 2 * 8
            proxy.process.terminate()
            await asyncio.to_thread(proxy.process.wait, 25)
            reasons = [record["reason"] for record in proxy.events("spans_lost")]
        released.set()
    assert reasons == ["dropped", "not_flushed"]


async def test_the_log_says_why_an_export_failed(up):
    env = PROMPTLY | {"OTEL_EXPORTER_OTLP_HEADERS": "x-key=hush,hush"}
    with Collector(lambda request: reply(401)) as collector, proxy_to(up, collector, 1, env) as p:
        await send(p.url, BULK.read(0))
        (record,) = await until(lambda: p.events("spans_lost"), "the warning")
        assert p.metric("spans_total", result="failed") == 1 and "hush" not in p.log_text
    assert "answered 401" in record["detail"] and "`tracing.endpoint`" in record["detail"]


async def test_a_reload_turns_it_on_moves_it_and_turns_it_off(up, collector):
    settings = {"window": full_at(2), "env": PROMPTLY, **BULK.settings}
    with Collector() as other, Proxy.to("bulk", up.url, **settings) as proxy:
        plain = proxy.config
        await send_all(proxy.url, reads(2))
        await reload(proxy, plain | collector.settings)
        await send_all(proxy.url, reads(2))
        await collector.receive(3)
        first, second = reads(2)
        (waiting,) = await start_in_order(proxy, [first])
        await reload(proxy, plain | other.settings)
        await asyncio.gather(waiting, send(proxy.url, second))
        await reload(proxy, plain)
        await send_all(proxy.url, reads(2))
    assert len(collector.spans()) == len(other.spans()) == 3
    assert [bool(call.headers.get("traceparent")) for call in up.calls] == [
        False,
        True,
        True,
        False,
    ]


def test_run_exports_before_it_exits(up, collector, tmp_path):
    config = tmp_path / "c.yaml"
    target = f"{{dialect: json-rpc, upstream: '{up.url}'}}"
    config.write_text(f"tracing: {{endpoint: '{collector.url}'}}\ntargets: {{api: {target}}}")
    command = [sys.executable, "-m", "coalescer", "run", "--config", config, "--"]
    subprocess.run([*command, "curl", "-s", f"{up.url}/a?b"], check=True, capture_output=True)
    assert [span.attributes["url.path"] for span in collector.spans()] == ["/a"]
