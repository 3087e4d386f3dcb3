"""A failure or a throttle must not multiply the calls."""

import pytest

from tests.proxy.limits.ledger import RESET, THROTTLED, Ledger, first, read, write
from tests.support.client import send, send_all
from tests.support.origin import reply
from tests.support.proxy import Proxy
from tests.support.waiting import full_at


def of_batches(*answers):
    return first(*answers, where=lambda work: work.is_batch)


@pytest.mark.parametrize("fault", [RESET, reply(500), reply(body=b"<html>")])
@pytest.mark.parametrize("limit", [{"rate_limit": "2/1s"}, {"max_in_flight": 1}])
async def test_a_failed_batch_of_reads_is_resent_whole_while_calls_are_scarce(fault, limit):
    with (
        Ledger(fault=first(fault)) as up,
        Proxy.to("graph", up.url, window=full_at(20), **limit) as proxy,
    ):
        answers = await send_all(proxy.url, [read(n) for n in range(20)])
    assert {answer.status for answer in answers} == {200}
    assert up.sizes == [20, 20]


@pytest.mark.parametrize("header", ["retry-after-ms", "x-ms-retry-after-ms"])
async def test_a_wait_in_milliseconds_is_kept(header):
    throttle = {"retries": 1, "default_wait": "1ms"}
    with (
        Ledger(fault=first(reply(429, {header: "700"}))) as up,
        Proxy.to("graph", up.url, throttle=throttle) as proxy,
    ):
        assert (await send(proxy.url, write(1))).status == 200
    assert up.log[1].start - up.log[0].end >= 0.7


@pytest.mark.parametrize("throttle", [{}, {"retries": 1, "default_wait": "1ms"}])
async def test_batches_that_get_a_bare_429_do_not_suspend_batching(throttle):
    window = {"mode": "fixed", "max_wait": "300ms", "max_requests": 5}
    with (
        Ledger(fault=of_batches(*[THROTTLED] * 4)) as up,
        Proxy.to("graph", up.url, window=window, throttle=throttle) as proxy,
    ):
        answers = []
        for batch in range(3):
            answers += await send_all(proxy.url, [write(f"{batch}-{n}") for n in range(5)])
        assert not proxy.events("batching_suspended")
    assert {answer.status for answer in answers} == {200}
    assert answers[-1].how.startswith("batched")
    assert sum(len(work.parts) for work in up.log if work.has_run) == 15


async def test_a_bare_429_that_is_for_all_calls_costs_one_more_call():
    with (
        Ledger(fault=lambda work: THROTTLED) as up,
        Proxy.to("graph", up.url, window=full_at(20)) as proxy,
    ):
        answers = await send_all(proxy.url, [write(n) for n in range(20)])
    assert {(answer.status, answer.body) for answer in answers} == {
        (429, b'{"error": "throttled"}')
    }
    assert up.sizes == [20, 1]


async def test_a_gateway_that_throttles_every_batch_and_nothing_else_ends_batching_at_last():
    with (
        Ledger(fault=lambda work: THROTTLED if work.is_batch else None) as up,
        Proxy.to("graph", up.url, window=full_at(2) | {"max_wait": "100ms"}) as proxy,
    ):
        for _ in range(40):
            answers = await send_all(proxy.url, [read(1), read(2)])
            assert {answer.status for answer in answers} == {200}
            if proxy.events("batching_suspended"):
                break
    assert sum(work.is_batch for work in up.log) == 12
