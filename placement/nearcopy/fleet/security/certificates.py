"""A private certificate authority."""

import re
import secrets
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from nearcopy.errors import InputError, quoted

_LIFETIME = timedelta(days=3650)
_CLOCK_SKEW = timedelta(hours=1)
_LABEL = r"[A-Za-z0-9_](?:[A-Za-z0-9_-]{0,61}[A-Za-z0-9_])?"
_HOST_NAME = re.compile(rf"(?=.{{1,253}}\Z){_LABEL}(?:\.{_LABEL})*")
_MAX_COMMON_NAME_BYTES = 64


def host_entry(host: str) -> x509.GeneralName:
    """The entry for ``host`` among a certificate's alternative names."""
    with suppress(ValueError):
        return x509.IPAddress(ip_address(host))
    if not _HOST_NAME.fullmatch(host):
        raise InputError(
            f"{quoted(host)} is not a host name or an IP address", "give it in ASCII, without scheme or port"
        )
    return x509.DNSName(host)


@dataclass(frozen=True)
class KeyPair:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def from_pems(cls, certificates: bytes, key: bytes) -> "KeyPair":
        """The key, with the one of ``certificates`` that is its own."""
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            private = serialization.load_pem_private_key(key, None)
            for public in x509.load_pem_x509_certificates(certificates):
                if (
                    isinstance(private, ec.EllipticCurvePrivateKey)
                    and private.public_key() == public.public_key()
                ):
                    return cls(public, private)
        raise InputError("the certificate and its key are damaged or do not match", "restore both")

    def pems(self) -> tuple[bytes, bytes]:
        """The certificate and the key."""
        pem = serialization.Encoding.PEM
        key = self.key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        return self.certificate.public_bytes(pem), key

    @property
    def expires(self) -> datetime:
        return self.certificate.not_valid_after_utc


def new_authority(now: datetime) -> KeyPair:
    """Its name is its own, since some clients try only the first trusted authority of a name."""
    return _signed(None, f"nearcopy authority {secrets.token_hex(4)}", now, now + _LIFETIME, [])


def issue(authority: KeyPair, name: str, hosts: Sequence[str], now: datetime, expires: datetime) -> KeyPair:
    """A new key and certificate, valid as a client called ``name``, and as a server for any ``hosts``."""
    if len(name.encode()) > _MAX_COMMON_NAME_BYTES:
        raise InputError(
            f"{quoted(name)} is longer than the {_MAX_COMMON_NAME_BYTES} bytes that a certificate holds",
            "shorten the name",
        )
    uses, extensions = [ExtendedKeyUsageOID.CLIENT_AUTH], list[x509.ExtensionType]()
    if hosts:
        uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        extensions.append(x509.SubjectAlternativeName(map(host_entry, dict.fromkeys(hosts))))
    extensions.append(x509.ExtendedKeyUsage(uses))
    return _signed(authority, name, now, expires, extensions)


def _signed(
    authority: KeyPair | None,
    name: str,
    now: datetime,
    expires: datetime,
    extensions: Iterable[x509.ExtensionType],
) -> KeyPair:
    """A new key and its certificate. Without an ``authority``, it is a self-signed authority."""
    key, is_root = ec.generate_private_key(ec.SECP256R1()), authority is None
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signer = (authority.certificate.subject, authority.key) if authority else (subject, key)
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), now - _CLOCK_SKEW, expires
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_root,
        crl_sign=is_root,
        encipher_only=False,
        decipher_only=False,
    )
    for critical in (x509.BasicConstraints(is_root, 0 if is_root else None), usage):
        builder = builder.add_extension(critical, critical=True)
    # Python 3.13 and later refuse a chain without the two identifiers.
    for extension in (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
        *extensions,
    ):
        builder = builder.add_extension(extension, critical=False)
    return KeyPair(builder.sign(signer, hashes.SHA256()), key)
