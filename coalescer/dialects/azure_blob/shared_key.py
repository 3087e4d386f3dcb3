"""Azure Storage's Shared Key signatures."""

import base64
import hmac
import time
from collections.abc import Mapping
from urllib.parse import unquote

from coalescer.messages import Request, to_bytes
from coalescer.wire.dates import parse_date

_SIGNED_HEADERS = (
    "content-encoding",
    "content-language",
    "content-length",
    "content-md5",
    "content-type",
    "date",
    "if-modified-since",
    "if-match",
    "if-none-match",
    "if-unmodified-since",
    "range",
)
# The service refuses a signature after 15 minutes. One close to that is for it to judge.
_FRESH_SECONDS = 14 * 60


class SharedKey:
    def __init__(self, account: str, key: bytes) -> None:
        self._account = account
        self._key = key

    def authorization(self, method: str, uri: str, fields: Mapping[str, str]) -> str:
        """The `Authorization` value for a request whose headers, in lower case, are `fields`."""
        path, _, query = uri.partition("?")
        lines = [method, *(_signed_value(name, fields) for name in _SIGNED_HEADERS)]
        service_headers = [name for name in fields if name.startswith("x-ms-")]
        # The service's collation passes over hyphens, and puts `_` before the digits.
        service_headers.sort(key=lambda name: name.replace("-", "").replace("_", "/"))
        lines += [f"{name}:{fields[name]}" for name in service_headers]
        lines.append(f"/{self._account}{path}")
        parameters: dict[str, list[str]] = {}
        for pair in filter(None, query.split("&")):
            name, _, value = pair.partition("=")
            parameters.setdefault(unquote(name).lower(), []).append(unquote(value))
        lines += [f"{name}:{','.join(sorted(parameters[name]))}" for name in sorted(parameters)]
        digest = hmac.digest(self._key, to_bytes("\n".join(lines)), "sha256")
        return f"SharedKey {self._account}:{base64.b64encode(digest).decode()}"

    def is_proved_by(self, request: Request) -> bool:
        """Whether the caller has shown, with a fresh signature, that it holds this key."""
        fields = request.fields
        # The service reads "+" in a query as a space, so it may sign other bytes than we would.
        if "+" in request.query:
            return False
        expected = self.authorization(request.method, request.uri, fields)
        if not hmac.compare_digest(to_bytes(expected), to_bytes(fields["authorization"])):
            return False
        signed_at = parse_date(fields.get("x-ms-date") or fields.get("date", ""))
        return signed_at is not None and abs(time.time() - signed_at) < _FRESH_SECONDS


def _signed_value(name: str, fields: Mapping[str, str]) -> str:
    value = fields.get(name, "")
    return "" if name == "content-length" and value == "0" else value
