"""Where a Ray process listens, and whether anything answers there."""

import ipaddress
import socket
from typing import NamedTuple
from urllib.parse import urlsplit

from nearcopy.errors import InputError, quoted

_CONNECT_SECONDS = 4


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Only HOST:PORT. Ray's `auto` could join someone else's cluster, and `ray://` needs a proxy."""
        try:
            parts = urlsplit(f"//{text}")
            if parts.netloc == text and parts.hostname and parts.port and "@" not in text:
                return cls(parts.hostname, parts.port)
        except ValueError:
            pass
        raise InputError(
            f"the Ray address {quoted(text)} is not HOST:PORT", "give the head's, such as ray-head:6379"
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def silence(self) -> str | None:
        """Why no connection can be made, if none can. Ray itself takes a minute or more to say so."""
        try:
            socket.create_connection(self, _CONNECT_SECONDS).close()
        except (OSError, UnicodeError) as error:
            return str(getattr(error, "strerror", None) or error)
        return None
