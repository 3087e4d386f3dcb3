"""Keeping a client on the proxy: links are pointed at it, and its URL is mapped back."""

import asyncio
import functools
import re
from collections.abc import Callable

from coalescer.config.addresses import BaseUrl
from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.messages import Headers, Request, Response, is_json_type, without
from coalescer.proxy.links.cookies import Cookies
from coalescer.proxy.links.map_back import BackMapper
from coalescer.telemetry.logs import log
from coalescer.wire import links
from coalescer.wire.uris import is_under, rebase

_POLL_HEADERS = frozenset({"azure-asyncoperation", "operation-location", "resource-location"})
_REWRITTEN_HEADERS = _POLL_HEADERS | {"location", "link", "set-cookie"}
_LINK_URL = re.compile(r"(?<=<)[^<>]*(?=>)")
_BODY_DIGESTS = ("content-length", "content-md5", "digest", "content-digest", "repr-digest")


class Links:
    """The mapping between one target's upstream and the URL by which a caller reached it."""

    def __init__(
        self, upstream: BaseUrl, public: BaseUrl, dialect: Dialect, cookies: Cookies
    ) -> None:
        self._upstream = upstream
        self._public = public
        self._dialect = dialect
        self._cookies = cookies
        self._last_body: tuple[bytes, bytes | None] = b"", None
        back = BackMapper(upstream, public, dialect)
        self.map_back: Callable[[Request], None] = back.map_back
        self.looks_into_body: Callable[[Request], bool] = back.looks_into_body

    @functools.cached_property
    def _upstream_origin(self) -> re.Pattern[str]:
        return re.compile(rf"{self._upstream.origin_pattern()}(?=[/?]|$)")

    @functools.cached_property
    def _body_link(self) -> re.Pattern[bytes]:
        base = links.json_url_pattern(self._upstream.origin_pattern(), self._upstream.path)
        return links.link_pattern(base, in_properties=self._dialect.pages_in_properties)

    def rewrite_headers(self, answer: Response) -> Response:
        for name, _ in answer.headers:
            if name.lower() in _REWRITTEN_HEADERS:
                return Response(
                    answer.status, self._new_headers(answer), answer.body, answer.phrase
                )
        return answer

    def _new_headers(self, answer: Response) -> Headers:
        follows_location = self._dialect.is_location_followed(answer.status)
        headers: Headers = []
        for name, value in answer.headers:
            lower = name.lower()
            if lower == "set-cookie":
                headers += [(name, cookie) for cookie in self._cookies.rewrite(value)]
            elif lower == "link":
                headers.append((name, _LINK_URL.sub(lambda url: self._to_public(url[0]), value)))
            elif lower in _POLL_HEADERS or (follows_location and lower == "location"):
                headers.append((name, self._to_public(value)))
            else:
                headers.append((name, value))
        return headers

    def rewrite(self, request: Request, answer: Response) -> Response:
        """Rewrite a whole answer whose body is not compressed."""
        answer = self.rewrite_headers(answer)
        if links.may_hold_links(answer.body) and (rewriter := self.body_rewriter(request, answer)):
            # Merged reads are answered in one go, and must share one copy, however many they are.
            if answer.body is not self._last_body[0]:
                body = rewriter.feed(answer.body, last=True)
                self._last_body = answer.body, body if rewriter.changed else None
                asyncio.get_running_loop().call_soon(self._forget_body)
            if (new_body := self._last_body[1]) is not None:
                return with_new_body(answer, new_body)
        return answer

    def _forget_body(self) -> None:
        self._last_body = b"", None

    def body_rewriter(self, request: Request, head: Response) -> links.LinkRewriter | None:
        if (
            head.status != 206
            and is_json_type(head.header("content-type"))
            and self._dialect.has_api_bodies(request)
        ):
            return links.LinkRewriter(self._body_link, str(self._public).encode())
        return None

    def _to_public(self, url: str) -> str:
        if absolute := self._upstream_origin.match(url):
            origin, uri = self._public.origin, url[absolute.end() :]
        elif url[:1] == "/" and url[:2] != "//" and self._dialect.is_from_server_root(url):
            origin, uri = "", url
        else:
            return url
        if not is_under(uri, self._upstream.path):
            return url
        moved = rebase(uri, self._upstream.path, self._public.path)
        # By itself, a path that now begins with two slashes would name another host.
        return (self._public.origin if moved[1:2] in ("/", "\\") else origin) + moved


class LinksByHost:
    """A target's `Links` for each of the few authorities that its callers use."""

    def __init__(self, target: Target, dialect: Dialect) -> None:
        self._target = target
        self._dialect = dialect
        self._has_warned = False
        self.get = functools.lru_cache(maxsize=64)(self._build)

    def _build(self, scheme: str, authority: str, on_loopback: bool) -> Links | None:
        """`on_loopback`: whether the listener is bound to a loopback address."""
        target = self._target
        if not target.rewrite_links:
            return None
        try:
            # `Host` is a caller's text: only a plain authority may enter a header or a JSON string.
            public = target.public_url or BaseUrl.parse(f"{scheme}://{authority}/")
        except ValueError:
            return None
        if target.public_url is None:
            public = public._replace(path=target.prefix)
        cookies = Cookies(target.upstream, public, on_loopback, self._warn_of_secure_cookie)
        return Links(target.upstream, public, self._dialect, cookies)

    def _warn_of_secure_cookie(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            detail = (
                "The upstream set a Secure cookie, which clients will not send back over plain "
                "HTTP. Give this listener `tls`, or set `public_url` if TLS ends in front of it."
            )
            log.warning("cookie_needs_tls", target=self._target.name, detail=detail)


def with_new_body(answer: Response, body: bytes) -> Response:
    return Response(answer.status, without(answer.headers, _BODY_DIGESTS), body, answer.phrase)
