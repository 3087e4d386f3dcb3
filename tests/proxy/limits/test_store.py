"""Several proxies that share one count in a real Redis."""

import asyncio
import contextlib
import itertools
import json

import pytest
import trustme

from tests.emulators.array_workloads import SUBJECTS
from tests.proxy.limits.ledger import Ledger, first, read, write
from tests.proxy.test_reload import notices, reload
from tests.support.client import send, send_all
from tests.support.origin import closed_port, reply
from tests.support.proxy import Proxy
from tests.support.redis import Redis
from tests.support.tokens import jwt
from tests.support.waiting import full_at, problem, until

pytestmark = pytest.mark.slow

REFUSED = (429, "rate_limited", "not_run")


def replica(up, url, **settings):
    return Proxy.to("graph", up.url, top={"rate_limit_store": url}, **settings)


@contextlib.contextmanager
def fleet(up, count=2, **settings):
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(Redis())
        yield (
            store,
            *(stack.enter_context(replica(up, store.url, **settings)) for _ in range(count)),
        )


async def statuses(*pairs):
    return [(await send(proxy.url, ask)).status for proxy, ask in pairs]


async def store_is_down(proxies, is_down):
    await until(
        lambda: all(proxy.metric("rate_limit_store_down") == is_down for proxy in proxies),
        "the proxies to notice the store",
    )


async def test_replicas_share_a_count_and_the_store_gets_only_hashes_that_expire():
    with Ledger() as up, fleet(up, rate_limit="3/1h") as (store, one, two):
        ask = read(1, "Bearer hush")
        assert await statuses((one, ask), (two, ask), (one, ask)) == [200] * 3
        for proxy in (one, two):
            refusal = await send(proxy.url, ask)
            assert problem(refusal) == REFUSED and int(refusal.header("retry-after")) > 3000
        assert await statuses((two, read(1, "Bearer other"))) == [200]
        assert one.metric("rate_limit_used_ratio") == 1
        client = store.client()
        held = {key: client.zrange(key, 0, -1) for key in client.scan_iter()}
        assert sorted(map(len, held.values())) == [1, 3] and "hush" not in json.dumps(held)
        assert all(0 < client.ttl(key) <= 3602 for key in held)


async def test_the_store_is_called_once_for_a_batch_and_a_reload_keeps_the_count():
    with Ledger() as up, fleet(up, 1, rate_limit="2/1h", window=full_at(20)) as (store, proxy):
        await send_all(proxy.url, [write(n) for n in range(20)])
        with store.client() as client:  # the other call read the pauses, at the start
            assert client.info("commandstats")["cmdstat_evalsha"]["calls"] == 2
        await reload(proxy, rate_limit="1/1h")
        assert problem(await send(proxy.url, write(0))) == REFUSED
    assert up.sizes == [20]


async def test_items_are_shared_too():
    settings = {"rate_limit": "12/1h", "rate_limit_unit": "items", "window": full_at(8)}
    with Ledger() as up, fleet(up, **settings) as (_, one, two):
        await send_all(one.url, [write(n) for n in range(8)])
        answers = await send_all(two.url, [write(n) for n in range(8)])
    assert sorted(answer.status for answer in answers) == [200] * 4 + [429] * 4
    assert up.sizes == [8, 4]


async def test_items_that_do_not_fit_neither_use_up_the_rest_nor_block_it():
    workload = SUBJECTS["embeddings"].workload

    def embed(name, count):
        return workload.embed([f"{name}-{n}" for n in range(count)], "a")

    settings = {"rate_limit": "10/1h", "rate_limit_unit": "items", "window": full_at(2)}
    settings["window"]["max_wait"] = "300ms"
    with workload.emulator() as up, Redis() as store, contextlib.ExitStack() as stack:
        top = {"rate_limit_store": store.url}
        one, two, three = (
            stack.enter_context(Proxy.to("embeddings", up.url, top=top, **settings)) for _ in "abc"
        )
        assert await statuses((two, embed("a", 2))) == [200]
        answers = await send_all(one.url, [embed("b", 5), embed("c", 5)])
        assert sorted(answer.status for answer in answers) == [200, 429]
        await until(lambda: [*map(store.client().zcard, store.client().keys())] == [7], "the rest")
        assert await statuses((three, embed("d", 6)), (three, embed("e", 3))) == [429, 200]


async def test_the_shares_of_a_fleet_that_has_lost_its_store_add_up_to_the_limit():
    with Ledger() as up, fleet(up, 3, rate_limit="40/1h") as (store, *proxies):
        for proxy, calls in zip(proxies, (2, 4, 12), strict=True):
            await statuses(*[(proxy, read(1))] * calls)
        store.stop()
        await store_is_down(proxies, True)
        for proxy in proxies:
            await send_all(proxy.url, [read(f"{n}/photo/$value") for n in range(30)])
    assert 35 <= len(up.log) <= 40


async def test_a_forged_token_takes_nothing_from_the_user_whom_it_names():
    def check(work):
        return reply(401) if work.token.endswith("forged") else None

    settings = {"rate_limit": "2/1h", "rate_limit_scope": "user"}
    with Ledger(fault=check) as up, fleet(up, **settings) as (store, one, two):
        assert await statuses(*[(one, read(1, jwt("forged")))] * 5) == [401] * 5
        await until(lambda: not store.client().keys(), "the calls to be given back")
        renewed = [read(1, jwt(jti=n)) for n in range(3)]
        assert await statuses(*zip((two, one, two), renewed, strict=True)) == [200, 200, 429]


