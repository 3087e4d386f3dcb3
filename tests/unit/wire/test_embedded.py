"""HTTP messages inside a multipart body."""

import pytest

from coalescer.errors import MalformedError
from coalescer.wire import embedded


@pytest.mark.parametrize(
    ("message", "body"),
    [
        (b"HTTP/1.1 202 Accepted\r\nA: b", b""),
        (b"HTTP/1.1 202 Accepted\r\nA: b\r\n", b""),
        (b"HTTP/1.1 204\r\nA:b \r\n\r\n\r\n", b""),
        (b"HTTP/1.1 200 OK\nA: b\n\nbody\n", b"body\n"),
        (b"HTTP/1.1 200 OK\r\nA: b\r\nContent-Length: 4\r\n\r\nbody\r\n", b"body"),
    ],
)
def test_the_forms_that_real_servers_give_an_embedded_response(message, body):
    response = embedded.read_response(message)
    assert (response.headers, response.body) == ([("A", "b")], body)


@pytest.mark.parametrize(
    "message",
    [
        b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nlong",
        b"HTTP/1.1 200 OK\r\nno colon\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nA: b\rC: d\r\n\r\n",
        b"HTTP/1.1 100 Continue\r\n\r\n",
    ],
)
def test_a_damaged_embedded_response_is_refused(message):
    with pytest.raises(MalformedError):
        embedded.read_response(message)


@pytest.mark.parametrize("value", ["a\r\nB: c", "a\nb", "a\rb", "a\x00", "é"])
def test_nothing_unsafe_is_written_into_a_part_s_head(value):
    with pytest.raises(MalformedError):
        embedded.write_request("GET", "/", [("A", value)], b"")
