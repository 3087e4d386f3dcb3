"""From a caller's bytes to exchanges, by httptools' callbacks, within the limits."""

from collections import deque

import httptools

from coalescer.config.settings import Limits
from coalescer.errors import Problem
from coalescer.messages import Layout, to_text, upgrades_to_pass
from coalescer.schema.values import show_bytes
from coalescer.transport.downstream import request_line
from coalescer.transport.downstream.exchange import CallerConnection, Exchange

# With two of these, the proxy and the upstream could differ on a request's end or its host.
_ONLY_ONCE = frozenset({"content-length", "host", "transfer-encoding"})
MALFORMED_CONNECT = "A CONNECT must name HOST:PORT, as in `CONNECT example.com:443 HTTP/1.1`."
_NO_HEADERS = Layout(())
_TLS_HANDSHAKE = b"\x16\x03"


class Parser:
    """Appends to `exchanges`. Bytes that are not HTTP end it, with one that has a `fault`."""

    def __init__(self, connection: CallerConnection, limits: Limits) -> None:
        self.exchanges: deque[Exchange] = deque()
        self.is_in_head = False
        self.has_stopped = False
        self.held: bytes | None = None  # what came behind a request that may switch protocols
        self._connection = connection
        self._limits = limits
        self._http = httptools.HttpRequestParser(self)
        self._uri = b""
        self._lines: list[bytes] = []  # names and values in turn
        self._receiving: Exchange | None = None  # the one whose body is coming
        self._undigested = 0  # bytes fed since the parser last had something to show
        self._awaits_restart = False
        self._switching: Exchange | None = None  # such a request, while its body is coming
        self._body_left = 0  # of that one, if it has a length
        # What has come of a head, if it is known where that began. httptools does not say.
        self._head_start: bytes | None = None
        self._odd_line: request_line.OddLine | None = None  # httptools is parsing its stand-in
        # The head before. A kept-alive caller repeats most of it, its long token above all.
        self._raw_names: list[bytes] = []
        self._raw_values: list[bytes] = []
        self._layout = _NO_HEADERS
        self._values: list[str] = []

    def feed(self, data: bytes) -> None:
        self._undigested += len(data)
        if self.is_in_head:
            if self._head_start is not None:
                self._head_start = None if self._lines else self._head_start + data
        elif self._receiving is None:
            self._head_start = data
        try:
            while data:
                try:
                    if self._switching:
                        data = self._feed_up_to_switch(self._switching, data)
                        continue
                    self._http.feed_data(data)
                    break
                except httptools.HttpParserUpgrade as upgrade:
                    data = self._after_upgrade(data[upgrade.args[0] :])
        except httptools.HttpParserCallbackError as error:
            if not isinstance(error.__context__, Problem):
                raise error.__context__ or error from None
            self.fail(error.__context__)
            return
        except httptools.HttpParserError as error:
            refusal = type(error)
        else:
            # An endless header or trailer would otherwise pile up inside the parser.
            limits = self._limits
            if self._undigested > limits.max_request_line + limits.max_header_bytes:
                self.fail(self._headers_too_large())
            return
        # Not in the `except`, which would replace the `__context__` of a callback's error.
        try:
            self._read_odd_line(refusal, data)
        except Problem as problem:
            self.fail(problem)

    def resume(self) -> None:
        """The protocol was not switched, so what was held is HTTP."""
        if (held := self.held) is not None:
            self.held, self.has_stopped = None, False
            self.feed(held)

    def fail(self, problem: Problem) -> None:
        """Parse no more, and have the request that was coming answered with `problem`."""
        exchange = self._receiving
        if exchange is None:
            exchange = Exchange(self._connection, "", "", "", _NO_HEADERS, [], True, False, False)
            self.exchanges.append(exchange)
        exchange.fail(problem)
        self.stop()

    def stop(self) -> None:
        self.has_stopped, self.is_in_head = True, False

    def close(self) -> None:
        """Drop what is unserved, and the last head with its credential."""
        self.stop()
        self.exchanges.clear()
        self._receiving = self._head_start = self._odd_line = self.held = None
        self._lines, self._raw_values, self._values = [], [], []

    def on_message_begin(self) -> None:
        self.is_in_head = True
        self._uri, self._lines = b"", []

    def on_url(self, piece: bytes) -> None:
        self._uri += piece
        if len(self._uri) > self._limits.max_request_line:
            raise self._line_too_long()

    def on_header(self, name: bytes, value: bytes) -> None:
        self._lines += (name, value)

    def on_headers_complete(self) -> None:
        self.is_in_head, self._undigested, self._head_start = False, 0, None
        if self._awaits_restart:
            self._awaits_restart = False
            return
        http, layout = self._http, self._read_lines()
        positions, values = layout.positions, self._values
        keep_alive = http.should_keep_alive()
        # Only HTTP/1.1 stays open unasked, and that is quicker to tell than the version.
        has_asked = "connection" in positions or "proxy-connection" in positions
        is_modern = (keep_alive and not has_asked) or http.get_http_version() >= "1.1"
        method = http.get_method().decode()
        if self._odd_line:
            method, self._uri, _ = self._odd_line
            self._odd_line = None
        if "host" in positions:
            host = values[positions["host"][0]]
        elif is_modern and method != "CONNECT":
            raise Problem("bad_request", "It has no Host header.")
        else:
            host = ""
        has_body = "transfer-encoding" in positions
        if has_body and layout.value("transfer-encoding", values).lower() != "chunked":
            raise Problem("bad_request", "The only transfer coding understood is chunked.")
        if "content-length" in positions:
            has_body = bool(values[positions["content-length"][0]].strip("0"))
        uri = self._uri.decode("utf-8", "surrogateescape")
        self._receiving = exchange = Exchange(
            self._connection, method, uri, host, layout, values, is_modern, keep_alive, has_body
        )
        self._awaits_restart = has_body and http.should_upgrade()
        self.exchanges.append(exchange)

    def on_body(self, piece: bytes) -> None:
        self._undigested = 0
        assert self._receiving is not None
        self._receiving.receive(piece)

    def on_message_complete(self) -> None:
        if self._receiving is not None and not self._awaits_restart:
            self._receiving.complete()
            self._receiving, self._undigested = None, 0

    def _read_lines(self) -> Layout:
        names, raw = self._lines[::2], self._lines[1::2]
        if names == self._raw_names:
            self._values = [
                text if new == old else new.decode("utf-8", "surrogateescape").rstrip(" \t")
                for new, old, text in zip(raw, self._raw_values, self._values)  # noqa: B905
            ]
        else:
            if len(names) > self._limits.max_headers:
                raise self._headers_too_large()
            self._raw_names, self._layout = names, Layout.of(tuple(map(to_text, names)))
            self._values = [to_text(value).rstrip(" \t") for value in raw]
            if not _ONLY_ONCE.isdisjoint(self._layout.repeated):
                raise Problem("bad_request", "It repeats a header that may come only once.")
        self._raw_values = raw
        if self._layout.size + sum(map(len, raw)) > self._limits.max_header_bytes:
            raise self._headers_too_large()
        return self._layout

    def _read_odd_line(self, error: type[Exception], data: bytes) -> None:
        """httptools has refused `data`, and will refuse whatever follows."""
        start, longest = self._head_start, self._limits.max_request_line
        if start is not None and not self._odd_line:
            if line := request_line.read(start):
                if len(line.uri) > longest:
                    raise self._line_too_long()
                self._odd_line, self._undigested = line, 0
                self._http = httptools.HttpRequestParser(self)
                self.feed(line.stand_in)
                return
            if request_line.is_unfinished(start):
                if len(start) > 2 * longest:
                    raise self._line_too_long()
                self.is_in_head, self._lines = True, []
                return
        raise Problem("bad_request", self._why_malformed(error, start or data))

    def _after_upgrade(self, rest: bytes) -> bytes:
        """What to parse next. httptools stops at `Upgrade`, whether or not it will be agreed."""
        exchange = self.exchanges[-1]
        if exchange.method == "CONNECT":
            exchange.keep_alive = False
            exchange.receive(rest)  # for the tunnel, should there be one
            self.stop()
            return b""
        self._http = httptools.HttpRequestParser(self)
        exchange.may_switch = exchange.is_modern and bool(
            upgrades_to_pass(exchange.header("upgrade"))
        )
        if not self._awaits_restart:
            return self._hold(rest) if exchange.may_switch else rest
        # It has skipped the body too. A head with nothing but the framing gets that read.
        length = exchange.header("content-length")
        framing = f"Content-Length: {length}" if length else "Transfer-Encoding: chunked"
        self._http.feed_data(f"POST / HTTP/1.1\r\n{framing}\r\n\r\n".encode())
        if exchange.may_switch:
            self._switching, self._body_left = exchange, int(length.lstrip("0") or 0)
        return rest

    def _feed_up_to_switch(self, exchange: Exchange, data: bytes) -> bytes:
        """Feed a piece that cannot reach past the body's end, and return the rest."""
        size = min(self._body_left, len(data)) or data.find(b"\n") + 1 or len(data)
        self._body_left = max(self._body_left - size, 0)
        self._http.feed_data(data[:size])
        return self._hold(data[size:]) if exchange.is_complete else data[size:]

    def _hold(self, rest: bytes) -> bytes:
        self.held, self._switching, self._undigested = rest, None, 0
        self.stop()
        return b""

    def _line_too_long(self) -> Problem:
        limit = show_bytes(self._limits.max_request_line)
        return Problem("target_too_long", f"The limit is {limit} (`max_request_line`).")

    def _headers_too_large(self) -> Problem:
        limits = self._limits
        return Problem(
            "headers_too_large",
            f"The limits are {show_bytes(limits.max_header_bytes)} (`max_header_bytes`) "
            f"and {limits.max_headers} lines (`max_headers`).",
        )

    def _why_malformed(self, error: type[Exception], data: bytes) -> str:
        """In words of our own, as the bytes may hold a token."""
        if self._receiving is not None:
            return "Its chunked body is malformed."
        if data.startswith(_TLS_HANDSHAKE):
            return "This port speaks plain HTTP, but TLS came; see the `tls` setting."
        if data.startswith(b"CONNECT ") and not self._lines:
            return MALFORMED_CONNECT
        if issubclass(
            error, httptools.HttpParserInvalidMethodError | httptools.HttpParserInvalidURLError
        ):
            return "Its request line is malformed; spaces and control characters must be escaped."
        return "Its request line, its headers or its framing are malformed."
