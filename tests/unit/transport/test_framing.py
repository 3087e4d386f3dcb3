import pytest

from coalescer.transport.upstream.framing import Framing

OK = b"HTTP/1.1 200 OK\r\n"


@pytest.mark.parametrize("size", [1, 2, 3, 7, 1000])
@pytest.mark.parametrize(
    ("method", "answer", "stray"),
    [
        ("GET", OK + b"content-LENGTH:  4 \r\n\r\n\r\n\r\n", b"\r\n"),
        ("GET", b"\r\n\r\nHTTP/1.0 200\nContent-Length: 2\n\nok", b"!"),
        ("GET", b"HTTP/1.1 100 Go\r\n\r\n" + OK + b"Content-Length: 0\r\n\r\n", b"!"),
        ("GET", b"HTTP/1.1 101 Switching\r\nUpgrade: a\r\n\r\n", OK + b"\r\n"),
        ("HEAD", OK + b"Content-Length: 2\r\n\r\n", b"ok"),
        ("GET", OK + b"X-Content-Length: 1\r\n\r\nuntil the end", b""),
        ("GET", OK + b"Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n", b""),
        ("GET", OK + b"X: a : b\r\nX-Content-Length: 2\r\nContent-Length: 2\r\n\r\nok", b""),
        ("GET", b"SSH-2.0-a\r\n", b""),
        ("GET", b"not HTTP\r\n\r\nat all", b""),
    ],
)
def test_an_answer_ends_at_the_same_byte_however_it_is_cut(size, method, answer, stray):
    framing, data, kept, surplus = Framing(method), answer + stray, b"", b""
    for start in range(0, len(data), size):
        kept += b"".join(framing.cut(data[start : start + size]))
        surplus += framing.surplus
    assert (kept, surplus, framing.is_tainted) == (answer, stray, bool(stray))


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize(
    ("lines", "mended"),
    [
        (b"Content-Length: 2\r\ncontent-length:2\r\n", b"Content-Length: 2\r\n"),
        (b"Content-Length: 9\r\nTransfer-Encoding: chunked\r\n", b"Transfer-Encoding: chunked\r\n"),
        (b"X  : a\r\n b : c\r\nContent-Length : 2\r\n", b"X: a\r\n b : c\r\nContent-Length: 2\r\n"),
    ],
)
def test_a_flawed_head_is_mended_and_taints_its_connection(size, lines, mended):
    interim = b"HTTP/1.1 100 Go\r\n\r\n"
    framing, data = Framing("GET"), interim + OK + lines + b"\r\nok"
    pieces = (framing.cut(data[start : start + size]) for start in range(0, len(data), size))
    assert b"".join(map(b"".join, pieces)) == interim + OK + mended + b"\r\nok"
    assert framing.is_tainted
