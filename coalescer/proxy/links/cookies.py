"""Fitting an upstream's cookies to the URL by which the caller reached the proxy."""

import re
from collections.abc import Callable

from coalescer.config.addresses import BaseUrl
from coalescer.wire.uris import is_under

# Some clients refuse a cookie with such a name or attribute unless it is `Secure` (RFC 6265bis).
_MUST_BE_SECURE = re.compile(r"(?i)\A\s*__(?:secure|host)-|;\s*(?:samesite\s*=\s*none|partitioned)")


class Cookies:
    def __init__(
        self, upstream: BaseUrl, public: BaseUrl, on_loopback: bool, warn: Callable[[], None]
    ) -> None:
        """`warn` is called for a `Secure` cookie that the caller will not send back."""
        self._upstream = upstream
        self._public = public
        self._is_plain = public.scheme == "http" and public.origin != upstream.origin
        self._on_loopback = on_loopback
        self._warn = warn

    def rewrite(self, set_cookie: str) -> list[str]:
        """The `Set-Cookie` values to send in place of this one."""
        pair, *attributes = set_cookie.split(";")
        cookie_name = pair.lstrip().lower()
        kept, secure = [pair], []
        for attribute in attributes:
            spelling, _, value = attribute.partition("=")
            name, value = spelling.strip().lower(), value.strip()
            if name == "path" and not cookie_name.startswith("__host-"):  # whose path must be /
                if (path := self._public_path(value)) != value:
                    attribute = f"{spelling}={path}"
            elif name == "domain":
                if _covers(value, self._upstream.host) and not _covers(value, self._public.host):
                    continue
            elif name == "secure" and self._is_plain:
                if self._on_loopback:  # where the cookie never crosses a network unprotected
                    secure = [attribute]
                    continue
                self._warn()
            kept.append(attribute)
        if secure and _MUST_BE_SECURE.search(set_cookie):
            # A client that refuses the second keeps the first; in any other, the second wins.
            return [";".join(kept + secure), ";".join(kept)]
        return [";".join(kept)]

    def _public_path(self, path: str) -> str:
        old, new = self._upstream.path, self._public.path
        if not (old or new) or not path.startswith("/"):
            return path
        if is_under(old, path.rstrip("/")):  # it covers the whole target, and no other target
            return new or "/"
        return new + path[len(old) :] if is_under(path, old) else path


def _covers(domain: str, host: str) -> bool:
    return f".{host}".endswith("." + domain.lstrip(".").lower())
