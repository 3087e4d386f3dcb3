"""Java's trust stores. We write JKS, which every Java reads, with or without its password."""

import base64
import hashlib
import io
import re
import ssl
import struct
import warnings

USUAL_PASSWORD = "changeit"  # that of Java's own store, which holds no secret either

_MAGIC, _VERSION = b"\xfe\xed\xfe\xed", 2
_KEY_ENTRY, _TRUSTED_ENTRY = 1, 2
_SALT = b"Mighty Aphrodite"  # fixed by the format
_PLAIN_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]+)-----END")


def from_pem(bundle: bytes, password: str = USUAL_PASSWORD) -> bytes:
    entries = []
    for number, text in enumerate(_PLAIN_CERTIFICATE.findall(bundle)):
        try:
            certificate = base64.b64decode(text)
        except ValueError:
            continue
        entries.append(
            struct.pack(">I", _TRUSTED_ENTRY)
            + _sized(2, b"root-%d" % number)
            + bytes(8)  # the time of its making
            + _sized(2, b"X.509")
            + _sized(4, certificate)
        )
    body = _MAGIC + struct.pack(">II", _VERSION, len(entries)) + b"".join(entries)
    signed = password.encode("utf-16-be", "surrogatepass") + _SALT + body
    return body + hashlib.sha1(signed, usedforsecurity=False).digest()


def to_pem(store: bytes, password: str | None = None) -> bytes:
    """What Java trusts in a JKS or PKCS #12 store. Raises ValueError if that cannot be read."""
    found = _read_jks(store) if store.startswith(_MAGIC) else _read_pkcs12(store, password)
    return "".join(map(ssl.DER_cert_to_PEM_cert, found)).encode()


def _sized(width: int, content: bytes) -> bytes:
    return len(content).to_bytes(width) + content


def _read_jks(store: bytes) -> list[bytes]:
    stream = io.BytesIO(store[len(_MAGIC) :])

    def take(size: int) -> bytes:
        if len(piece := stream.read(size)) < size:
            raise ValueError("the store is cut short")
        return piece

    def number(width: int) -> int:
        return int.from_bytes(take(width))

    def certificate() -> bytes:
        take(number(2))  # its type
        return take(number(4))

    if number(4) != _VERSION:
        raise ValueError("an unknown version of JKS")
    found = []
    for _ in range(number(4)):
        kind = number(4)
        take(number(2) + 8)  # the alias and the time
        if kind == _KEY_ENTRY:  # Java trusts the first certificate of its chain
            take(number(4))
            found += [certificate() for _ in range(number(4))][:1]
        else:
            found.append(certificate())
    return found


def _read_pkcs12(store: bytes, password: str | None) -> list[bytes]:
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.serialization import Encoding, pkcs12

    with warnings.catch_warnings(action="ignore"):  # of old roots' serial numbers
        try:
            read = pkcs12.load_pkcs12(store, password.encode() if password else None)
        except UnsupportedAlgorithm as error:
            raise ValueError(error) from None
        # One with no alias is only a link in a key's chain.
        trusted = [read.cert, *(each for each in read.additional_certs if each.friendly_name)]
        return [each.certificate.public_bytes(Encoding.DER) for each in trusted if each]
