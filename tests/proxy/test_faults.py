"""Under every fault, on every dialect: no write runs twice, and nobody is told a falsehood."""

import asyncio
import itertools
import random

import pytest

from tests.emulators import FAULTS
from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.workloads import WORKLOADS
from tests.support.client import send, send_all
from tests.support.proxy import Proxy
from tests.support.waiting import at_rest, full_at, problem, queued, start, start_in_order, until

NOTHING_RAN = {"envelope_429": 429}
WRONG_COUNTS = ("missing_id", "repeated_id", "unknown_id")
graph = WORKLOADS["graph"]


@pytest.fixture(params=SUBJECTS.values(), ids=SUBJECTS)
def subject(request):
    return request.param


def check_write(workload, up, n, answer):
    ran = workload.times_ran(up, n)
    assert ran <= 1
    if answer.status < 300:
        assert workload.is_answer_to(workload.write(n), answer)
        assert ran == 1
    elif answer.status in NOTHING_RAN.values() or problem(answer)[2] == "not_run":
        assert ran == 0


def batch_makeups(subject):
    """How many writes and reads to put in a batch, so that each kind meets each fault."""
    if not subject.batches_reads:
        return [(3, 0)]
    if not subject.has_writes:
        return [(0, 3)]
    return [(3, 3)] if subject.shares_a_lane else [(3, 0), (0, 3)]


async def test_each_fault_follows_the_recovery_table(subject):
    dialect, workload, *_ = subject
    makeups = batch_makeups(subject)
    # A model whose rows do not add up is never batched again, which has a test of its own.
    left_out = ("stall", *(WRONG_COUNTS if dialect == "open-inference" else ()))
    rounds = itertools.product((fault for fault in FAULTS if fault not in left_out), makeups)
    settings = {"window": full_at(sum(makeups[0])), "probe_interval": 0, **workload.settings}
    with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
        for round_, (fault, (write_count, read_count)) in enumerate(rounds):
            numbers = range(round_ * 3, round_ * 3 + 3)
            writes = [workload.write(n) for n in numbers[:write_count]]
            reads = [workload.read(n) for n in numbers[:read_count]]
            up.faults.append(fault)
            answers = await send_all(proxy.url, writes + reads)
            assert not up.faults
            for n, answer in zip(numbers[:write_count], answers, strict=False):
                check_write(workload, up, n, answer)
            # ARM may throttle its batch endpoint alone, so its callers are asked directly.
            if fault in NOTHING_RAN and dialect != "arm":
                assert {answer.status for answer in answers} == {NOTHING_RAN[fault]}
                assert all(answer.header("retry-after") for answer in answers)
                continue
            assert all(map(workload.is_answer_to, reads, answers[write_count:])), fault
            # A JSON-RPC server's status proves nothing, and here no probe meets the same refusal.
            is_proof = dialect != "json-rpc"
            if is_proof and fault in ("envelope_401", "envelope_413", "envelope_429"):
                assert {(a.status < 300, a.how) for a in answers} == {
                    (True, "direct; reason=resent")
                }
            elif writes and fault.startswith(("reset", "envelope", "html")):
                assert {problem(a)[::2] for a in answers[:3]} == {(502, "unknown")}, fault
        await at_rest(proxy)


async def test_a_refused_connection_runs_nothing_and_the_lane_lives_on(subject):
    dialect, workload, *_ = subject
    asks = [workload.write(n) for n in range(3)]
    with (
        workload.emulator() as up,
        Proxy.to(dialect, up.url, window=full_at(3), **workload.settings) as proxy,
    ):
        up.refuse()
        refused = await send_all(proxy.url, asks)
        assert proxy.metric("resends_total", reason="not_run") == 3
        up.accept()
        assert all(map(workload.is_answer_to, asks, await send_all(proxy.url, asks)))
    assert {problem(answer) for answer in refused} == {(502, "upstream_unreachable", "not_run")}


