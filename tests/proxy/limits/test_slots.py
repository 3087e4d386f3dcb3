"""`max_in_flight` and a mailbox count all that the upstream is working on."""

import asyncio
import signal

import pytest

from tests.proxy.limits.ledger import Ledger, first, most_at_once, read, write
from tests.proxy.test_reload import reload
from tests.support.client import send, send_all
from tests.support.origin import reply
from tests.support.proxy import Proxy
from tests.support.waiting import at_rest, full_at, problem, start, until


async def test_a_write_with_too_little_time_left_for_its_call_is_refused_unrun():
    settings = {"max_in_flight": 1, "timeout": "2s", "window": {"max_requests": 1}}
    with Ledger(0.9) as up, Proxy.to("graph", up.url, **settings) as proxy:
        answers = await send_all(proxy.url, [write(n) for n in range(4)])
        await at_rest(proxy)
    refused = [answer for answer in answers if answer.status != 200]
    assert {problem(answer) for answer in refused} == {(503, "overloaded", "not_run")}
    assert all(answer.header("retry-after") for answer in refused)
    assert len(up.log) == len(answers) - len(refused)


async def test_requests_take_slots_while_batching_is_suspended_and_unbatchable_ones_do_not():
    fault = first(*[reply(500)] * 3, where=lambda work: work.is_batch)
    with (
        Ledger(0.01, fault) as up,
        Proxy.to("graph", up.url, max_in_flight=1, window=full_at(2)) as proxy,
    ):
        for _ in range(3):
            await send_all(proxy.url, [read(1), read(2)])
        answers = await send_all(proxy.url, [read(n) for n in range(40)])
        assert {answer.how for answer in answers} == {"direct; reason=batch_unavailable"}
        assert most_at_once(up.log) == 1
        up.seconds = 1
        await send_all(proxy.url, [read(f"{n}/photo/$value") for n in range(3)])
    assert most_at_once(up.log) == 3


@pytest.mark.parametrize(("settings", "most"), [({}, 4), ({"max_in_flight": 2}, 2)])
async def test_a_call_keeps_its_places_after_its_caller_has_left(settings, most):
    with Ledger(1) as up, Proxy.to("graph", up.url, **settings) as proxy:
        for n in range(6):
            caller = start(proxy, write(f"ann/messages/{n}"))
            await asyncio.sleep(0.1)
            caller.cancel()
        await until(lambda: up.log, "a call")
        await at_rest(proxy)
    assert most_at_once(up.log, lambda work: len(work.parts) if most == 4 else 1) <= most


async def test_credentials_that_may_be_paused_apart_still_share_a_mailbox():
    asks = [read(f"ann/messages/{n}", token) for n in range(6) for token in "abc"]
    with Ledger(0.1) as up, Proxy.to("graph", up.url, throttle={"retries": 1}) as proxy:
        answers = await send_all(proxy.url, asks)
    assert {answer.status for answer in answers} == {200}
    assert most_at_once(up.log, lambda work: len(work.parts)) <= 4


async def test_old_and_new_settings_share_the_slots():
    with Ledger(1.5) as up, Proxy.to("graph", up.url, max_in_flight=1) as proxy:
        old = start(proxy, write(1))
        await until(lambda: up.log, "the first call")
        await reload(proxy, upstream=f"{up.url}/moved")
        up.seconds = 0
        answers = [await send(proxy.url, write(2)), await old]
    assert [answer.status for answer in answers] == [200, 200]
    assert most_at_once(up.log) == 1


async def test_a_stop_drops_the_verifications_that_have_not_begun():
    settings = {"verify_reads": "100%", "max_in_flight": 2, "window": full_at(20)}
    with Ledger(0.3) as up, Proxy.to("graph", up.url, **settings) as proxy:
        await send_all(proxy.url, [read(n) for n in range(60)])
        proxy.process.send_signal(signal.SIGTERM)
        await until(lambda: proxy.process.poll() is not None, "the exit")
        (stopped,) = proxy.events("stopped")
    assert stopped["all_work_finished"]
    assert len(up.log) < 20
