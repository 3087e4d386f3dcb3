"""What outlives a reload, and what does not."""

import json
import signal

import pytest

from tests.emulators.workloads import WORKLOADS
from tests.proxy.test_lifecycle import reloaded, retarget
from tests.support.client import Ask, send, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import FIXED_WINDOW, Proxy
from tests.support.waiting import full_at, start, until

graph = WORKLOADS["graph"]


async def reload(proxy, **settings):
    count = len(proxy.events("reloaded"))
    retarget(proxy, **settings)
    proxy.process.send_signal(signal.SIGHUP)
    await reloaded(proxy, count + 1)


def notices(proxy):
    return json.loads(proxy.admin("/status.json"))["targets"][0]["notices"]


@pytest.mark.parametrize(
    "change", [{"timeout": "50s"}, {"idle_timeout": "3s"}, {"dialect": "odata"}]
)
async def test_the_rate_limit_s_use_is_counted_once_while_old_settings_finish_their_work(change):
    with graph.emulator() as up, Proxy.to("graph", up.url, rate_limit="5/1h") as proxy:
        await send(proxy.url, graph.read(1))
        up.hold()
        held = start(proxy, graph.read(2))
        await until(lambda: len(up.calls) == 2, "the second call")
        await reload(proxy, **change)
        assert (proxy.metric("rate_limit_used_ratio"), proxy.metric("in_flight")) == (0.4, 1)
        up.release()
        assert (await held).status == 200


@pytest.mark.parametrize(
    ("change", "stands"),
    [({"timeout": "50s"}, True), ({"idle_timeout": "3s"}, True), ({"dialect": "odata"}, False)],
)
async def test_a_suspension_s_notice_stands_as_long_as_the_suspension(change, stands):
    def script(request):
        return reply(404 if b"$batch" in request.target else 200)

    with Origin(script) as origin, Proxy.to("graph", origin.url, window=full_at(2)) as proxy:
        await send_all(proxy.url, [graph.read(1), graph.read(2)])
        (notice,) = notices(proxy)
        await reload(proxy, window=FIXED_WINDOW, **change)
        assert (notice in notices(proxy)) == stands
        assert proxy.metric("batching_suspended") == stands
        answer = await send(proxy.url, graph.read(3))
    assert (answer.how == "direct; reason=batch_unavailable") == stands


async def test_a_cause_that_a_reload_did_not_mend_is_told_again():
    ranged = Ask("GET", "/v1.0/me", {"Range": "bytes=0-1"})
    with Origin() as origin, Proxy.to("graph", origin.url) as proxy:
        await send(proxy.url, ranged)
        (notice,) = notices(proxy)
        await reload(proxy, timeout="50s")
        assert notices(proxy) == []
        await send(proxy.url, ranged)
        assert notices(proxy) == [notice]
