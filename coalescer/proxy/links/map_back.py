"""Turning the proxy's URL back into the upstream's, where a client has put it in a request."""

import functools
import re
from urllib.parse import quote

from coalescer.config.addresses import BaseUrl
from coalescer.dialects.base import Dialect
from coalescer.messages import Request, is_json_type, to_bytes, to_text
from coalescer.wire import bindings, links, multipart
from coalescer.wire.uris import is_under, rebase

_FIXES_BODY_BYTES = ("content-encoding", "content-range", "content-md5", "digest")
_QUOTE = r"""(?:['"]|%22|%27)"""
# `DELETE .../$ref?$id=URL`, and a function's parameter such as `@p={'@odata.id':'URL'}`.
_BEFORE_URL_IN_QUERY = rf"(?:\$|%24)id=|odata\.id{_QUOTE}(?::|%3[Aa])(?:%20|\+)?{_QUOTE}"


class BackMapper:
    def __init__(self, upstream: BaseUrl, public: BaseUrl, dialect: Dialect) -> None:
        self._upstream = upstream
        self._public = public
        self._dialect = dialect

    @functools.cached_property
    def _public_origin(self) -> re.Pattern[str]:
        return re.compile(rf"{self._public.origin_pattern()}(?=/)")

    @functools.cached_property
    def _public_string(self) -> re.Pattern[bytes]:
        public = self._public
        return re.compile(b'"' + links.json_url_pattern(public.origin_pattern(), public.path))

    @functools.cached_property
    def _bases_in_query(self) -> tuple[re.Pattern[str], dict[str, str]]:
        """A pattern for the proxy's URL however it is escaped, and the upstream's for each way."""
        old, new = f"{self._public}/", f"{self._upstream}/"
        bases = {quote(old, safe): quote(new, safe) for safe in (":/", "/", "")}
        return re.compile(f"({_BEFORE_URL_IN_QUERY})({'|'.join(map(re.escape, bases))})"), bases

    def map_back(self, request: Request) -> None:
        """Map the head, and the body if it is in hand."""
        dialect = self._dialect
        if dialect.binds_by_url and "http" in request.uri:
            request.replace_uri(self._map_uri(request.uri))
        if dialect.url_headers and not request.fields.keys().isdisjoint(dialect.url_headers):
            headers = [
                (name, self._map_url(value) if name.lower() in dialect.url_headers else value)
                for name, value in request.headers
            ]
            if headers != request.headers and (signed := dialect.signed(request, headers)):
                request.replace_headers(signed)
        if request.body and self.looks_into_body(request):
            request.replace_body(self._map_body(request))

    def looks_into_body(self, request: Request) -> bool:
        """Whether the body is of a kind in which an SDK puts the proxy's URL."""
        content_type = request.fields.get("content-type")
        return (
            self._dialect.binds_by_url
            and (is_json_type(content_type) or _is_own_batch(request))
            and request.fields.keys().isdisjoint(_FIXES_BODY_BYTES)
            and self._dialect.has_api_bodies(request)
        )

    def _map_body(self, request: Request) -> bytes:
        boundary = multipart.boundary_of(request.fields.get("content-type"))
        if boundary:
            return bindings.rebase_batch(request.body, boundary, self._map_part_url, self._map_json)
        body = self._map_json(request.body)
        if _is_own_batch(request):
            return bindings.rebase_json_batch(body, self._public_string, self._upstream_bytes)
        return body

    @property
    def _upstream_bytes(self) -> bytes:
        return str(self._upstream).encode()

    def _map_json(self, body: bytes) -> bytes:
        if not ((b"@" in body or b'"uri"' in body) and self._public_string.search(body)):
            return body
        return bindings.rebase_bindings(body, self._public_string, self._upstream_bytes)

    def _map_uri(self, uri: str) -> str:
        pattern, bases = self._bases_in_query
        return pattern.sub(lambda found: found[1] + bases[found[2]], uri)

    def _map_url(self, url: str) -> str:
        origin = self._public_origin.match(url)
        if origin and is_under(uri := url[origin.end() :], self._public.path):
            return self._upstream.origin + rebase(uri, self._public.path, self._upstream.path)
        return url

    def _map_part_url(self, raw_url: bytes) -> bytes:
        url = self._map_uri(to_text(raw_url))
        if url.startswith("/") and is_under(url, self._public.path):
            return to_bytes(rebase(url, self._public.path, self._upstream.path))
        return to_bytes(self._map_url(url))


def _is_own_batch(request: Request) -> bool:
    return request.path.lower().endswith(("/$batch", "/%24batch", "/batch"))
