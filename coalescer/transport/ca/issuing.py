"""Making keys and certificates. Only this module imports `cryptography`, so import it late."""

import datetime
import ipaddress
from collections.abc import Collection

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_AUTHORITY_LIFE = datetime.timedelta(days=3650)
_SERVER_LIFE = datetime.timedelta(days=820)  # Apple's verifier accepts at most 825
_CLOCK_SKEW = datetime.timedelta(days=1)
# A kind of name that the constraints do not mention is unconstrained. So each unused kind is
# confined to this name, which RFC 2606 keeps from ever existing.
_NOWHERE = "invalid"
_EVERY_ADDRESS = [x509.IPAddress(ipaddress.ip_network(each)) for each in ("0.0.0.0/0", "::/0")]
_TITLE = "Coalescer authority"
_PEM = serialization.Encoding.PEM


def new_key() -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def is_ours(certificate: bytes) -> bool:
    try:
        issuer = x509.load_pem_x509_certificate(certificate).issuer
    except ValueError:
        return False
    return issuer.rfc4514_string().startswith(f"CN={_TITLE} ")


class Issuer:
    """An authority's key. Its name follows from the key, whichever hosts it may vouch for."""

    def __init__(self, key: bytes) -> None:
        """Raises ValueError for a key that `new_key` did not make."""
        self._key = _load_key(key)
        self._id = x509.SubjectKeyIdentifier.from_public_key(self._key.public_key())
        title = f"{_TITLE} {self._id.digest[:4].hex()}"
        self._name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, title)])

    def own_certificate(self, hosts: Collection[str]) -> bytes:
        return self._sign(
            self._name,
            self._key,
            _AUTHORITY_LIFE,
            critical=[x509.BasicConstraints(True, 0), _usage(is_authority=True), _limits(hosts)],
        )

    def still_serves(self, certificate: bytes, hosts: Collection[str]) -> bool:
        """Whether a stored certificate is this key's, for just these hosts, and will last."""
        try:
            stored = x509.load_pem_x509_certificate(certificate)
            stored.verify_directly_issued_by(stored)
            limits = stored.extensions.get_extension_for_class(x509.NameConstraints).value
        except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
            return False
        now = datetime.datetime.now(datetime.UTC)
        return (
            (stored.subject, stored.public_key()) == (self._name, self._key.public_key())
            and limits == _limits(hosts)
            and stored.not_valid_before_utc <= now <= stored.not_valid_after_utc - _SERVER_LIFE
        )

    def server_certificate(self, hosts: Collection[str], key: bytes) -> bytes:
        # No common name: verifiers hold one that looks like a host against the constraints too.
        subject = x509.Name([x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Coalescer")])
        names = [
            x509.IPAddress(ipaddress.ip_address(host)) if _is_address(host) else x509.DNSName(host)
            for host in hosts
        ]
        return self._sign(
            subject,
            _load_key(key),
            _SERVER_LIFE,
            critical=[x509.BasicConstraints(False, None), _usage(is_authority=False)],
            others=[x509.SubjectAlternativeName(names)],
        )

    def _sign(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        life: datetime.timedelta,
        critical: Collection[x509.ExtensionType],
        others: Collection[x509.ExtensionType] = (),
    ) -> bytes:
        start = datetime.datetime.now(datetime.UTC) - _CLOCK_SKEW
        builder = (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(self._name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(start)
            .not_valid_after(start + life)
        )
        for extension in (
            *critical,
            *others,
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(self._id),
        ):
            builder = builder.add_extension(extension, critical=extension in critical)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def _load_key(pem: bytes) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(pem, password=None)
    except (TypeError, UnsupportedAlgorithm):
        raise ValueError from None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError
    return key


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _limits(hosts: Collection[str]) -> x509.NameConstraints:
    """Directory names are left out: Go's verifier refuses an authority that constrains them."""
    names = sorted({host.removeprefix("*.") for host in hosts if not _is_address(host)})
    addresses = sorted(set(filter(_is_address, hosts)))
    permitted = [
        *map(x509.DNSName, names or [_NOWHERE]),
        *(x509.IPAddress(ipaddress.ip_network(address)) for address in addresses),
        x509.RFC822Name(_NOWHERE),
        x509.UniformResourceIdentifier(_NOWHERE),
    ]
    return x509.NameConstraints(permitted, None if addresses else _EVERY_ADDRESS)


def _usage(*, is_authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
