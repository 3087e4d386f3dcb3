"""All the features at once, at random, judged by the upstream's log.

For a longer run: COALESCER_MIXES=200 pytest tests/proxy/limits/test_random_mixes.py
"""

import asyncio
import contextlib
import os
import random
import re
import signal
from collections import Counter

import h11
import pytest

from tests.proxy.limits.ledger import RESET, THROTTLED, Ledger, most_at_once, read, write
from tests.proxy.test_groups import group
from tests.proxy.test_lifecycle import retarget
from tests.support.client import send
from tests.support.origin import reply
from tests.support.proxy import Proxy
from tests.support.waiting import problem, until

PERIOD = PAUSE = 2
# Calls arrive after uneven delays, and a busy machine makes those long.
DELAY = 0.7
PAUSED = reply(429, {"Retry-After": PAUSE}, {"error": "throttled"})
LEFT, CUT_OFF = "left", "cut off"
HOW = re.compile(r"batched; size=\d+|merged|(direct|rejected); reason=\w+")


def random_settings(rng):
    settings = {
        "window": random_window(rng),
        "timeout": rng.choice(["3s", "5s"]),
        "max_in_flight": rng.choice([1, 2, 5, 64]),
        "throttle": {"retries": rng.choice([0, 2]), "default_wait": "50ms"},
        "merge_reads": rng.random() < 0.8,
        "verify_reads": rng.choice(["0%", "50%"]),
        "max_queued": rng.choice([30, 10_000]),
        "group_timeout": "1s",
    }
    if rng.random() < 0.5:
        settings["rate_limit"] = f"{rng.choice([4, 20])}/{PERIOD}s"
        settings["rate_limit_scope"] = rng.choice(["credential", "target"])
    return settings


def random_window(rng):
    window = {"mode": rng.choice(["adaptive", "fixed"]), "max_wait": rng.choice(["5ms", "50ms"])}
    return window | rng.choice([{}, {"max_requests": 3}, {"target_latency": "200ms"}])


def random_faults(rng):
    share = rng.choice([0.03, 0.2])

    def fault(work):
        if rng.random() >= share:
            return None
        answer = rng.choice([RESET, reply(500), reply(413), THROTTLED, PAUSED, reply(502)])
        work.has_run = answer in (RESET, reply(500), reply(502)) and rng.random() < 0.5
        return answer

    return fault


def random_asks(rng, number):
    """One request, or the steps of a group."""
    token, headers = (
        rng.choice("aab"),
        rng.choice([{}, {}, {"Priority": "u=0"}, {"Priority": "u=7"}]),
    )
    place = rng.choice(["", "", "ann/messages/"])
    return rng.choice(
        [
            [read(f"{place}r{rng.randrange(5)}", token, **headers)],
            [read(f"{place}r{number}", token, **headers)],
            [write(f"{place}w{number}", token, **headers)],
            [write(f"{place}w{number}", token, **headers)],
            [write(f"{place}unbatched{number}", token, **{"Coalescer-Bypass": "1"})],
            group([write(f"g{number}-{n}", token) for n in range(3)], "ordered", f"g{number}"),
        ]
    )


async def ask_and_perhaps_leave(proxy, ask, patience):
    try:
        async with asyncio.timeout(patience or 60):
            return await send(proxy.url, ask)
    except TimeoutError:
        assert patience, f"{ask} hangs"
        return LEFT
    except (ConnectionError, h11.RemoteProtocolError):
        return CUT_OFF


