"""Telling a cookie that stands for a caller from one that a load balancer sets on every answer."""

import re

_SESSION = re.compile(
    r"(?i)sess|auth|token|jwt|log(?:in|ged)|sso|identity|user|key|aspnet|(?<![a-z])sid\b|ltpa"
)
_OF_ONE_REQUEST = re.compile(r"(?i)[cx]srf|antiforgery")


def sessions(header: str) -> tuple[str, ...]:
    """The cookies whose names speak of a sign-in.

    If one is missed, its users share a rate limit. That is safer than taking each new value of an
    unknown cookie for a new caller, which would let every request start a count of its own.
    """
    cookies = (cookie.strip().partition("=") for cookie in header.split(";")) if header else ()
    return tuple(
        sorted(
            f"{name}={value}"
            for name, _, value in cookies
            if _SESSION.search(name) and not _OF_ONE_REQUEST.search(name)
        )
    )
