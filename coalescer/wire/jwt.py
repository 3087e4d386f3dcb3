"""Reading whose a JSON Web Token says that it is. Nothing is verified."""

import base64
import re

import msgspec

_BEARER = re.compile(r"(?i:bearer) +[\w-]+\.([\w-]+)\.[\w-]*", re.ASCII)


class _Claims(msgspec.Struct):
    sub: str | int
    iss: str = ""
    tid: str = ""


_CLAIMS = msgspec.json.Decoder(_Claims)


def claimed_user(authorization: str) -> tuple[str, str, str | int] | None:
    """The issuer, tenant and subject. None if the header holds no JWT with a subject."""
    if not (token := _BEARER.fullmatch(authorization)):
        return None
    try:
        claims = _CLAIMS.decode(base64.urlsafe_b64decode(token[1] + "=="))
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None
    return None if claims.sub == "" else (claims.iss, claims.tid, claims.sub)
