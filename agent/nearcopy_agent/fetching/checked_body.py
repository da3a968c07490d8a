"""An object's bytes on their way in, and the checks that they must pass."""

import hashlib
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol

from nearcopy.fleet.protocol.sync_messages import ObjectInfo

CHUNK_BYTES = 256 << 10


class FetchError(Exception):
    """One source could not supply an object. The text is the reason, for operators."""


class MissingError(FetchError):
    """The source does not have the object."""


class StalledError(FetchError):
    """The source stopped answering."""


class BusyError(FetchError):
    """A seeder is still getting the object itself."""


@dataclass
class Body:
    """``checked`` fills in ``size`` and ``sha256`` once it has seen a whole object."""

    chunks: AsyncIterator[bytes]
    size: int | None  # of the whole object
    content_type: str
    modified: int | None
    sha256: str = ""
    part: tuple[int, int] | None = None  # the bytes that `chunks` covers, unless that is all
    framed: bool = True  # whether an early end would be noticed


class Source(Protocol):
    @property
    def kind(self) -> str:
        """``peer`` or ``origin``."""

    def open(self, name: str, info: ObjectInfo, byte_range: str = "") -> AbstractAsyncContextManager[Body]:
        """``byte_range`` is a Range header, which a source may ignore. Raises FetchError."""


def check_head(body: Body, info: ObjectInfo) -> None:
    if None not in (body.size, info.size) and body.size != info.size:
        raise FetchError(f"it has {body.size:,} bytes, not the {info.size:,} on record")
    if body.sha256 and info.sha256 and body.sha256 != info.sha256:
        raise FetchError("its SHA-256 is not the one on record")


async def checked(body: Body, info: ObjectInfo, assumed_size: int = 0) -> AsyncGenerator[bytes, None]:
    """The body's chunks. They are known to be right only once this ends without an error."""
    check_head(body, info)
    size = body.size if body.size is not None else info.size
    if size is None and not (body.framed or info.sha256):
        if not assumed_size:
            raise FetchError(
                "it came without a length, so a truncation would go unnoticed; record its digest"
            )
        size = assumed_size
    expected = body.part[1] - body.part[0] if body.part else size
    digest, seen = hashlib.sha256(), 0
    async for chunk in body.chunks:
        seen += len(chunk)
        if expected is not None and seen > expected:
            raise FetchError(f"it is longer than {expected:,} bytes")
        digest.update(chunk)
        yield chunk
    if expected not in (None, seen):
        raise FetchError(f"it was truncated after {seen:,} of {expected:,} bytes")
    if body.part is None:
        if (info.sha256 or body.sha256) not in ("", digest.hexdigest()):
            raise FetchError("its SHA-256 is not the one on record")
        body.size, body.sha256 = seen, digest.hexdigest()
