"""What every source of bytes offers, and the ways in which it can fail."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.pieces import Description
from nearcopy_agent.decisions.sizes import MAX_OBJECT_BYTES


class FetchError(Exception):
    """A source could not supply an object. The text is the reason, for operators."""

    def __init__(self, reason: str, *, relayed: bool = False) -> None:
        super().__init__(reason)
        self.relayed = relayed  # It is the origin's answer, as an owner passed it on.


class MissingError(FetchError):
    """The source does not have the object, or not this version of it."""


class BrokenError(FetchError):
    """The connection failed, or ended early."""


class StalledError(BrokenError):
    """The source stopped answering."""


class BusyError(FetchError):
    """A peer is at its limit, or as a seeder is still getting the object itself."""


class ThrottledError(FetchError):
    """The origin has asked for a pause."""

    def __init__(self, seconds: float, *, relayed: bool = False) -> None:
        super().__init__("it has asked for a pause (Retry-After)", relayed=relayed)
        self.seconds = max(math.ceil(seconds), 1)


class OverloadedError(ThrottledError):
    """It is this agent that cannot take the request now."""

    def __init__(self, reason: str) -> None:
        super().__init__(1)
        self.args = (reason,)


class ChangedError(FetchError):
    """What was fetched so far cannot be continued, but a fresh start may succeed."""


class ReplicaError(ChangedError, BrokenError):
    """Only the validator differs, as it may between an origin's servers. So another try may succeed."""


@dataclass
class Body:
    """The bytes from ``start``, which is no later than was asked for, to ``stop``."""

    about: Description
    start: int
    stop: int | None
    read: Callable[[int], Awaitable[bytes]]  # up to so many; empty at the end
    close: Callable[[], None]
    came_from: str = "origin"  # or `peer`; an owner says where it got them
    trailers: bool = False  # Each piece is followed by its checksum.
    delimited: bool = True  # An early end would be noticed.
    doubtful: bool = False  # The bytes are right only if the whole object turns out to be.
    ranged: bool = True  # The source started where it was asked to.
    no_store: bool = False  # The origin forbids keeping it.


class Source(Protocol):
    @property
    def kind(self) -> str:
        """``peer`` or ``origin``."""

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        """Raises FetchError. The body must be closed."""


def check_description(about: Description, info: ObjectInfo) -> None:
    if None not in (about.size, info.size) and about.size != info.size:
        raise FetchError(f"it has {about.size:,} bytes, not the {info.size:,} on record")
    if about.sha256 and info.sha256 and about.sha256 != info.sha256:
        raise FetchError("its SHA-256 is not the one on record")
    if (about.size or 0) > MAX_OBJECT_BYTES:
        raise FetchError(f"it has {about.size:,} bytes, and the limit is {MAX_OBJECT_BYTES:,}")
