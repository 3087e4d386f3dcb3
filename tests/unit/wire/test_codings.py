"""Undoing content codings."""

import gzip

import pytest

from coalescer.wire import codings


@pytest.mark.parametrize("name", ["gzip", "deflate", "br", "zstd"])
@pytest.mark.parametrize("step", [1, 10**6])
def test_a_bomb_is_decoded_whole_in_bounded_pieces(name, step):
    coding, original = codings.find(name), b"start" + bytes(2**23) + b"end"
    encoder, decoder = coding.encoder(), coding.decoder()
    packed = encoder.encode(original) + encoder.finish()
    pieces = [
        p for at in range(0, len(packed), step) for p in decoder.decode(packed[at : at + step])
    ]
    assert b"".join(pieces) == original
    assert decoder.finished
    assert max(map(len, pieces)) <= 2**20


def test_gzip_may_have_several_members():
    decoder = codings.find("gzip").decoder()
    assert b"".join(decoder.decode(gzip.compress(b"a") + gzip.compress(b"b"))) == b"ab"