async def drive(rng, proxy, up):
    """Gives each request with what came of it."""
    callers, is_stopping = [], False
    stop_at = rng.choice([None, rng.randrange(40, 100)])
    for number in range(100):
        for ask in random_asks(rng, number):
            patience = rng.uniform(0.001, 0.3) if rng.random() < 0.1 else None
            callers.append((ask, asyncio.create_task(ask_and_perhaps_leave(proxy, ask, patience))))
        if number == stop_at:
            is_stopping = True
            proxy.process.send_signal(signal.SIGTERM)
        elif not is_stopping and rng.random() < 0.03:
            # Another base path needs a new queue, while the old one finishes its work.
            retarget(proxy, window=random_window(rng), upstream=up.url + rng.choice(["", "/moved"]))
            proxy.process.send_signal(signal.SIGHUP)
        await asyncio.sleep(rng.choice([0, 0, 0, 0.01, 0.06]))
    results = [(ask, await task) for ask, task in callers]
    assert is_stopping or CUT_OFF not in [answer for _, answer in results]
    if is_stopping:
        await until(lambda: proxy.process.poll() is not None, "the exit")
    return results


def check_answers(results, log):
    runs = Counter(part for work in log if work.has_run for part in work.parts)
    for ask, answer in results:
        part, token = (ask.method, ask.target.removeprefix("/v1.0")), ask.headers["Authorization"]
        calls = [work for work in log if part in work.parts]
        if ask.method == "POST":
            assert runs[part] <= 1, ask
            assert {work.token for work in calls} <= {token}
        if "Coalescer-Group" in ask.headers:
            assert all(len(work.parts) == 3 for work in calls)
        if answer in (LEFT, CUT_OFF):
            continue
        assert HOW.fullmatch(answer.how), answer
        if answer.status == 200:
            assert answer.json() == {"url": part[1], "token": token}
            assert runs[part]
        elif answer.header("proxy-status"):
            status, _, outcome = problem(answer)
            assert outcome == "not_run" or status in (502, 504)
            assert ask.method == "GET" or outcome == "unknown" or not runs[part], (ask, answer)
        else:
            sent = f"HTTP/1.1 {answer.status} ".encode()
            assert any(isinstance(w.answer, bytes) and w.answer.startswith(sent) for w in calls)
            assert ask.method == "GET" or answer.status != 429 or not runs[part]


def check_limits(settings, log):
    # Neither an unbatchable request nor one that follows up a batch takes a slot of its own.
    with_slots = [work for work in log if "unbatched" not in work.parts[0][1]]
    assert most_at_once(with_slots) <= settings["max_in_flight"]
    assert most_at_once(log, lambda work: sum("/ann/" in url for _, url in work.parts)) <= 4
    if "rate_limit" in settings:
        most = int(settings["rate_limit"].partition("/")[0])
        for tokens in ["ab"] if settings["rate_limit_scope"] == "target" else "ab":
            starts = sorted(work.start for work in log if work.token in tokens)
            spans = [late - early for early, late in zip(starts, starts[most:], strict=False)]
            assert min(spans, default=PERIOD) > PERIOD - DELAY
    for pause in log if settings["throttle"]["retries"] else ():
        if pause.is_batch and pause.answer == PAUSED:
            during = [w for w in with_slots if pause.end + DELAY < w.start < pause.end + PAUSE]
            assert not [work for work in during if work.token == pause.token]


@pytest.mark.parametrize("seed", range(int(os.environ.get("COALESCER_MIXES", "4"))))
async def test_the_promises_and_the_limits_hold(seed):
    rng = random.Random(seed)
    settings = random_settings(rng)
    with contextlib.ExitStack() as stack:
        up = stack.enter_context(Ledger(rng.choice([0.002, 0.03, 0.15])))
        proxy = stack.enter_context(Proxy.to("graph", up.url, **settings))
        assert (await send(proxy.url, read("lone"))).how == "direct; reason=alone"
        if settings["window"]["mode"] == "adaptive":
            assert proxy.metric("flushes_total", reason="idle") == 1
        up.fault = random_faults(random.Random(rng.random()))
        results = await drive(rng, proxy, up)
    await until(lambda: all(work.end < float("inf") for work in up.log), "the upstream to finish")
    check_answers(results, up.log)
    check_limits(settings, up.log)
