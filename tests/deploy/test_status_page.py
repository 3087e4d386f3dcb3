"""The status page, in headless Chromium."""

import asyncio
import json

import pytest

from coalescer.scheduler.labels import Hold
from tests.emulators.bulk_workload import BulkWorkload
from tests.emulators.workloads import Graph
from tests.support.client import Ask, send, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import FIXED_WINDOW, Proxy, wait_until
from tests.support.waiting import full_at

from .browser import chromium, new_page

GRAPH, BULK = Graph(), BulkWorkload()
NOTHING = "\N{EN DASH}"


@pytest.fixture(scope="module")
def devtools(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as url:
        yield url


@pytest.fixture
async def page(devtools):
    async with new_page(devtools) as page:
        yield page
        assert not page.events("Runtime.exceptionThrown")


@pytest.fixture
def upstream():
    with GRAPH.emulator() as upstream:
        yield upstream


@pytest.fixture
def proxy(upstream):
    # Windows leave only when full, so that the page's numbers are exact.
    window = {"mode": "fixed", "max_wait": "60s", "max_requests": 10}
    with Proxy.to("graph", upstream.url, window=window) as proxy:
        yield proxy


async def go_direct(proxy):
    bypass = {**GRAPH.headers("a"), "Coalescer-Bypass": "1"}
    await send(proxy.url, Ask("GET", "/v1.0/users/item-1/photo/$value", GRAPH.headers("a")))
    await send_all(proxy.url, [Ask("GET", "/v1.0/users/item-1", bypass)] * 3)


async def test_the_page_follows_the_traffic_with_no_outside_assets(page, proxy, upstream):
    await page.open(proxy.admin_url)
    await page.expect("#state, h2, .dialect", ["ready", "api", "graph"])
    await page.expect("dd b", ["–", "0", "–", "–"])  # noqa: RUF001

    await send_all(proxy.url, map(GRAPH.read, range(20)))
    await go_direct(proxy)
    assert len(upstream.calls) == 6
    await page.expect(".saved, .calls", ["75%", "6 calls for 24 requests"])
    await page.expect(".fill small", [""] * 9 + ["2"])
    await page.expect(".direct code, .direct small", ["bypass", "3", "raw_content", "1"])
    assert all(text.endswith("s") for text in await page.texts(".latency, .wait"))
    assert await page.evaluate("document.querySelector('.in polyline').points.length")

    asked = {event["request"]["url"] for event in page.events("Network.requestWillBeSent")}
    assert asked - {"data:,"} == {f"{proxy.admin_url}/", f"{proxy.admin_url}/status.json"}
    assert not page.events("Log.entryAdded")


async def test_the_last_minute_leaves_out_earlier_traffic(page, proxy):
    await send_all(proxy.url, map(GRAPH.read, range(10)))
    await page.open(proxy.admin_url)
    await page.expect(".saved", ["90%"])
    await page.evaluate("period.value = 'minute'; period.dispatchEvent(new Event('change'))")
    await go_direct(proxy)
    await page.expect(".saved, .calls", ["0%", "4 calls for 4 requests"])
    await page.expect(".fill small", [""] * 10)


async def test_trouble_is_shown(page, proxy, upstream):
    await page.open(proxy.admin_url)
    await page.expect("#state, .warning", ["ready"])
    upstream.faults.append("reset_after")
    await send_all(proxy.url, map(GRAPH.write, range(10)))
    await page.expect(".errors code, .errors small", ["upstream_broke", "10"])
    upstream.batch_status = 404
    await send_all(proxy.url, map(GRAPH.read, range(10)))
    await page.expect(".suspended b", ["Batching is suspended"])
    proxy.write_config({"targets": {}})
    await page.expect("#config-refused b", ["The new config was refused."])
    proxy.process.terminate()
    await page.expect("#state, .stale h2", ["unreachable", "api"])
    proxy.process.wait(40)


async def test_notices_and_causes_name_the_setting(page, upstream):
    with Proxy.to("graph", f"{upstream.url}/v1.0", exclude=["GET /v1.0/me"]) as proxy:
        await send(proxy.url, Ask("GET", "/me", GRAPH.headers("a")))
        await send(proxy.url, GRAPH.read(1))
        await page.open(proxy.admin_url)
        (target,) = json.loads(proxy.admin("/status.json"))["targets"]
        assert any("`upstream` ends in /v1.0" in notice for notice in target["notices"])
        await page.expect("section .notices li", [n.replace("`", "") for n in target["notices"]])
        await page.expect(".direct [data-name=excluded] p samp:last-child", ["exclude"])


async def test_a_post_that_may_only_predict_is_told_of_read(page):
    endpoint = {"call": "POST /classify", "join": "/rows", "results": "/rows", "key": "position"}
    with Origin() as up, Proxy.to("bulk", up.url, endpoints=[endpoint]) as proxy:
        await send(proxy.url, Ask("POST", "/classify"))
        await page.open(proxy.admin_url)
        await page.expect("section .notices li:last-child samp:nth-of-type(2)", ["read: true"])


async def test_waiting_the_rate_limit_and_verified_reads_are_shown(page, proxy, upstream):
    await page.open(proxy.admin_url)
    await page.expect("h2, .rate-limit, .verification, .forecast, .endpoints, #tunnels", ["api"])
    upstream.latency = 0.2
    settings = {"rate_limit": "100/1h", "verify_reads": "100%", "max_in_flight": 1}
    window = {"mode": "fixed", "max_wait": "60s", "max_requests": 2}
    with Proxy.to("graph", upstream.url, window=window, **settings) as limited:
        await send_all(limited.url, map(GRAPH.read, range(6)))
        await page.open(limited.admin_url)
        await page.expect(".holds code, .holds samp", ["slot", "max_in_flight"])
        causes = json.loads(limited.admin("/status.json"))["targets"][0]["hold_causes"]
        assert [*causes] == [Hold.RATE_LIMIT, Hold.QUOTA, Hold.SLOT, Hold.MEMORY]
        await page.expect(".verified code, .verified small", ["same", "6"])
        await page.expect(".used", [f"{len(upstream.calls)}% in use"])


async def test_a_learned_pace_is_shown_as_a_setting(page):
    with Origin(lambda request: reply(429)) as up, Proxy.to("odata", up.url) as proxy:
        await send_all(proxy.url, [Ask("GET", "/Things")])
        await page.open(proxy.admin_url)
        await page.expect(".learned-pace b, .learned-pace samp", ["1.5", "rate_limit: 15/10s"])


async def test_the_forecast_shows_only_while_observing(page, upstream):
    window = {"mode": "observe", "max_wait": "100ms"}
    with Proxy.to("graph", upstream.url, window=window) as proxy:
        await send_all(proxy.url, map(GRAPH.read, range(50)))
        wait_until(lambda: proxy.metric("observed_calls_total") >= 3, "the forecast")
        await page.open(proxy.admin_url)
        await page.expect(".saved", ["0%"])
        await asyncio.sleep(0.2)  # the last window's `max_wait`
        calls = int(proxy.metric("observed_calls_total"))
        await page.expect(
            ".forecast > *", [f"{100 - 2 * calls}%", f"{calls} calls for 50 requests"]
        )

        await page.open(proxy.admin_url)
        target = {"dialect": "graph", "upstream": upstream.url, "window": FIXED_WINDOW}
        proxy.write_config({"targets": {"api": target}})
        wait_until(lambda: proxy.metric("config_reloads_total"), "the reload")
        await send_all(proxy.url, map(GRAPH.read, range(10)))
        await page.expect(".requests, .forecast", ["60"])


async def test_each_endpoint_has_its_own_figures(page):
    def rows(lookup, create):
        predict = ["POST /v1/models/{model}:predict", "0", "0", NOTHING, NOTHING]
        return ["GET /users/{id}", *lookup, "POST /users", *create, *predict]

    bypass = Ask("POST", "/users", {**BULK.headers("a"), "Coalescer-Bypass": "1"}, {"name": "x"})
    with (
        BULK.emulator() as up,
        Proxy.to("bulk", up.url, window=full_at(4), **BULK.settings) as proxy,
    ):
        await send_all(proxy.url, [*map(BULK.read, range(8)), bypass])
        await page.open(proxy.admin_url, width=360)
        await page.expect(
            ".endpoints td", rows(["8", "2", "4.0", "75%"], ["1", "1", NOTHING, "0%"])
        )
        assert await page.evaluate("document.documentElement.scrollWidth") == 360

        await page.evaluate("period.value = 'minute'; period.dispatchEvent(new Event('change'))")
        await send_all(proxy.url, map(BULK.write, range(4)))
        await page.expect(
            ".endpoints td", rows(["0", "0", NOTHING, NOTHING], ["4", "1", "4.0", "75%"])
        )


async def test_each_endpoint_has_its_own_forecast(page):
    window = {"mode": "observe", "max_wait": "100ms"}
    with BULK.emulator() as up, Proxy.to("bulk", up.url, window=window, **BULK.settings) as proxy:
        await send_all(proxy.url, map(BULK.read, range(50)))
        await page.open(proxy.admin_url)
        await page.expect(".endpoints .gain", ["Would save"])
        await asyncio.sleep(0.3)  # the last window's `max_wait`
        calls = int(proxy.metric("endpoint_observed_calls_total", name="GET /users/{id}"))
        figures = ["50", "50", NOTHING, f"{100 - 2 * calls}%"]
        await page.expect(".endpoints tr:first-child td + td", figures)


async def test_tunnels_are_shown(page, proxy):
    results, passed = {"opened": 14, "refused": 2, "failed": 0}, {"up": 900, "down": 4_000_000}
    tunnels = {"open": 3, "results": results, "bytes": passed}
    status = json.loads(proxy.admin("/status.json")) | {"tunnels": tunnels}
    await page.open(proxy.admin_url)
    await page.expect("h2, #tunnels", ["api"])
    await page.evaluate(f"window.fetch = async () => Response.json({json.dumps(status)})")
    await page.expect("#tunnels .end", ["open 3 · sent 1 KB · received 4 MB"])
    await page.expect("#tunnels li > :not(i)", ["opened", "14", "refused", "2"])


async def test_targets_come_and_go_with_a_reload(page, proxy, upstream):
    await page.open(proxy.admin_url)
    await page.expect("h2", ["api"])
    target = {"dialect": "graph", "upstream": upstream.url}
    proxy.write_config({"targets": {name: {**target, "prefix": f"/{name}"} for name in "ab"}})
    await page.expect("h2", ["a", "b"])


async def test_data_is_shown_as_text(page, proxy):
    markup = "<u>x</u>"
    status = json.loads(proxy.admin("/status.json")) | {"version": markup}
    texts = {"name": markup, "dialect": markup, "direct": {markup: 1}, "errors": {markup: 1}}
    cause = {"reason": markup, "why": markup, "setting": markup, "count": 1}
    status["targets"][0] |= texts | {"notices": [f"`{markup}`"], "direct_causes": [cause]}
    counts = dict.fromkeys(["upstream_calls", "observed_calls", "batches", "parts"], 0)
    endpoint = {"name": markup, "requests": status["targets"][0]["requests"], **counts}
    status["targets"][0]["endpoints"] = [endpoint]
    status["notices"] = [markup]
    await page.open(proxy.admin_url)
    await page.expect("h2", ["api"])
    await page.evaluate(f"window.fetch = async () => Response.json({json.dumps(status)})")
    await page.expect("#version, h2, .dialect, code", [markup] * 5)
    await page.expect(".notices li, .direct samp, .endpoints samp", [markup] * 4)
    assert await page.texts("u") == []


@pytest.mark.parametrize(
    ("counts", "median"),
    [([0, 4, 0, 0], "15 ms"), ([4, 0, 0, 0], "< 10 ms"), ([0, 0, 0, 4], "> 5 s")],
)
async def test_quantiles_claim_no_more_than_the_buckets_say(page, proxy, counts, median):
    await page.open(proxy.admin_url)
    await page.expect("h2", ["api"])
    histogram = json.dumps({"bounds": [0.01, 0.02, 5], "counts": counts})
    assert await page.evaluate(f"quantile({histogram}, 0.5)") == median


@pytest.mark.parametrize("scheme", ["light", "dark"])
async def test_it_fits_a_phone_in_either_scheme(page, proxy, scheme):
    await go_direct(proxy)
    await page.open(proxy.admin_url, width=360, scheme=scheme)
    await page.expect(".requests", ["4"])
    assert await page.evaluate("document.documentElement.scrollWidth") == 360
    colour = await page.evaluate("getComputedStyle(document.body).backgroundColor")
    red = int(colour.removeprefix("rgb(").partition(",")[0])
    assert (red < 128) == (scheme == "dark")
