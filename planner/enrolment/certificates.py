"""A private certificate authority, and the broker's certificate from it."""

import ipaddress
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from planner.enrolment.folder import write_private
from userfiles.errors import InputError
from userfiles.text import read_text

# A node with no battery clock may boot in any year, and must reach the broker before it can ask the time.
_VALID_FROM, _VALID_UNTIL = datetime(1969, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_AUTHORITY = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "Tankwise authority")])
_BROKER = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "Tankwise broker")])


def authority_file(data: Path) -> Path:
    return data / "broker" / "ca.crt"


def issue_broker_certificate(data: Path, hosts: Iterable[str]) -> None:
    """A new key and certificate, in one file so that they always match. Nodes trust the authority, not these."""
    authority, key = _authority_key(data), ec.generate_private_key(ec.SECP256R1())
    draft = (
        _draft(_BROKER, key, is_authority=False)
        .add_extension(x509.SubjectAlternativeName(map(_alternative_name, hosts)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()), critical=False)
    )
    write_private(data / "broker" / "server.pem", _signed(draft, authority) + _key_text(key))


def _authority_key(data: Path) -> ec.EllipticCurvePrivateKey:
    path = data / "keys" / "ca.key"
    if not authority_file(data).exists() and not path.exists():
        write_private(path, _key_text(ec.generate_private_key(ec.SECP256R1())))
    try:
        key = serialization.load_pem_private_key(read_text(path).encode(), password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(path, "the certificate authority's key is damaged", "Restore it from a backup.")
    if not authority_file(data).exists():
        write_private(authority_file(data), _signed(_draft(_AUTHORITY, key, is_authority=True), key))
    return key


def _draft(subject: x509.Name, key: ec.EllipticCurvePrivateKey, is_authority: bool) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(
            _AUTHORITY, subject, key.public_key(), x509.random_serial_number(), _VALID_FROM, _VALID_UNTIL
        )
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _signed(draft: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey) -> str:
    return draft.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def _key_text(key: ec.EllipticCurvePrivateKey) -> str:
    plain = serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, plain).decode()
