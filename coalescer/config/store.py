"""The URL of `rate_limit_store`."""

import re
from urllib.parse import parse_qsl, urlsplit

from coalescer.schema.values import ValueType

_FILE_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")


def files_of(url: str) -> dict[str, str]:
    return dict(parse_qsl(urlsplit(url).query, keep_blank_values=True))


def _parse(text: str) -> str:
    url = urlsplit(text)
    options = _FILE_OPTIONS if url.scheme == "rediss" else ()
    if not (
        text.startswith(("redis://", "rediss://"))
        and url.hostname
        and url.port != 0
        and re.fullmatch(r"(/[0-9]{0,9})?", url.path)
        and not re.search(r"[#\s]", text)
        and "@" not in url.query  # the rest of a password that holds a question mark
        and all(name in options and value for name, value in files_of(text).items())
    ):
        raise ValueError
    return text


def _show(text: str) -> str:
    url = urlsplit(text)
    credentials, _, address = url.netloc.rpartition("@")
    return url._replace(netloc=f"***@{address}" if credentials else address).geturl()


STORE = ValueType(
    "redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE] with the password percent-encoded, or "
    "rediss://… for TLS, which may end in ?ssl_ca_certs=FILE",
    _parse,
    _show,
    secret=True,
)
