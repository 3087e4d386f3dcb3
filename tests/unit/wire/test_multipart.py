"""Joining and splitting multipart bodies."""

import email

from hypothesis import given
from hypothesis import strategies as st

from coalescer.wire import multipart


@given(st.lists(st.binary(max_size=60) | st.sampled_from([b"\r\n", b"--", b"\r"]), min_size=1))
def test_what_is_joined_is_found_again_by_us_and_by_the_standard_library(bodies):
    parts = [b"A: b\r\n\r\n" + body for body in bodies]
    boundary = multipart.new_boundary(parts)
    joined = multipart.join(parts, boundary)
    spans, closed = multipart.scan(joined, boundary)
    assert closed
    assert [joined[start:end] for start, end in spans] == parts
    head = f"Content-Type: multipart/mixed; boundary={boundary}\r\n\r\n".encode()
    assert len(email.message_from_bytes(head + joined).get_payload()) == len(parts)
    assert boundary.isalnum()
    assert len(boundary) == multipart.BOUNDARY_LENGTH