async def test_a_stall_times_out_the_sent_and_the_unsent_truthfully(subject):
    dialect, workload, *_ = subject
    window = {"mode": "fixed", "max_wait": "1s", "max_requests": 2}
    settings = {"window": window, "timeout": "1500ms", "max_in_flight": 1, **workload.settings}
    with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
        up.faults.append("stall")
        # This one's lane is behind the stalled batch, and its time is up first.
        (unsent,) = await start_in_order(proxy, [workload.write(9, "b")])
        await asyncio.sleep(0.2)
        sent = await send_all(proxy.url, [workload.write(n) for n in range(2)])
        await at_rest(proxy)
    assert {problem(answer) for answer in sent} == {(504, "timeout", "unknown")}
    assert problem(await unsent) == (504, "timeout", "not_run")
    assert [workload.times_ran(up, n) for n in (0, 1, 9)] == [1, 1, 0]


async def test_a_caller_that_leaves_in_any_phase_affects_nobody_else(subject):
    dialect, workload, *_ = subject
    settings = {"window": full_at(3), "max_in_flight": 1, **workload.settings}
    with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
        up.hold()
        tasks = await start_in_order(proxy, map(workload.write, (0, 1)))
        tasks[0].cancel()  # in an open window
        await queued(proxy, 1)
        tasks += [start(proxy, workload.write(n)) for n in (2, 3)]
        await until(lambda: up.calls, "the first batch")
        tasks[1].cancel()  # in flight
        tasks += await start_in_order(proxy, map(workload.write, (4, 5, 6)))
        tasks[4].cancel()  # in a full window that waits for a slot
        await queued(proxy, 2)
        up.release()
        for n in (2, 3, 5, 6):
            assert workload.is_answer_to(workload.write(n), await tasks[n])
        await at_rest(proxy)
        assert proxy.metric("requests_total", code="499") == 3
    assert [workload.times_ran(up, n) for n in range(7)] == [0, 1, 1, 1, 0, 1, 1]


@pytest.mark.parametrize("seed", [1, 2])
async def test_a_storm_of_random_faults_and_departures(subject, seed):
    dialect, workload, rng = subject.dialect, subject.workload, random.Random(seed)
    settings = {"timeout": "2s", "max_in_flight": 8, "probe_interval": "50ms", **workload.settings}
    writes = 0.6 if subject.has_writes else 0
    plans = [
        (n, rng.random() < writes, rng.uniform(0, 1.5), rng.choice([None] * 6 + [0.002, 0.015]))
        for n in range(400)
    ]

    async def call(n, is_write, delay, patience):
        await asyncio.sleep(delay)
        ask = (workload.write if is_write else workload.read)(n if is_write else n % 7, "ab"[n % 2])
        try:
            return ask, await asyncio.wait_for(send(proxy.url, ask), patience)
        except TimeoutError:
            return ask, None

    with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
        up.latency = 0.01
        up.faults.extend(rng.sample([*FAULTS, *[None] * 30], len(FAULTS) + 30))
        up.single_faults.extend(rng.choices([None] * 8 + ["reset_before", "reset_after"], k=200))
        results = await asyncio.gather(*(call(*plan) for plan in plans))
        await at_rest(proxy)
        assert proxy.metric("requests_total") <= len(plans)
    for (n, is_write, _, patience), (ask, answer) in zip(plans, results, strict=True):
        if answer is None:
            assert patience
            assert workload.times_ran(up, n) <= 1
        elif is_write:
            check_write(workload, up, n, answer)
        else:
            assert workload.is_answer_to(ask, answer) or answer.status in (429, 502, 504)
    assert up.batches


BREAK_ONCE = """
import sys
from coalescer.cli import main
from coalescer.dialects.graph import Graph

name = sys.argv.pop(1)
original = getattr(Graph, name)

def broken(self, *args):
    setattr(Graph, name, original)
    raise RuntimeError("hush")

setattr(Graph, name, broken)
main()
"""


