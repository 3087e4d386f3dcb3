"""Requests and answers that bend the rules, and that clients and servers take all the same."""

import socket
import struct
import time

import pytest

from tests.proxy.transparency.site import TO_A_TARGET, WAYS, by_each, read_answer, read_head, same
from tests.support.origin import chunk, reply

CLOSE = {"Connection": "close"}
JSON = b"Content-Type: application/json\r\n"
PARSED = (*TO_A_TARGET, "other host")


def echo_head(connection):
    """Answers with the head that it got, less the lines that a proxy may add or change."""
    lines = read_head(connection).split(b"\r\n")
    kept = [line for line in lines if not line.startswith((b"Host:", b"Via:"))]
    connection.sendall(reply(200, CLOSE, b"\n".join(kept)))


@pytest.mark.parametrize(
    "asked",
    [
        {"method": b"LIST"},
        {"method": b"VERSION-CONTROL"},
        {"method": b"PLAY"},  # httptools knows it, but only for RTSP
        {"uri": "/v1/café?q=à €".replace(" ", "+").encode()},
        {"method": b"LIST", "uri": b"/a?q=caf\xe9"},
        {"lines": b"User-Agent: a\r\nUser-Agent: b\r\n"},
        {"lines": b"Content-Type: a/b\r\nContent-Type: c/d\r\n"},
        {"lines": b"ETag: a\r\nETag: b\r\nMax-Forwards: 5\r\nMax-Forwards: 5\r\n"},
    ],
    ids=repr,
)
def test_an_odd_request_arrives_as_it_was_sent(site, asked):
    site.script = echo_head
    answers = by_each(lambda way: site.ask(way, **asked))
    assert answers == same((200, answers["direct"][1]))
    assert all(part.replace(b"\r", b"") in answers["direct"][1] for part in asked.values())


def test_an_odd_request_line_may_come_in_pieces_on_a_kept_connection(site):
    site.script = echo_head
    with site.send("reverse") as near:
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        read_answer(near)
        for line in ("LIST /é HTTP/1.1", "GET /a HTTP/1.1", "GET /é HTTP/1.1"):
            for byte in f"{line}\r\nHost: a\r\n\r\n".encode():
                near.send(bytes([byte]))
                time.sleep(0.001)
            assert read_answer(near) == (200, f"{line}\n\n".encode())


@pytest.mark.parametrize(
    ("asked", "status"),
    [
        ({"method": b"delete"}, 501),
        ({"method": b"LI(ST"}, 400),
        ({"uri": b"/\xc3\xa9 HTTP/1.1\nX: /"}, 400),
        ({"uri": b"/\xc3\xa9\rb"}, 400),
        ({"uri": b"/\xc3\xa9\tb"}, 400),
        ({"uri": b"/\xc3\xa9" + b"x" * 90_000}, 414),
        ({"method": b"LIST", "lines": b"Host: b\r\n"}, 400),
        ({"method": b"LIST", "lines": b"Content-Length: 1\r\n", "body": b"ab"}, 400),
        ({"method": b"LIST", "lines": b"Transfer-Encoding: chunked\r\n", "body": b"ab"}, 400),
        ({"method": b"LIST", "lines": b"X: a\r\n b\r\n"}, 400),
    ],
    ids=lambda value: repr(value)[:60],
)
def test_what_could_be_read_in_two_ways_is_refused(site, asked, status):
    reached = []
    site.script = reached.append
    assert by_each(lambda way: site.ask(way, **asked)[0], PARSED) == same(status, PARSED)
    assert not reached


CHUNKED = reply(200, {"Transfer-Encoding": "chunked"}, chunk(b"ok") + chunk(b""), length=False)


def with_line(answer, line):
    return answer.replace(b"\r\n\r\n", b"\r\n%b\r\n\r\n" % line, 1)


@pytest.mark.parametrize(
    ("method", "answer", "expected"),
    [
        (b"DELETE", reply(204, body=b"gone"), (204, b"")),
        (b"DELETE", reply(204, body=b"gone", length=False), (204, b"")),
        (b"DELETE", reply(204, {"Content-Length": 4}, length=False), (204, b"")),  # yet to come
        (b"GET", reply(304, body=b"same"), (304, b"")),
        (b"HEAD", reply(body=b"body"), (200, b"")),
        (b"HEAD", CHUNKED, (200, b"")),
        (b"DELETE", reply(body=b"ok") + b"!", (200, b"ok")),
        (b"DELETE", reply(body=b"ok") + b"\n", (200, b"ok")),
        (b"DELETE", reply(body=b"ok") + reply(500), (200, b"ok")),
        (b"DELETE", reply(100, length=False) + reply(body=b"ok") + b"!", (200, b"ok")),
        (b"DELETE", CHUNKED + b"!", (200, b"ok")),
        (b"DELETE", with_line(reply(body=b"ok"), b"Content-Length: 2"), (200, b"ok")),
        (b"DELETE", with_line(CHUNKED, b"Content-Length: 1"), (200, b"ok")),
        (b"DELETE", with_line(reply(body=b"ok"), b"X : a"), (200, b"ok")),
    ],
    ids=lambda value: repr(value)[-40:],
)
def test_a_flaw_in_or_behind_an_answer_costs_only_its_connection(site, method, answer, expected):
    later = []

    def script(connection):
        read_head(connection)
        connection.sendall(answer)
        later.append(connection.recv(1))

    site.script = script
    for _ in range(2):
        assert by_each(lambda way: site.ask(way, method)) == same(expected)
    assert not any(later)


def test_an_answer_with_two_lengths_that_differ_is_an_error(site):
    answer = with_line(reply(body=b"ok"), b"Content-Length: 1")
    site.script = lambda connection: read_head(connection) and connection.sendall(answer)
    assert by_each(lambda way: site.ask(way, b"DELETE")[0], PARSED) == same(502, PARSED)


def test_a_body_that_follows_a_head_late_costs_no_write_its_answer(site):
    def script(connection):
        if read_head(connection).startswith(b"HEAD"):
            connection.sendall(reply(200, {"Content-Length": 4}, length=False))
            if connection.recv(1):  # as when Nagle's algorithm waits for an acknowledgement
                connection.sendall(b"body")
        else:
            connection.sendall(reply(200, CLOSE))

    site.script = script
    for way in ("direct", "reverse"):
        assert {site.ask(way, method)[0] for method in (b"HEAD", b"DELETE", b"HEAD")} == {200}


@pytest.mark.parametrize(
    ("uri", "size", "has_length"),
    [(b"/a", 20_000_000, True), (b"/a", 8_000_000, False), (b"/v1/embeddings", 3_900_000, True)],
    ids=["streamed", "answer with no length", "buffered"],
)
def test_an_early_refusal_of_an_upload_is_the_answer(site, uri, size, has_length):
    def refuse(connection):
        read_head(connection)
        connection.recv(1 << 16)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(reply(413, CLOSE, b"too large", length=has_length))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def upload(way):
        return {site.ask(way, b"POST", uri=uri, lines=JSON, body=body) for _ in range(6)}

    site.script, body = refuse, bytes(size)
    ways = [way for way in WAYS if has_length or way != "tunnel"]  # which passes the reset on
    assert by_each(upload, ways) == same({(413, b"too large")}, ways)
