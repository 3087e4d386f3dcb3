"""HTTP dates, and the wait that an answer asks for."""

import email.utils
import re
import time

from coalescer.messages import Response

# Azure's services may give the wait in milliseconds alone, and its SDKs read that first.
_UNITS = {"retry-after-ms": 0.001, "x-ms-retry-after-ms": 0.001, "retry-after": 1.0}
WAIT_HEADERS = frozenset(_UNITS)
_NUMBER = re.compile(r"[0-9]{1,9}(\.[0-9]+)?")


def asks_to_wait(answer: Response) -> bool:
    return any(map(answer.header, WAIT_HEADERS))


def retry_delay(answer: Response, default: float) -> float:
    """The seconds that an answer asks its caller to wait, by a number or a date."""
    for name, unit in _UNITS.items():
        if _NUMBER.fullmatch(value := answer.header(name) or ""):
            return float(value) * unit
    moment = parse_date(answer.header("retry-after") or "")
    return default if moment is None else max(0.0, moment - time.time())


def parse_date(text: str) -> float | None:
    try:
        fields = email.utils.parsedate_tz(text)
        return None if fields is None else email.utils.mktime_tz(fields)
    except (ValueError, OverflowError):
        return None