async def test_a_pause_reaches_every_replica_and_one_that_starts_later():
    settings = {"throttle": {"retries": 1}}
    with (
        Ledger(fault=first(reply(429, {"Retry-After": 250}))) as up,
        fleet(up, window=full_at(2), **settings) as (store, one, two),
    ):
        await send_all(one.url, [write(1), write(2)])
        await until(lambda: store.client().keys(), "the pause to be stored")
        with replica(up, store.url, **settings) as late:
            await until(
                lambda: store.client().info("commandstats")["cmdstat_evalsha"]["calls"] == 4,
                "it to read the pauses",
            )
            for proxy in (two, late):
                assert problem(await send(proxy.url, write(3))) == REFUSED
            assert await statuses((late, write(4, "b"))) == [200]
    assert up.sizes == [2, 1]


async def test_a_store_that_comes_back_empty_is_told_of_the_calls_that_it_lost():
    with Ledger() as up, fleet(up, rate_limit="5/1h") as (store, one, two):
        await statuses(*[(one, read(1))] * 3)
        store.stop()
        await store_is_down([one, two], True)
        assert "last share" in notices(one)[0]
        assert await statuses(*[(two, read(1))] * 2) == [200, 429]
        store.start()
        await store_is_down([one, two], False)
        await until(lambda: [*map(store.client().zcard, store.client().keys())] == [4], "the calls")
        assert await statuses((one, read(1)), (two, read(1))) == [200, 429]
        assert [len(one.events(f"rate_limit_store_{word}")) for word in ("down", "up")] == [1, 1]
        assert not notices(one)


@pytest.mark.parametrize(("fail", "mend"), [(Redis.stop, Redis.start), (Redis.freeze, Redis.thaw)])
async def test_no_request_is_lost_while_the_store_and_the_replicas_come_and_go(fail, mend):
    numbers, answers, settings = itertools.count(), {}, {"rate_limit": "30/1s"}

    async def call(proxy, stop):
        while not stop.is_set():
            number = next(numbers)
            answers[number] = await send(proxy.url, write(number))
            await asyncio.sleep(0.02)

    @contextlib.asynccontextmanager
    async def load(*proxies):
        stop = asyncio.Event()
        callers = [asyncio.create_task(call(proxy, stop)) for proxy in proxies for _ in range(5)]
        yield
        stop.set()
        await asyncio.gather(*callers)

    async def more_answers():
        count = len(answers)
        await until(lambda: len(answers) > count + 60, "more answers")

    with Ledger(0.01) as up, fleet(up, **settings) as (store, one, two):
        async with load(one, two):
            await more_answers()
            fail(store)
            await store_is_down([one, two], True)
            await more_answers()
            await asyncio.to_thread(mend, store)
            await store_is_down([one, two], False)
            with replica(up, store.url, **settings) as three:
                async with load(three):
                    await more_answers()
            await more_answers()
    assert all(answer.json()["url"] == f"/users/{n}" for n, answer in answers.items())
    assert sum(up.sizes) == len(answers) > len(up.log)
    # Shares are estimates while the store is down, and calls arrive after uneven delays.
    starts = [work.start for work in up.log]
    assert min(late - early for early, late in zip(starts, starts[40:], strict=False)) > 0.7


async def test_a_new_replica_waits_for_a_store_that_is_slow_to_connect():
    with Ledger() as up, fleet(up, 1, rate_limit="1/1h") as (store, one):
        assert await statuses((one, read(1))) == [200]
        store.freeze()
        with replica(up, store.url, rate_limit="1/1h") as late:
            asyncio.get_running_loop().call_later(0.8, store.thaw)
            assert problem(await send(late.url, read(1))) == REFUSED


async def test_a_store_that_was_never_reached_leaves_the_whole_limit():
    url = f"redis://127.0.0.1:{closed_port()}"
    with Ledger() as up, replica(up, url, rate_limit="2/1h") as proxy:
        assert await statuses(*[(proxy, read(1))] * 3) == [200, 200, 429]
        assert len(proxy.events("rate_limit_store_down")) == 1


@pytest.mark.parametrize(("password", "is_down"), [("hush%2Fword", 0), ("hush-wrong", 1)])
async def test_tls_and_a_password_work_and_the_password_is_never_shown(tmp_path, password, is_down):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(roots := tmp_path / "ca.pem")
    pair = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    pair.write_to_path(own := tmp_path / "redis.pem")
    flags = ["--port", "0", "--tls-cert-file", own, "--tls-key-file", own]
    flags += ["--tls-auth-clients", "no", "--requirepass", "hush/word"]
    with Ledger() as up, Redis(*flags, port_flag="--tls-port") as store:
        url = f"rediss://:{password}@127.0.0.1:{store.port}/1?ssl_ca_certs={roots}"
        with replica(up, url, rate_limit="2/1h") as proxy:
            assert await statuses((proxy, read(1))) == [200]
            await store_is_down([proxy], is_down)
            shown = proxy.log_text + proxy.admin("/status.json") + proxy.admin("/metrics")
    assert "hush" not in shown
    assert ("refused the user or the password" in shown) == is_down
