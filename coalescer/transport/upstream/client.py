"""Calls to one target's upstream. Failures leave here as `Problem`s that know their outcome."""

import asyncio
import base64
import functools
import inspect
import math
import re
import ssl
import time
from collections.abc import AsyncIterator
from typing import Any

import aiohttp
from aiohttp.abc import AbstractResolver
from yarl import URL

from coalescer import __version__
from coalescer.config.settings import Target
from coalescer.errors import Outcome, Problem
from coalescer.messages import VIA, Headers, Request, upgrade_headers, without
from coalescer.transport.upstream import last_words, odd_bytes
from coalescer.transport.upstream.call import ClientCall, Upload
from coalescer.transport.upstream.pool import Pool
from coalescer.transport.upstream.stream import Stream

_USER_AGENT = ("User-Agent", f"coalescer/{__version__}")
_HAS_BODY = ("POST", "PUT", "PATCH")
_READING: dict[str, Any] = {
    "auto_decompress": False,
    "read_bufsize": 32 * 1024,  # what a download may run ahead of a slow caller
    # A redirect or a next link can repeat a 64 KB URL.
    "max_line_size": 128 * 1024,
    "max_field_size": 128 * 1024,
}
# A blob's metadata comes as a header per key. Releases that lack the setting have no such limit.
if "max_headers" in inspect.signature(aiohttp.ClientSession).parameters:
    _READING["max_headers"] = 1024

_closings: set[asyncio.Task[None]] = set()


class Upstream:
    def __init__(
        self,
        target: Target,
        trust: ssl.SSLContext | None,
        idle_timeout: float,
        resolver: AbstractResolver | None = None,
        *,
        is_shared: bool = True,
    ) -> None:
        self.configure(target, trust, idle_timeout)
        self._is_shared = is_shared
        self._new_pool = functools.partial(Pool, resolver=resolver, is_shared=is_shared)
        self._sessions: dict[tuple[float, bool, bool], tuple[aiohttp.ClientSession, Pool]] = {}
        self._scheme, self._authority = target.upstream.scheme, target.upstream.authority
        self._own_url = re.compile(rf"(?:{target.upstream.origin_pattern()})?(/(?!/)[!-~]*)")

    def configure(self, target: Target, trust: ssl.SSLContext | None, idle_timeout: float) -> None:
        self._idle_timeout = idle_timeout
        self._patience = target.timeout
        self._last_headers: Headers = [VIA]
        self._options: dict[str, Any] = {
            "allow_redirects": False,
            "ssl": last_words.recording(trust) if trust else True,
            "timeout": aiohttp.ClientTimeout(connect=target.connect_timeout),
        }
        if target.proxy:
            proxy = URL(target.proxy)
            self._options["proxy"] = proxy.with_user(None)
            if target.upstream.scheme == "https":
                self._options["proxy_headers"] = proxy_credentials(proxy)
            else:
                self._last_headers += proxy_credentials(proxy)

    def close(self) -> None:
        for session, _ in self._sessions.values():
            closing = asyncio.create_task(session.close())
            _closings.add(closing)
            closing.add_done_callback(_closings.discard)

    @staticmethod
    async def all_closed() -> None:
        await asyncio.gather(*_closings)

    def own_uri(self, url: str) -> str | None:
        """The path and query of `url`, if it is at the upstream's own origin."""
        match = self._own_url.fullmatch(url)
        return match and match[1]

    async def open(
        self,
        request: Request,
        deadline: float,
        upload: AsyncIterator[bytes] | None = None,
        *,
        is_read_whole: bool = False,
        on_new_connection: bool = False,
    ) -> Stream:
        """Send a request, with `upload` in place of its body, and wait for the answer's head.

        With an infinite `deadline`, the answer's body may stall for any time too.
        """
        if deadline <= time.monotonic():
            raise Problem("timeout", "`timeout` passed before it could be sent.")
        uri, fields = request.uri, request.fields
        headers = _headers_of_own_call(request) if is_read_whole else request.headers
        headers = [("Host", self._authority), *headers, *self._last_headers]
        if request.upgrade:
            headers += upgrade_headers(request.upgrade)
        if "content-length" not in fields:
            if upload is not None:
                headers.append(("Transfer-Encoding", "chunked"))
            elif request.body or request.method in _HAS_BODY:
                headers.append(("Content-Length", str(len(request.body))))
        if is_odd := odd_bytes.needs_care((uri, *request.values)):
            uri = odd_bytes.disguise(uri)
            headers = [(name, odd_bytes.disguise(value)) for name, value in headers]
        # A caller's own pool has just lost its one connection, and a sign-in needs the next kept.
        keeps_connections = not (on_new_connection and self._is_shared)
        # Some servers send a body for a HEAD, and late. That must not cost a write its answer.
        is_apart = request.method == "HEAD" and self._is_shared
        session, pool = self._session(keeps_connections, is_apart)
        patience = self._patience if deadline < math.inf else math.inf
        call = ClientCall(pool, request, headers, deadline, patience, is_disguised=is_odd)
        # As a path, the URI is neither parsed nor able to name another host.
        url = URL.build(scheme=self._scheme, authority=self._authority, path=uri, encoded=True)
        options = self._options | _body_options(request, call, upload)
        try:
            try:
                async with call.timeout:
                    await session.request(request.method, url, middlewares=(call,), **options)
            except (TimeoutError, aiohttp.ClientError) as error:
                raise call.failure(error) from None
            assert call.stream is not None
            if not call.stream.can_be_passed_on:
                detail = "The answer has an unknown transfer coding, or switches protocols unasked."
                raise Problem("upstream_broke", detail, Outcome.UNKNOWN)
        except BaseException:
            (call.stream.close if call.stream else call.let_go)()
            raise
        return call.stream

    def _session(
        self, keeps_connections: bool, is_apart: bool
    ) -> tuple[aiohttp.ClientSession, Pool]:
        """aiohttp cannot be asked for a new connection, but a pool that keeps none has no other."""
        key = self._idle_timeout, keeps_connections, is_apart  # a pool's timeout cannot be changed
        if key not in self._sessions:
            pool = self._new_pool(self._idle_timeout, keeps_connections=keeps_connections)
            jar = aiohttp.DummyCookieJar()
            session = aiohttp.ClientSession(connector=pool, cookie_jar=jar, **_READING)
            self._sessions[key] = session, pool
        return self._sessions[key]


def _headers_of_own_call(request: Request) -> Headers:
    """The proxy reads this answer itself, so it asks for a coding that it can undo."""
    headers = request.headers
    if "accept-encoding" in request.fields:
        headers = without(headers, ("accept-encoding",))
    headers.append(("Accept-Encoding", "gzip"))
    if "user-agent" not in request.fields:
        headers.append(_USER_AGENT)
    return headers


def _body_options(
    request: Request, call: ClientCall, upload: AsyncIterator[bytes] | None
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    fields = request.fields
    if upload is not None:
        expects = fields.get("expect", "").lower() == "100-continue"
        options["data"] = Upload(call, upload, expects=expects)
        if "content-length" in fields:  # or the session would frame it in chunks
            options["headers"] = {"Content-Length": fields["content-length"]}
    elif request.body:
        options["data"] = request.body
    if request.method in _HAS_BODY and "content-type" not in fields:
        options["skip_auto_headers"] = ("Content-Type",)
    return options


def proxy_credentials(proxy: URL) -> Headers:
    if proxy.user is None and proxy.password is None:
        return []
    pair = f"{proxy.user or ''}:{proxy.password or ''}".encode()
    return [("Proxy-Authorization", f"Basic {base64.b64encode(pair).decode()}")]
