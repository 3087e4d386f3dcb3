"""Calls that take long, and callers that read slowly."""

import contextlib
import http.client
import json
import signal
import threading
import time

import pytest

from tests.proxy.transparency.site import (
    PROXIED,
    SHORT_DEFAULTS,
    TO_A_TARGET,
    WAYS,
    Site,
    by_each,
    read_answer,
    read_head,
    same,
)
from tests.support.forwarding import read_to_end
from tests.support.origin import reply
from tests.support.proxy import wait_until

CLOSE = {"Connection": "close"}
JSON = b"Content-Type: application/json\r\n"
CHAT = {"method": b"POST", "uri": b"/v1/chat/completions", "lines": JSON, "body": b"{}"}
EMBEDDING = CHAT | {"uri": b"/v1/embeddings", "body": b'{"model":"m","input":"a"}'}
PAGE = {"uri": b"/v1.0/me", "lines": b"Coalescer-Bypass: 1\r\n"}


def paced(*steps):
    """A script that waits for each number, in seconds, and sends each bytes."""

    def script(connection):
        connection.recv(1 << 16)
        for step in steps:
            connection.sendall(step) if isinstance(step, bytes) else time.sleep(step)

    return script


def head_for(size):
    headers = {**CLOSE, "Content-Type": "application/json", "Content-Length": size}
    return reply(200, headers, length=False)


def test_a_call_that_is_never_batched_has_no_deadline_by_default(hasty_site):
    hasty_site.script = paced(0.8, head_for(2) + b"{", 0.8, b"}")
    with hasty_site.send("reverse", **EMBEDDING) as batchable:
        assert by_each(lambda way: hasty_site.ask(way, **CHAT)) == same((200, b"{}"))
        assert read_answer(batchable)[0] == 504


def test_long_calls_hold_no_slot_and_end_when_their_callers_leave(hasty_site):
    waiting, ended = [], []

    def script(connection):
        if b"embeddings" in connection.recv(1 << 16):
            connection.sendall(reply(200, CLOSE))
            return
        waiting.append(connection)
        with contextlib.suppress(OSError):
            read_to_end(connection)
        ended.append(connection)

    hasty_site.script = script
    callers = [hasty_site.send(way, **CHAT) for way in WAYS]
    wait_until(lambda: len(waiting) == len(WAYS), "the calls to arrive")
    assert hasty_site.proxy.metric("in_flight") == 0
    assert hasty_site.ask("reverse", **EMBEDDING)[0] == 200
    assert not ended
    for near in callers:
        near.close()
    wait_until(lambda: len(ended) == len(WAYS), "the calls to end")


def test_a_caller_that_reads_slowly_gets_the_whole_download(hasty_site):
    size = 8_000_000  # more than the kernel takes

    def download(way):
        with hasty_site.send(way) as near, http.client.HTTPResponse(near) as answer:
            answer.begin()
            got = 0
            for _ in range(15):  # for well over the timeouts, at a TLS record a step
                got += len(answer.read(16_384 if "TLS" in way else 8192))
                time.sleep(0.1)
            return got + len(answer.read())

    hasty_site.script = paced(reply(200, CLOSE, bytes(size)))
    assert by_each(download) == same(size)


def test_under_observe_no_call_has_a_deadline(authority, tmp_path):
    with Site(authority, tmp_path, command=("-c", SHORT_DEFAULTS), flags=["--observe"]) as site:
        site.script = paced(0.8, reply(200, CLOSE))
        assert site.ask("reverse", **EMBEDDING) == (200, b"")


@pytest.fixture(scope="module")
def timed_site(authority, tmp_path_factory):
    target = {"dialect": "graph", "timeout": "1500ms"}
    settings = {"target": target, "forward": {"tunnel_idle_timeout": "1500ms"}}
    with Site(authority, tmp_path_factory.mktemp("timed"), **settings) as site:
        yield site


def test_a_timeout_that_was_written_applies_to_every_call(timed_site):
    timed_site.script, ways = paced(5, reply()), (*TO_A_TARGET, "other host")
    assert by_each(lambda way: timed_site.ask(way, **CHAT)[0], ways) == same(504, ways)


def test_a_late_head_and_a_stalled_body_share_one_deadline(timed_site):
    """The second piece would be in time for a deadline that began again with the head."""
    timed_site.script = paced(1.2, head_for(2), 0.01, b"{", 1.3, b"}")

    def ask(way):
        try:
            return timed_site.ask(way, **PAGE)[0]
        except ConnectionResetError:
            return "reset"

    # Only the reverse port holds a head back, to look for links.
    expected = {"direct": 200, "reverse": 504, "whole URL": "reset"}
    assert by_each(ask, [*expected]) == expected


def test_a_download_that_keeps_flowing_outlasts_the_deadline(timed_site):
    body = json.dumps([*range(3)]).encode()
    steps = [step for at in range(len(body)) for step in (0.15, body[at : at + 1])]
    timed_site.script = paced(0.9, head_for(len(body)), *steps)
    assert by_each(lambda way: timed_site.ask(way, **PAGE)) == same((200, body))


def test_a_drain_ends_long_calls(authority, tmp_path):
    arrived = threading.Semaphore(0)

    def script(connection):
        read_head(connection)
        arrived.release()
        read_to_end(connection)

    with Site(authority, tmp_path, top={"drain": {"timeout": "100ms"}}) as site:
        site.script = script
        callers = {way: site.send(way, **CHAT) for way in PROXIED if way != "tunnel"}
        assert all(arrived.acquire(timeout=30) for _ in callers)
        site.proxy.process.send_signal(signal.SIGTERM)
        for near in callers.values():
            with near:
                status, body = read_answer(near)
            assert (status, json.loads(body)["type"]) == (502, "urn:coalescer:shutting_down")
        site.proxy.process.wait(30)