@pytest.mark.parametrize(("method", "write_status"), [("encode", 201), ("decode", 502)])
async def test_an_exception_in_a_dialect_fails_only_its_batch(method, write_status):
    with graph.emulator() as up:
        config = {
            "targets": {"api": {"dialect": "graph", "upstream": up.url, "window": full_at(2)}}
        }
        proxy = Proxy(config, command=("-c", BREAK_ONCE, method))
        proxy.internal_errors_expected = True
        with proxy:
            first = await send_all(proxy.url, [graph.write(1), graph.read(1)])
            second = await send_all(proxy.url, [graph.write(2), graph.read(2)])
            (logged,) = proxy.events("internal_error")
            await at_rest(proxy)
    assert [answer.status for answer in (*first, *second)] == [write_status, 200, 201, 200]
    assert second[0].how == "batched; size=2"
    assert graph.times_ran(up, 1) == 1
    assert logged["error"] == "RuntimeError"
    assert "hush" not in repr(logged)


async def test_a_missing_endpoint_is_logged_once_and_probed_later(subject):
    dialect, workload, *_ = subject
    numbers = iter(range(1000))
    window = {"mode": "fixed", "max_wait": "500ms", "max_requests": 2}
    settings = {"window": window, "probe_interval": "1s", **workload.settings}

    async def pair():
        make = workload.read if dialect == "json-rpc" else workload.write  # its 404 is no proof
        asks = [make(next(numbers)) for _ in range(2)]
        answers = await send_all(proxy.url, asks)
        assert all(map(workload.is_answer_to, asks, answers))
        return answers[0].how

    with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
        up.batch_status = 404
        # Where a 404 may be about one item, it takes three to show that batches are the trouble.
        for _ in range(1 if subject.has_own_endpoint else 3):
            assert await pair() == "direct; reason=resent"
        assert await pair() == "direct; reason=batch_unavailable"
        for status, expected in ((404, "direct; reason=resent"), (None, "batched; size=2")):
            await until(lambda: not proxy.metric("batching_suspended"), "the time to probe")
            up.batch_status = status
            assert await pair() == expected
        assert len(proxy.events("batching_suspended")) == len(proxy.events("batching_resumed")) == 1


async def test_a_refused_credential_takes_only_its_own_lane_direct():
    with graph.emulator() as up, Proxy.to("graph", up.url, window=full_at(2)) as proxy:
        up.batch_status = 403
        await send_all(proxy.url, [graph.read(1), graph.read(2)])
        up.batch_status = None
        answers = await send_all(proxy.url, [graph.read(1), graph.read(1, "b"), graph.read(2, "b")])
    assert [a.how for a in answers] == [
        "direct; reason=batch_unavailable",
        *["batched; size=2"] * 2,
    ]


async def test_an_endpoint_that_keeps_failing_is_given_up_on():
    with graph.emulator() as up, Proxy.to("graph", up.url, window=full_at(2)) as proxy:
        up.faults.extend(
            ["html_page", "envelope_500", None, "envelope_413", "garbled", "html_page"]
        )
        for _ in range(8):
            answers = await send_all(proxy.url, [graph.read(1), graph.read(2)])
            assert [answer.status for answer in answers] == [200, 200]
    assert len(up.batches) == 6


@pytest.mark.parametrize(
    ("status", "bad_tokens", "others"),
    [
        (302, "aaa", "batched; size=2"),
        (400, "aaa", "batched; size=2"),
        (400, "abc", "direct; reason=batch_unavailable"),
    ],
)
async def test_it_takes_several_lanes_to_condemn_an_endpoint(status, bad_tokens, others):
    with graph.emulator() as up, Proxy.to("graph", up.url, window=full_at(2)) as proxy:
        up.batch_status = status
        for token in bad_tokens:
            await send_all(proxy.url, [graph.read(1, token), graph.read(2, token)])
        up.batch_status = None
        answers = await send_all(proxy.url, [graph.read(1, "good"), graph.read(2, "good")])
    assert [answer.how for answer in answers] == [others] * 2
