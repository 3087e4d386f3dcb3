"""The URI in a request line."""

import re

from coalescer.errors import Problem

ABSOLUTE_FORM = re.compile(r"(?is)(?:http|ws)s?://(?:[^/?#]*@)?([^/?#]*)/?(.*)")


def split_uri(uri: str, host_header: str) -> tuple[str, str]:
    """The authority, and the path with its query. The authority picks a route, never a host."""
    if uri.startswith("/"):
        return host_header, uri
    absolute = ABSOLUTE_FORM.fullmatch(uri)
    if absolute is None:
        raise Problem("bad_request", "The request target must be a path or an http(s) URL.")
    return absolute[1], "/" + absolute[2]


def is_under(uri: str, prefix: str) -> bool:
    return uri.startswith(prefix) and uri[len(prefix) : len(prefix) + 1] in ("", "/", "?")


def rebase(uri: str, old_path: str, new_path: str) -> str:
    moved = new_path + uri[len(old_path) :]
    return moved if moved.startswith("/") else "/" + moved
