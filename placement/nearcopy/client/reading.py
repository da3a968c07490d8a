"""Reading objects from a pool, spread over its disks by their shares."""

import random
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from urllib.parse import urlsplit

from nearcopy.client.query import Client
from nearcopy.client.watching import WatchingClient
from nearcopy.errors import InputError, NearcopyError, quoted
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.protocol.directory import DiskShare
from nearcopy.fleet.runtime.grpc_channels import call_metadata
from nearcopy.fleet.security.access import Credentials, client_tls, current_token

_CHUNK_BYTES = 1 << 20
_PAUSE_SECONDS = 0.2  # after a round of failures, for the coordinator to notice them


class ReadError(NearcopyError):
    """An object could not be read. ``status`` is the last HTTP status, or None if no disk answered."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class _RefusedError(Exception):
    """Another disk, or this one later, may do better."""

    def __init__(self, reason: str, status: int | None = None, pause: float = _PAUSE_SECONDS) -> None:
        self.reason, self.status, self.pause = reason, status, pause


def in_turn(shares: Sequence[DiskShare], rng: random.Random) -> list[DiskShare]:
    """An order in which each next disk is drawn by its share, and those without one come last."""
    return sorted(shares, key=lambda d: (0, rng.expovariate(d.share)) if d.share else (1, rng.random()))


class PoolReader:
    """Reads from the disks of ``pool``, which may be left out if there is only one. Threads may share it.

    A read passes over disks that are busy or down, and resumes on another if its own fails midway. It
    raises ReadError once it has got nowhere for ``timeout`` seconds. A disk may stay silent for ``stall``.
    """

    def __init__(
        self,
        client: Client | WatchingClient,
        pool: str = "",
        credentials: Credentials | None = None,
        *,
        timeout: float = 30.0,
        stall: float = 10.0,
    ) -> None:
        self._client, self._pool, self._timeout, self._stall = client, pool, timeout, stall
        self._credentials, self._random = credentials or Credentials(), random.Random()

    def read(self, name: str) -> bytes:
        """The whole object."""
        return b"".join(self.stream(name))

    def stream(self, name: str) -> Iterator[bytes]:
        """The object in pieces. It takes one client of a disk's load until it ends or is closed."""
        transfer, deadline = _Transfer(name), time.monotonic() + self._timeout
        while True:
            refusals = []
            for disk in in_turn(
                self._client.lookup_disks(name, pool=self._pool, stand_in=True), self._random
            ):
                try:
                    with closing(self._connect(disk.url)) as connection:
                        for piece in transfer.resume(connection, disk, self._credentials):
                            yield piece
                            deadline = time.monotonic() + self._timeout
                    return
                except _RefusedError as refusal:
                    refusals.append(refusal)
            soonest = min(refusals, key=lambda r: r.pause, default=_RefusedError("no disk is live"))
            pause = soonest.pause * self._random.uniform(1, 1.25)
            if time.monotonic() + pause > deadline:
                raise ReadError(f"cannot read {quoted(name)}: {soonest.reason}", soonest.status)
            time.sleep(pause)

    def _connect(self, url: str) -> HTTPConnection:
        """http.client follows neither proxies nor redirects, so the token goes only to the disk."""
        parts, credentials = urlsplit(url), self._credentials
        if parts.scheme == "https":
            return HTTPSConnection(parts.netloc, timeout=self._stall, context=client_tls(credentials))
        is_safe = Address(parts.hostname or "", 0).is_loopback or credentials.insecure
        if current_token(credentials) and not is_safe:
            raise InputError(f"sending a token to {url} without TLS is not safe", "serve the agent over TLS")
        return HTTPConnection(parts.netloc, timeout=self._stall)


class _Transfer:
    """How far one read has come, over however many disks."""

    def __init__(self, name: str) -> None:
        self._name, self._received, self._tag = name, 0, ""

    def resume(
        self, connection: HTTPConnection, disk: DiskShare, credentials: Credentials
    ) -> Iterator[bytes]:
        headers = dict(call_metadata(credentials))
        if self._received:
            headers["Range"] = f"bytes={self._received}-"
        try:
            connection.request("GET", urlsplit(disk.object_url(self._name)).path, headers=headers)
            with connection.getresponse() as response:
                skip = self._repeated(response, disk.disk)
                while piece := response.read1(_CHUNK_BYTES):
                    piece, skip = piece[skip:], max(0, skip - len(piece))
                    if piece:
                        self._received += len(piece)
                        yield piece
                if response.length or skip:
                    raise _RefusedError(f"{quoted(disk.disk)} broke off")
        except (OSError, HTTPException) as error:
            raise _RefusedError(f"{quoted(disk.disk)} failed ({error})") from error

    def _repeated(self, response: HTTPResponse, disk: str) -> int:
        """Check an answer's head, and return how many of its first bytes were received before."""
        status, reason = response.status, f"{quoted(disk)} answered HTTP {response.status}"
        if status == HTTPStatus.SERVICE_UNAVAILABLE:
            seconds = response.getheader("Retry-After", "")
            pause = float(seconds) if re.fullmatch("[1-9][0-9]{0,5}", seconds) else _PAUSE_SECONDS
            raise _RefusedError(f"{quoted(disk)} is at its load", status, pause)
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise _RefusedError(reason, status)
        resumed = response.getheader("Content-Range", "").startswith(f"bytes {self._received}-")
        if status != HTTPStatus.OK and not (status == HTTPStatus.PARTIAL_CONTENT and resumed):
            raise ReadError(f"cannot read {quoted(self._name)}: {reason}", status)
        tag = response.getheader("ETag", "")
        if self._received and tag and self._tag not in ("", tag):
            raise ReadError(f"{quoted(self._name)} was replaced while it was being read", status)
        self._tag = tag or self._tag
        return self._received if status == HTTPStatus.OK else 0
