"""Who may do what: TLS, tokens and roles."""

import asyncio
import hashlib
import re
import ssl
from base64 import b64decode
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.protocol.sync_messages import SHA256
from nearcopy.fleet.security.renewal import LOOK_SECONDS, Renewable
from nearcopy.fleet.security.tls import DroppedAuthorities, TlsMaterial, check_in_date, read_secret, read_tls

ROLES = ("reader", "agent", "admin")
TOKENS_FORMAT = "1"
_LONGEST_HEADER = 4096  # that can hold a token, with a user's name before it
_TOKEN = re.compile(r"[!-~]{16,512}")


class Identity(NamedTuple):
    role: str
    node: str | None = None  # the one node for which an agent speaks


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """A caller's token and certificate, and the authority that it trusts.

    Giving ``tls_ca`` or ``tls_cert`` turns TLS on. ``insecure`` allows plain text to and from addresses
    other than loopback. ``token_file`` takes the place of ``token``. Whoever holds these credentials
    reads their files again when they are renewed.
    """

    token: str | None = field(default=None, repr=False)
    token_file: FilePath | None = None
    tls_ca: FilePath | None = None
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.token is not None:
            _check_token(self.token)
            if self.token_file is not None:
                raise InputError("there are two tokens", "give `token` or `token_file`, not both")
        if (self.tls_cert is None) != (self.tls_key is None):
            raise InputError("a certificate and its key go together", "give both --tls-cert and --tls-key")
        current_token(self)
        if uses_tls(self):  # gRPC would report a bad file late, and without its name.
            current_tls(self)

    def __getstate__(self) -> dict[str, object]:
        """A copy reads the files for itself."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _token(self) -> Renewable[str] | None:
        path = _anchored(self.token_file)
        return None if path is None else Renewable([path], partial(read_token, path))

    @cached_property
    def _tls(self) -> Renewable[TlsMaterial]:
        authorities, certificate, key = paths = [*map(_anchored, (self.tls_ca, self.tls_cert, self.tls_key))]
        return Renewable(
            [*filter(None, paths)],
            partial(read_tls, authorities, certificate, key),
            partial(check_in_date, path=certificate),
        )


def _anchored(path: FilePath | None) -> Path | None:
    """A program may change its directory before the file is read again. Links stay, as they may be moved."""
    return None if path is None else Path(path).absolute()


def uses_tls(credentials: Credentials) -> bool:
    return credentials.tls_ca is not None or credentials.tls_cert is not None


def current_token(credentials: Credentials) -> str | None:
    return credentials._token.current() if credentials._token else credentials.token


def current_tls(credentials: Credentials) -> TlsMaterial:
    """The same object for as long as the files are the same."""
    return credentials._tls.current()


def client_tls(credentials: Credentials) -> ssl.SSLContext:
    return current_tls(credentials).client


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


class Gate:
    """Identifies a server's callers: by token if it has tokens, or else by client certificate.

    ``tokens`` are by digest, or a file of them. While ``follow_files`` runs, the attributes follow the
    files, so that a request costs no look at them.
    """

    def __init__(
        self,
        credentials: Credentials | None = None,
        tokens: Mapping[str, Identity] | Path | None = None,
        mutual_tls: bool = False,
    ) -> None:
        self.credentials, self.mutual_tls = credentials or Credentials(), mutual_tls
        if self.mutual_tls and not (self.credentials.tls_ca and self.credentials.tls_cert):
            raise InputError("mutual TLS lacks its files", "give --tls-ca, --tls-cert and --tls-key")
        self._given_tokens = tokens
        self._tokens_file: Renewable[dict[str, Identity]] | None = None
        if isinstance(tokens, Path):
            self._tokens_file = Renewable([tokens], partial(read_tokens, tokens))
            tokens = self._tokens_file.value
        self.tokens = tokens
        self.tokens, self.own_token, self.tls = self._look()
        self.dropped = DroppedAuthorities()  # Callers whom these admitted may still be connected.
        self._listeners: set[Callable[[], None]] = set()

    def __reduce__(self) -> tuple[object, ...]:
        """A copy reads the files for itself."""
        return Gate, (self.credentials, self._given_tokens, self.mutual_tls)

    def _look(self) -> tuple[Mapping[str, Identity] | None, str | None, TlsMaterial | None]:
        return (
            self._tokens_file.current() if self._tokens_file else self.tokens,
            current_token(self.credentials),
            current_tls(self.credentials) if uses_tls(self.credentials) else None,
        )

    def _files(self) -> list[Renewable[Any]]:
        tls = self.credentials._tls if uses_tls(self.credentials) else None
        return [files for files in (self._tokens_file, self.credentials._token, tls) if files]

    @property
    def has_unusable_files(self) -> bool:
        return any(files.refusal for files in self._files())

    async def follow_files(self) -> None:
        while self._files():
            await asyncio.sleep(LOOK_SECONDS)
            tokens, own_token, tls = await asyncio.to_thread(self._look)
            if tokens is self.tokens and own_token == self.own_token and tls is self.tls:
                continue
            if self.mutual_tls and self.tls and tls:
                self.dropped.note(self.tls, tls)
            self.tokens, self.own_token, self.tls = tokens, own_token, tls
            for listener in [*self._listeners]:
                listener()

    @contextmanager
    def on_renewal(self, listener: Callable[[], None]) -> Iterator[None]:
        """During the block, ``listener`` is called after each change of the attributes."""
        self._listeners.add(listener)
        try:
            yield
        finally:
            self._listeners.discard(listener)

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
            is_short = len(authorization) <= _LONGEST_HEADER
            return self.tokens.get(_digest_in(authorization)) if is_short else None
        for name in common_names:
            role, _, holder = name.partition(":")
            if role in ROLES:
                return Identity(role, holder if role == "agent" else None)
        return Identity("reader")

    def server_tls(self) -> ssl.SSLContext | None:
        """For a connection that is accepted now."""
        if self.tls is None:
            return None
        return self.tls.mutual_server if self.mutual_tls else self.tls.server


@lru_cache(1024)  # A client sends the same header with each request.
def _digest_in(authorization: str) -> str:
    return token_digest(bearer_token(authorization))


def bearer_token(authorization: str) -> str:
    """A client that knows only Basic gives its token as the password, or as a name without one."""
    scheme, _, token = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            name, _, password = b64decode(token).decode().partition(":")
            return password or name
    return token.strip() if scheme.lower() == "bearer" else ""
