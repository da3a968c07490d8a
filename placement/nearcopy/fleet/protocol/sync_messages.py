"""What agents and the coordinator tell each other, as plain values. proto/ documents each field."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Asked
from nearcopy.arrays import Flags
from nearcopy.errors import InputError, NearcopyError, quoted
from nearcopy.fleet.protocol.pool_messages import Routes
from nearcopy.holders.entries import EntryChanges
from nearcopy.model import Topology
from nearcopy.model.checks import MAX_TOTAL, check_name, check_number

HEARTBEAT_SECONDS = 2.0
MAX_AVOIDED = 100
MAX_DRIVES = 64  # of one node
SHA256 = re.compile(r"[0-9a-f]{64}")


def gathering_seconds(members: int) -> float:
    """How long each side gathers changes for one message, so that a fleet's rate of messages is bounded."""
    return min(max(members / 500, 0.02), HEARTBEAT_SECONDS)


class ProtocolError(NearcopyError):
    """The other side sent something that cannot follow what came before. The stream must start over."""


class Version(NamedTuple):
    incarnation: str
    sequence: int


class Term(NamedTuple):
    """One coordinator's time as the leader. The greater of two terms is the newer."""

    store_created: int
    epoch: int

    def __str__(self) -> str:
        return f"{self.store_created}.{self.epoch}"


class ObjectInfo(NamedTuple):
    """A catalog entry. The defaults describe an object of which nothing is known."""

    generation: str = ""
    sha256: str = ""
    size: int | None = None

    def is_current(self, generation: str) -> bool:
        # With no purge on record any copy will do, so a new or restored store discards nothing.
        return not self.generation or generation == self.generation

    def admits(self, generation: str, sha256: str, size: int) -> bool:
        return self.is_current(generation) and self.sha256 in ("", sha256) and self.size in (None, size)

    def check(self, name: str) -> None:
        check_name(name, "an object")
        if self.sha256 and not SHA256.fullmatch(self.sha256):
            raise InputError(f"the SHA-256 of {quoted(name)} is malformed", "give 64 hexadecimal digits")
        if self.size is not None:
            check_number(self.size, f"the size of {quoted(name)}", MAX_TOTAL, whole=True)


UNKNOWN = ObjectInfo()


def canonical(name: str) -> str:
    """The one spelling of a name: without the slash that logs put first."""
    return name[1:] if name[:1] == "/" and name[1:2] not in ("", "/") else name


def spellings(name: str) -> tuple[str, ...]:
    """The names of one object at the origin: as given, and with or without the slash that logs put first."""
    if name == "/" or name.startswith("//"):
        return (name,)
    return name, name[1:] if name.startswith("/") else f"/{name}"


class Member(NamedTuple):
    url: str
    live: bool


class Holdings(NamedTuple):
    node: str
    added: Sequence[str]
    removed: Sequence[str] = ()


@dataclass(frozen=True)
class DirectoryUpdate:
    snapshot: bool = False
    topology: Topology | None = None
    members: Mapping[str, Member] = field(default_factory=dict)
    holdings: Sequence[Holdings] = ()
    catalog: Mapping[str, ObjectInfo] = field(default_factory=dict)
    routes: Mapping[str, Routes] = field(default_factory=dict)  # by pool
    # The rest is for agents, which get entries in place of holdings.
    entries: EntryChanges | None = None
    reach: int = 0  # in a snapshot; 0 if it is of the whole directory
    kept_buckets: Flags | None = None  # in a snapshot: the buckets of entries that it leaves as they are


class Wanted(NamedTuple):
    size: int
    seeder: str = ""


class Additions(Protocol):
    def items(self) -> Iterable[tuple[str, Wanted]]: ...


@dataclass(frozen=True)
class Assignment:
    """Its lists can be walked any number of times, but may be decoded anew for each."""

    serial: int
    version: Version
    base: Version | None  # None makes it a snapshot
    capacity: int
    counts_bytes: bool
    added: Additions
    removed: Iterable[str] = ()
    keep: Iterable[str] = ()


class Mode(NamedTuple):
    reactive: bool = False
    counting: bool = False
    weighs_bytes: bool = False


@dataclass(frozen=True)
class MirrorTraffic:
    """Clients' GET requests to one mirror. A hit is one whose body did not come from the upstream."""

    path: str
    requests: int = 0
    hits: int = 0
    sent_bytes: int = 0
    saved_bytes: int = 0  # sent in hits

    @property
    def hit_rate(self) -> float | None:
        return self.hits / self.requests if self.requests else None


MIRROR_COUNTERS = {
    "requests": "GET requests that a mirror answered without an error.",
    "hits": "Those whose body did not come from the upstream.",
    "sent_bytes": "Bytes that a mirror sent to clients.",
    "saved_bytes": "Those that did not come from the upstream.",
}


def add_traffic(totals: dict[str, MirrorTraffic], more: MirrorTraffic) -> None:
    known = totals.get(more.path) or MirrorTraffic(more.path)
    totals[more.path] = MirrorTraffic(
        more.path,
        min(known.requests + more.requests, MAX_TOTAL),
        min(known.hits + more.hits, MAX_TOTAL),
        min(known.sent_bytes + more.sent_bytes, 1 << 63),
        min(known.saved_bytes + more.saved_bytes, 1 << 63),
    )


@dataclass(frozen=True)
class Traffic:
    local: int = 0
    peer: int = 0
    origin: int = 0
    asked: Mapping[str, Asked] = field(default_factory=dict)
    margins: Margins = field(default_factory=Margins)
    reactive_room: int = 0
    mirrors: Sequence[MirrorTraffic] = ()


class Room(NamedTuple):
    bytes: int
    objects: int | None = None
    troubles: tuple[str, ...] = ()


@dataclass(frozen=True)
class Report:
    serial: int
    answered: int = 0
    rejection: str = ""
    present: Mapping[str, str] = field(default_factory=dict)  # each copy's generation
    failed: Mapping[str, str] = field(default_factory=dict)  # each failure's reason
    absent: Sequence[str] = ()
    traffic: Traffic = field(default_factory=Traffic)
    avoids: Sequence[str] = ()
    room: Room | None = None
