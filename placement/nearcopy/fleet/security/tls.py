"""A certificate, its key and the trusted authorities, as they were at one moment."""

import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from nearcopy.errors import InputError
from nearcopy.files import FilePath

if TYPE_CHECKING:
    from cryptography.x509 import Certificate


@dataclass(frozen=True)
class TlsMaterial:
    """gRPC takes the PEM texts, and HTTP the contexts."""

    authorities: bytes | None
    certificate: bytes | None
    key: bytes | None = field(repr=False)
    client: ssl.SSLContext = field(compare=False)
    server: ssl.SSLContext | None = field(compare=False)
    mutual_server: ssl.SSLContext | None = field(compare=False)  # requires a certificate of its callers

    def expiries(self) -> dict[str, datetime]:
        """When the certificate's chain ends, and when the authority behind it does.

        If no trusted authority issued the chain, the one that lasts longest counts.
        """
        chain, trusted = certificates_in(self.certificate), certificates_in(self.authorities)
        issuers = [each for each in trusted if any(link.issuer == each.subject for link in chain)]
        found = {}
        if chain:
            found["certificate"] = min(link.not_valid_after_utc for link in chain)
        if trusted:
            found["authority"] = max(each.not_valid_after_utc for each in issuers or trusted)
        return found


class DroppedAuthorities:
    """Those that were trusted since the start, and are no longer. True if there are any."""

    def __init__(self) -> None:
        self._dropped: list[Certificate] = []
        self._verdicts: dict[bytes, bool] = {}

    def __bool__(self) -> bool:
        return bool(self._dropped)

    def note(self, before: TlsMaterial, after: TlsMaterial) -> None:
        kept = [each.public_key() for each in certificates_in(after.authorities)]
        known = [*self._dropped, *certificates_in(before.authorities)]
        # By key, since an authority whose own certificate was renewed is still the same.
        self._dropped = [each for each in known if kept and each.public_key() not in kept]
        self._verdicts = {}

    def issued(self, certificate: bytes | None) -> bool:
        """Whether one of them signed this certificate, in PEM or DER, that passed a handshake."""
        if not (self._dropped and certificate):
            return False
        if certificate not in self._verdicts:
            is_pem = certificate.startswith(b"-----")
            leaf = certificates_in(certificate if is_pem else ssl.DER_cert_to_PEM_cert(certificate).encode())
            self._verdicts[certificate] = any(_is_issued_by(a, b) for a in leaf[:1] for b in self._dropped)
        return self._verdicts[certificate]


def read_secret(path: FilePath) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror})", path=path) from error


def read_tls(authorities: FilePath | None, certificate: FilePath | None, key: FilePath | None) -> TlsMaterial:
    def context(purpose: ssl.Purpose) -> ssl.SSLContext:
        path = authorities
        try:
            made = ssl.create_default_context(purpose, cafile=path)
            if (path := certificate) is not None:
                made.load_cert_chain(path, key, password="")
        except OSError as error:
            raise InputError(
                f"cannot load the certificate or its key ({error.strerror or error})",
                "give PEM files, and a key without a password",
                path,
            ) from error
        return made

    client, server, mutual_server = context(ssl.Purpose.SERVER_AUTH), None, None
    if certificate is not None:
        server, mutual_server = context(ssl.Purpose.CLIENT_AUTH), context(ssl.Purpose.CLIENT_AUTH)
        mutual_server.verify_mode = ssl.CERT_REQUIRED
    pems = [None if path is None else read_secret(path) for path in (authorities, certificate, key)]
    return TlsMaterial(pems[0], pems[1], pems[2], client, server, mutual_server)


def check_in_date(material: TlsMaterial, path: FilePath | None) -> None:
    for link in certificates_in(material.certificate)[:1]:
        start, end = link.not_valid_before_utc, link.not_valid_after_utc
        if not start <= datetime.now(UTC) <= end:
            raise InputError(
                f"the certificate is valid only from {start:%F %R} to {end:%F %R} UTC", path=path
            )


def certificates_in(pem: bytes | None) -> list["Certificate"]:
    """Empty also for the few forms that OpenSSL takes and this parser does not."""
    if pem:
        from cryptography import x509  # It takes memory that an agent without TLS is spared.

        with suppress(ValueError, x509.InvalidVersion):
            return x509.load_pem_x509_certificates(pem)
    return []


def _is_issued_by(certificate: "Certificate", authority: "Certificate") -> bool:
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

    with suppress(ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        certificate.verify_directly_issued_by(authority)
        return True
    return False
