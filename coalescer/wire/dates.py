"""HTTP dates, and the wait that `Retry-After` asks for."""

import email.utils
import re
import time


def retry_delay(retry_after: str | None, default: float) -> float:
    """The seconds that a `Retry-After` value, a number or a date, asks for."""
    if retry_after is None:
        return default
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", retry_after):
        return float(retry_after)
    moment = parse_date(retry_after)
    return default if moment is None else max(0.0, moment - time.time())


def parse_date(text: str) -> float | None:
    try:
        fields = email.utils.parsedate_tz(text)
        return None if fields is None else email.utils.mktime_tz(fields)
    except (ValueError, OverflowError):
        return None
