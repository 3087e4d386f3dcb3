"""The bound on reply bytes slows reading down. It loses no answer and cannot lock up."""

import asyncio
import json
import math
import socket

from coalescer.messages import Request, Response
from coalescer.proxy.links.rewriting import LinksByHost
from coalescer.transport.memory import ReplyMemory, Reservation
from tests.support.client import Ask, encode, read_answer, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy
from tests.support.waiting import full_at, until
from tests.unit.dialects.kit import planner_for

JSON = "application/json"
SIZE = 6_000_000  # more than the sockets between the proxy and a caller can hold


def answer_to(url):
    return {"url": url, "text": "x" * (SIZE if "large" in url else 1)}


def graph(request):
    if b"$batch" not in request.target:
        return reply(body=answer_to(request.target.decode().removeprefix("/v1.0")))
    parts = json.loads(request.body)["requests"]
    entries = [{"id": part["id"], "status": 200, "body": answer_to(part["url"])} for part in parts]
    return reply(body={"responses": entries})


def proxy_to(origin, **settings):
    top = {"limits": {"max_reply_bytes": "1MB"}}
    return Proxy.to("graph", origin.url, top=top, **{"window": full_at(2), **settings})


def ask(name, method="GET"):
    return Ask(method, f"/v1.0/{name}", {}, None if method == "GET" else {})


async def stalled_readers(proxy):
    """Two callers whose answers fill the memory, and who read nothing until they are told to."""
    sockets = [socket.socket(), socket.socket()]
    for n, each in enumerate(sockets):
        each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        each.connect(("127.0.0.1", int(proxy.url.rpartition(":")[2])))
        each.sendall(encode(ask(f"large-stalled{n}"), "proxy"))
    await until(lambda: proxy.metric("requests_total") == 2, "their answers")
    assert proxy.metric("reply_bytes") > 2 * SIZE
    return sockets


async def test_replies_far_above_the_bound_all_come_whole():
    asks = [ask(f"large{n}", ["GET", "PATCH"][n % 2]) for n in range(8)]
    with Origin(graph) as origin, proxy_to(origin) as proxy:
        answers = await send_all(proxy.url, asks)
        await until(lambda: proxy.metric("reply_bytes") == 0, "the memory to be given back")
    assert [answer.json() for answer in answers] == [answer_to(f"/large{n}") for n in range(8)]
    assert {answer.how for answer in answers} == {"batched; size=2"}


async def test_slow_readers_hold_back_large_replies_but_not_small_ones():
    with Origin(graph) as origin, proxy_to(origin) as proxy:
        slow = await stalled_readers(proxy)
        before = proxy.metric("reply_bytes")
        large = asyncio.create_task(send_all(proxy.url, [ask("large1"), ask("large2")]))
        await until(lambda: proxy.metric("reply_bytes") > before, "the next reply to begin")
        small = await send_all(proxy.url, [ask("a"), ask("b")])
        assert [answer.status for answer in small] == [200, 200]
        assert proxy.metric("reply_bytes") < before + 1_000_000
        for each in slow:
            reader, writer = await asyncio.open_connection(sock=each)
            assert len((await read_answer(reader)).json()["text"]) == SIZE
            writer.close()
        assert [answer.json() for answer in await large] == [
            answer_to(f"/large{n}") for n in (1, 2)
        ]
        assert proxy.metric("holds_total", reason="memory") == 2


async def test_readers_who_never_read_fail_neither_a_write_nor_a_read():
    settings = {"timeout": "8s", "window": {**full_at(2), "max_wait": "7s"}}
    with Origin(graph) as origin, proxy_to(origin, **settings) as proxy:
        slow = await stalled_readers(proxy)
        reads = [Ask("GET", f"/v1.0/large{n}", {"Authorization": "b"}) for n in (3, 4)]
        answers = await send_all(
            proxy.url, [ask("large1", "PATCH"), ask("large2", "PATCH"), *reads]
        )
        for each in slow:
            each.close()
        await until(lambda: proxy.metric("reply_bytes") == 0, "the memory to be given back")
    assert [answer.json() for answer in answers] == [answer_to(f"/large{n}") for n in range(1, 5)]
    assert [answer.how for answer in answers] == ["batched; size=2"] * 2 + [
        "direct; reason=resent"
    ] * 2


async def test_small_traffic_does_not_keep_a_stuck_reply_waiting(monkeypatch):
    monkeypatch.setattr("coalescer.transport.memory._STUCK_SECONDS", 0.1)
    memory = ReplyMemory(10)
    memory.charge(100)
    waiting = asyncio.create_task(Reservation(memory).make_room(math.inf))
    for _ in range(1000):
        if waiting.done():
            break
        memory.charge(1)
        memory.release(1)
        await asyncio.sleep(0.01)
    assert waiting.result() is False


async def test_merged_reads_share_one_copy_of_a_page_whose_link_is_rewritten():
    planner = planner_for("graph")
    links = LinksByHost(planner.target, planner.dialect).get("http", "proxy", True)
    body = b'{"value": [], "@odata.nextLink": "https://api.example/v1.0/next"}'
    one, two = (
        links.rewrite(Request("GET", "/v1.0/a"), Response(200, [("Content-Type", JSON)], body))
        for _ in range(2)
    )
    assert one.body is two.body
    assert one.body.endswith(b'"http://proxy/v1.0/next"}')
