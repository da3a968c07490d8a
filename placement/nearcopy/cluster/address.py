"""Where a Ray process listens, and whether anything answers there."""

import socket
from contextlib import suppress

from nearcopy.errors import InputError, quoted
from nearcopy.fleet.addresses import Address

_CONNECT_SECONDS = 4


def head_address(text: str) -> Address:
    """Only HOST:PORT. Ray's `auto` could join someone else's cluster, and `ray://` needs a proxy."""
    with suppress(InputError):
        if (address := Address.parse(text)).port:
            return address
    raise InputError(
        f"the Ray address {quoted(text)} is not HOST:PORT", "give the head's, such as ray-head:6379"
    )


def silence(address: Address) -> str | None:
    """Why no connection can be made, if none can. Ray itself takes a minute or more to say so."""
    try:
        socket.create_connection(address, _CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        return str(getattr(error, "strerror", None) or error)
    return None
