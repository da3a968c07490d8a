"""Network addresses as people write them."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from nearcopy.errors import InputError, quoted

DEFAULT_COORDINATOR = "127.0.0.1:7600"
_MAX_URL_LENGTH = 512


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        try:
            parts = urlsplit(f"//{text}")
            if parts.hostname and parts.port is not None and parts.netloc == text and "@" not in text:
                return cls(parts.hostname, parts.port)
        except ValueError:
            pass
        raise InputError(f"{quoted(text)} is not an address", "write it like 127.0.0.1:7600 or [::1]:7600")

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_coordinators(given: str | Iterable[str]) -> tuple[str, ...]:
    """One HOST:PORT or several, as a list or with commas between them."""
    text = given if isinstance(given, str) else ",".join(given)
    return tuple(dict.fromkeys(str(Address.parse(part.strip())) for part in text.split(",")))


@contextmanager
def binding(address: Address) -> Iterator[None]:
    """Turn a failure to listen on ``address`` into an error that says why. gRPC's is a RuntimeError."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {address} ({cause})", "choose another address") from error


class AllowedHost(NamedTuple):
    """A host that an agent may call: on one port, or with none given on any."""

    host: str
    port: int | None = None

    @classmethod
    def parse(cls, text: str) -> "AllowedHost":
        try:
            parts = urlsplit(f"//{text}")
            if parts.hostname and parts.netloc == text and not {*"@* "} & {*text} and parts.port != 0:
                return cls(parts.hostname.encode("idna").decode(), parts.port)
        except ValueError:
            pass
        raise InputError(f"{quoted(text)} is not a host", "write it like blobs.example or blobs.example:8443")

    def allows(self, host: str, port: int) -> bool:
        return host == self.host and self.port in (None, port)


def parse_hosts(texts: Iterable[str]) -> tuple[AllowedHost, ...]:
    """Each text may list several, with commas or spaces between them."""
    return tuple(AllowedHost.parse(host) for text in texts for host in text.replace(",", " ").split())


def check_agent_url(url: str) -> None:
    """An agent's URL is a scheme, a host and perhaps a port, and nothing else."""
    scheme, _, place = url.partition("://")
    try:
        if scheme in ("http", "https") and url.isprintable() and len(url) <= _MAX_URL_LENGTH:
            Address.parse(place if place.rpartition(":")[2].isdigit() and ":" in place else f"{place}:80")
            return
    except InputError:
        pass
    raise InputError(f"{quoted(url)} is not an agent's URL", "write it like https://ams-1.example:7610")


def parse_origin(text: str) -> Path | str:
    """An existing directory, or an HTTP(S) or s3:// URL without its last slash."""
    if text.startswith("s3://"):
        if not re.fullmatch(r"s3://[A-Za-z0-9][A-Za-z0-9._-]{1,254}(/.*)?", text):
            raise InputError("the origin names no usable bucket", "write it like s3://BUCKET/PREFIX")
        return text.rstrip("/")
    if "://" not in text:
        if not text or not Path(text).is_dir():
            raise InputError(
                f"the origin {quoted(text)} is not a directory", "give one, or an HTTP(S) or s3:// URL"
            )
        return Path(text).resolve()
    try:
        parts = urlsplit(text)
        if (
            parts.scheme in ("http", "https")
            and parts.hostname
            and parts.hostname.encode("idna")
            and parts.port != 0
            and not {*"?# "} & {*text}
        ):
            return text.rstrip("/")
    except ValueError:
        pass
    # The URL is not repeated, because it may hold a password.
    raise InputError("the origin is not a usable URL", "write it like https://origin.example/path")
