"""Who may do what: TLS, tokens and roles."""

import hashlib
import re
import ssl
from base64 import b64decode
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.protocol.sync_messages import SHA256

ROLES = ("reader", "agent", "admin")
TOKENS_FORMAT = "1"
_TOKEN = re.compile(r"[!-~]{16,512}")


class Identity(NamedTuple):
    role: str
    node: str | None = None  # the one node for which an agent speaks


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """A caller's token and certificate, and the authority that it trusts.

    Giving ``tls_ca`` or ``tls_cert`` turns TLS on. ``insecure`` allows plain text to and from addresses
    other than loopback.
    """

    token: str | None = field(default=None, repr=False)
    tls_ca: FilePath | None = None
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.token is not None:
            _check_token(self.token)
        if (self.tls_cert is None) != (self.tls_key is None):
            raise InputError("a certificate and its key go together", "give both --tls-cert and --tls-key")
        if uses_tls(self):  # gRPC would report a bad file late, and without its name.
            client_tls(self)


def uses_tls(credentials: Credentials) -> bool:
    return credentials.tls_ca is not None or credentials.tls_cert is not None


def client_tls(credentials: Credentials) -> ssl.SSLContext:
    return _tls(credentials, ssl.Purpose.SERVER_AUTH)


def _tls(credentials: Credentials, purpose: ssl.Purpose) -> ssl.SSLContext:
    path = credentials.tls_ca
    try:
        context = ssl.create_default_context(purpose, cafile=path)
        if (path := credentials.tls_cert) is not None:
            context.load_cert_chain(path, credentials.tls_key, password="")
    except OSError as error:
        raise InputError(
            f"cannot load the certificate or its key ({error.strerror or error})",
            "give PEM files, and a key without a password",
            path,
        ) from error
    return context


def read_secret(path: FilePath) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror})", path=path) from error


def read_token(path: FilePath) -> str:
    token = read_secret(path).decode("utf-8-sig", "replace").strip()
    with located(path):
        _check_token(token)
    return token


def _check_token(token: object) -> None:
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise InputError("the token is malformed", "use 16 to 512 printable ASCII characters without spaces")


def token_digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def read_tokens(path: FilePath) -> dict[str, Identity]:
    """Each token's identity, by the token's digest. Errors never quote the file, which holds secrets."""
    try:
        document = yaml.load(read_secret(path), yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError("the tokens are not valid YAML", path=path, line=mark and mark.line + 1) from None
    with located(path):
        if not isinstance(document, dict) or not isinstance(document.get("tokens"), list):
            raise InputError("the file has no list `tokens`", "list each token with its `role`")
        if document.get("version", TOKENS_FORMAT) != TOKENS_FORMAT:
            raise InputError("the file has an unknown format version", f"this release reads {TOKENS_FORMAT}")
        identities = dict(_token_entry(entry, i) for i, entry in enumerate(document["tokens"], 1))
        if len(identities) < len(document["tokens"]):
            raise InputError("a token is listed twice", "give each entry its own")
    return identities


def _token_entry(entry: Any, number: int) -> tuple[str, Identity]:
    if not isinstance(entry, dict) or entry.get("role") not in ROLES:
        raise InputError(f"token {number} has no known `role`", f"use one of {', '.join(ROLES)}")
    keys = {"role", "node"} if entry["role"] == "agent" else {"role"}
    texts = all(isinstance(value, str) for value in entry.values())
    if not texts or entry.keys() not in (keys | {"token"}, keys | {"sha256"}):
        raise InputError(
            f"token {number} has the wrong keys for the role {quoted(entry['role'])}",
            f"give it {' and '.join(sorted(keys))}, and either token or sha256",
        )
    if "token" in entry:
        _check_token(entry["token"])
    digest = token_digest(entry["token"]) if "token" in entry else entry["sha256"].lower()
    if not SHA256.fullmatch(digest):
        raise InputError(f"the sha256 of token {number} is malformed", "give 64 hexadecimal digits")
    return digest, Identity(entry["role"], entry.get("node"))


@dataclass(frozen=True)
class Gate:
    """Identifies a server's callers: by token if it has tokens, or else by client certificate."""

    credentials: Credentials = field(default_factory=Credentials)
    tokens: Mapping[str, Identity] | None = field(default=None, repr=False)
    mutual_tls: bool = False

    def __post_init__(self) -> None:
        if self.mutual_tls and not (self.credentials.tls_ca and self.credentials.tls_cert):
            raise InputError("mutual TLS lacks its files", "give --tls-ca, --tls-cert and --tls-key")

    @property
    def is_open(self) -> bool:
        return self.tokens is None and not self.mutual_tls

    def check_exposure(self, address: Address) -> None:
        """Refuse to listen beyond loopback without TLS and a way to identify callers."""
        locked = self.credentials.tls_cert is not None and not self.is_open
        if not (address.is_loopback or locked or self.credentials.insecure):
            raise InputError(
                f"listening on {address} without credentials would let anyone in",
                "give --tls-cert and --tls-key with --tokens or --mutual-tls, or pass --insecure",
            )

    def identify(self, authorization: str, common_names: Iterable[str] = ()) -> Identity | None:
        """The caller's identity, or None for a bad token. ``common_names`` must be verified already."""
        if self.tokens is not None:
            # Looking up digests leaks nothing about the tokens through timing.
            return self.tokens.get(token_digest(bearer_token(authorization)))
        for name in common_names:
            role, _, holder = name.partition(":")
            if role in ROLES:
                return Identity(role, holder if role == "agent" else None)
        return Identity("reader")

    def server_tls(self) -> ssl.SSLContext | None:
        if self.credentials.tls_cert is None:
            return None
        context = _tls(self.credentials, ssl.Purpose.CLIENT_AUTH)
        context.verify_mode = ssl.CERT_REQUIRED if self.mutual_tls else ssl.CERT_NONE
        return context


def bearer_token(authorization: str) -> str:
    """A client that knows only Basic gives its token as the password, or as a name without one."""
    scheme, _, token = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            name, _, password = b64decode(token).decode().partition(":")
            return password or name
    return token.strip() if scheme.lower() == "bearer" else ""
