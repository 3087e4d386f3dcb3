"""Passing a direct answer on to its caller as it comes."""

import asyncio
import contextlib
import time

from coalescer.errors import MalformedError, Outcome, Problem
from coalescer.messages import VIA, Request, Response
from coalescer.proxy.links.rewriting import Links, with_new_body
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.memory import ReplyMemory, Reservation
from coalescer.transport.splice import Splice
from coalescer.transport.upstream.stream import Stream
from coalescer.wire import codings
from coalescer.wire.links import LinkRewriter, may_hold_links

# An answer of up to this size is looked through before its head is sent, so that one with no link
# keeps its length and its compression. A page of results is far smaller.
_MOST_HELD_BYTES = 4_000_000


async def relay(
    exchange: Exchange,
    own_lines: str,
    request: Request,
    stream: Stream,
    links: Links | None,
    begin_by: float,
) -> Splice | None:
    """If the answer switches protocols, returns the two connections, ready to be started."""
    head = links.rewrite_headers(stream.head) if links else stream.head
    head.headers.append(VIA)
    if stream.switched:
        exchange.agree_to_switch(head, own_lines)
        await exchange.connection.drain()
        far, stream.switched = stream.switched, None
        return exchange.connection.splice(far)
    first = stream.read_buffered()
    encoding = head.header("content-encoding")
    has_no_link = stream.finished and not (first and encoding) and not may_hold_links(first)
    rewriter = None if has_no_link or not links else links.body_rewriter(request, head)
    coding = codings.find(encoding)
    if rewriter and coding:
        # A plain body of unknown length may be a slow stream, and loses nothing by flowing at once.
        if coding is not codings.IDENTITY or head.header("content-length"):
            first = await _hold(stream, first, exchange.connection.port.memory, begin_by)
        rewriting = _relay_rewriting(
            exchange, own_lines, stream, head, first, _Recoder(rewriter, coding)
        )
        del first  # it may be megabytes, and the download long
        await rewriting
        return None
    last = stream.finished
    exchange.start(head, own_lines, first, last=last)
    if not last:
        await _copy_rest(exchange, stream)
    return None


class _Recoder:
    """Decompresses, rewrites and compresses again, a bounded piece at a time."""

    def __init__(self, rewriter: LinkRewriter, coding: codings.Coding) -> None:
        self.rewriter = rewriter
        self._decoder = coding.decoder()
        self._encoder = coding.encoder()

    async def feed(self, data: bytes, *, last: bool) -> bytes:
        pieces: list[bytes] = []
        for piece in self._decoder.decode(data):
            if pieces:
                await asyncio.sleep(0)  # a small input can stand for gigabytes
            pieces.append(self._encoder.encode(self.rewriter.feed(piece)))
        if last:
            if not self._decoder.finished:
                raise MalformedError("the compressed body ends early")
            pieces.append(self._encoder.encode(self.rewriter.feed(b"", last=True)))
            pieces.append(self._encoder.finish())
        return b"".join(pieces)


async def _relay_rewriting(
    exchange: Exchange,
    own_lines: str,
    stream: Stream,
    head: Response,
    original: bytes,
    recoder: _Recoder,
) -> None:
    last = stream.finished  # read once: the end may come while `feed` is at work
    try:
        rewritten = await recoder.feed(original, last=last)
        untouched = last and not recoder.rewriter.changed
    except MalformedError:
        untouched = True  # the caller gets the damage as a direct call would
    if untouched:
        exchange.start(head, own_lines, original, last=last)
    elif last:
        exchange.answer(with_new_body(head, rewritten), own_lines)
    else:
        exchange.start(with_new_body(head, b""), own_lines, rewritten, last=False)
    if not last:
        original = rewritten = b""  # the connection has them now, and counts them
        await _copy_rest(exchange, stream, None if untouched else recoder)


async def _hold(stream: Stream, first: bytes, memory: ReplyMemory, until: float) -> bytes:
    """Read ahead while there is room and time. Otherwise the answer is rewritten as it streams."""
    pieces = [first]
    with contextlib.closing(Reservation(memory)) as reservation:
        while not (stream.finished or memory.is_full) and reservation.size <= _MOST_HELD_BYTES:
            pieces.append(await stream.read())
            reservation.add(len(pieces[-1]))
            if time.monotonic() > until:
                break
    return b"".join(pieces)


async def _copy_rest(exchange: Exchange, stream: Stream, recoder: _Recoder | None = None) -> None:
    last = False
    while not last:
        await exchange.connection.drain()
        piece = await stream.read()
        last = stream.finished
        try:
            exchange.write(await recoder.feed(piece, last=last) if recoder else piece, last=last)
        except MalformedError as error:
            raise Problem("bad_reply", f"In the answer, {error}.", Outcome.UNKNOWN) from None
