"""The root certificates that this process trusts, and bundles made of them."""

import functools
import re
import ssl
from pathlib import Path

_CERTIFICATE = re.compile(rb"(?s)-----BEGIN ((?:TRUSTED )?CERTIFICATE)-----.*?-----END \1-----")
_HASHED_NAME = re.compile(r"[0-9a-f]{8}\.[0-9]+")  # the only files that OpenSSL reads in a folder
# For a Python whose OpenSSL looks in an empty place: Debian's, Red Hat's and macOS's.
_USUAL_FILES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
)


def trusted() -> bytes:
    paths = ssl.get_default_verify_paths()
    return _found_in(paths.cafile, *(paths.capath or "").split(":"))


@functools.cache
def system() -> bytes:
    """The roots of a client that reads neither SSL_CERT_FILE nor SSL_CERT_DIR."""
    paths = ssl.get_default_verify_paths()
    return _found_in(paths.openssl_cafile, paths.openssl_capath)


def _found_in(*places: str | None) -> bytes:
    return bundle(*(read(place) for place in places if place)) or bundle(*map(read, _USUAL_FILES))


def read(place: str) -> bytes:
    """The content of a file or of a hashed folder. As in OpenSSL, an unreadable one is empty."""
    path = Path(place)
    try:
        if not path.is_dir():
            return path.read_bytes()
        files = sorted(each for each in path.iterdir() if _HASHED_NAME.fullmatch(each.name))
    except OSError:
        return b""
    return b"\n".join(read(str(each)) for each in files if each.is_file())


def bundle(*texts: bytes) -> bytes:
    """Each certificate once, and nothing else: a file may hold a private key too."""
    found = (match[0] for text in texts for match in _CERTIFICATE.finditer(text))
    return b"".join(certificate + b"\n" for certificate in dict.fromkeys(found))


def without(text: bytes, unwanted: bytes) -> bytes:
    dropped = {match[0] for match in _CERTIFICATE.finditer(unwanted)}
    return bundle(*(match[0] for match in _CERTIFICATE.finditer(text) if match[0] not in dropped))
