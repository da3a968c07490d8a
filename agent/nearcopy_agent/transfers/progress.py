"""What is known of one object while it is being moved, and the rules by which pieces may join it."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.payloads import Hashes, Payload
from nearcopy_agent.decisions.pieces import (
    NO_END,
    PIECE_BYTES,
    SMALL_BYTES,
    Likeness,
    PieceMap,
    compare,
    piece_start,
)
from nearcopy_agent.fetching.peers import Peer
from nearcopy_agent.fetching.sources import (
    Body,
    ChangedError,
    FetchError,
    MissingError,
    ReplicaError,
    Source,
    check_description,
)
from nearcopy_agent.storage.drafts import Draft
from nearcopy_agent.transfers.shared import Shared, Signal

READ_AHEAD_BYTES = 4 << 20  # of a client, for each flight that works for it, where the disk has room


class QuotaError(Exception):
    """The quota has no room for a fill."""


class Role(Enum):
    CLIENT = auto()
    PEER = auto()  # for which this node fetches, as the owner
    FILL = auto()


@dataclass(eq=False, slots=True)
class Cursor:
    """Where a reader is, and how far it will go."""

    role: Role
    offset: int = 0
    stop: int = NO_END
    undecided: bool = False  # It has yet to say what it wants, and a flight that it follows waits.
    sending: bool = False  # It has passed bytes on, so it cannot start over.
    to_disk: bool = False
    flight: object = None  # the one that it follows


class Progress:
    pieces: PieceMap  # the draft's, once there is one

    def __init__(
        self, name: str, info: ObjectInfo, draft: Draft | None, shared: Shared, *, alone: bool = False
    ) -> None:
        self.name, self.info, self.draft, self.shared = name, info, draft, shared
        if draft:
            self.pieces = draft.pieces
        self.cursors: list[Cursor] = []
        self.arrived, self.moved = Signal(), Signal()  # for readers, and for flights
        self.current = not alone  # It may use the disk.
        self._is_becoming_a_copy = False
        self.error: FetchError | None = None  # why nothing of it can be trusted
        self.disk_error: OSError | QuotaError | None = None  # why its pieces only pass through memory
        self.assumed_size = 0  # by the plan
        self.came_from, self.latency = "", 0.0  # of the latest answer
        self.hashed, self.is_hashing = 0, False  # how many pieces the SHA-256 has taken in
        named = payload.digest if (payload := Payload.parse(name)) else None
        self.has_digest = bool(info.sha256 or named)  # that every agent knows, and checks the whole by
        self._hashes = Hashes(named)
        self._peers: dict[str, Peer] = {}  # that gave pieces without checksums
        self._origin_answers, self._joined = 0, draft is not None
        self._from_start = draft is None or draft.pieces.seen_without_gaps
        self.width = 1  # how many flights may work for one reader
        self.is_rangeless = False  # Its source can only send it from the start.

    @property
    def is_open(self) -> bool:
        """Whether new readers may join it."""
        return self.current or self._is_becoming_a_copy

    @property
    def is_small(self) -> bool:
        return self.draft is not None and self.pieces.end <= SMALL_BYTES

    @property
    def is_identified(self) -> bool:
        """Whether another answer can be told to be of the same version."""
        return self.draft is None or bool(self.pieces.about.validator or self.pieces.about.sha256)

    def start_for(self, offset: int) -> int:
        """Where a request for ``offset`` must start.

        A version with no validator is recognised only by its checksums, so it is read from its start.
        """
        if self.is_identified:
            return offset
        if self._from_start and (not offset or any(c.sending or c.role is Role.FILL for c in self.cursors)):
            return 0
        raise ChangedError("it has no validator, so two of its answers cannot be joined")

    def describe(self, body: Body, source: Source) -> None:
        """Take an answer's head, or raise FetchError if its pieces may not join those so far."""
        offered, info = body.about, self.info
        check_description(offered, info)
        if offered.size is None and info.size is not None:
            offered = offered._replace(size=info.size)
        if offered.size is None and not (body.delimited or info.sha256):
            if not self.assumed_size:
                raise FetchError(
                    "it came without a length, so a truncation would go unnoticed; record its digest"
                )
            offered = offered._replace(size=self.assumed_size)
        if self.draft is None:
            sha256 = (
                offered.sha256 or info.sha256 or self.shared.drafts.recall_digest(self.name, offered, info)
            )
            self.pieces = PieceMap(info, offered._replace(sha256=sha256) if sha256 else offered)
            self.draft = Draft(self.pieces)
            if body.start and not self.is_identified:
                self.retire()
        else:
            self._join(body, source)
        pieces = self.pieces
        pieces.doubtful |= (body.doubtful or self._awaits_digest(body)) and not pieces.verified
        self._from_start &= piece_start(body.start) <= pieces.seen_bytes
        self.is_rangeless = not body.ranged
        self.came_from = body.came_from
        from_peer = isinstance(source, Peer) and body.came_from == "peer"
        self.latency = (
            source.holder.latency
            if isinstance(source, Peer) and from_peer
            else self.shared.peers.origin_latency
        )
        if not isinstance(source, Peer):
            self._origin_answers += 1
        else:
            self._peers[source.holder.node] = source
        self._conclude()

    def _awaits_digest(self, body: Body) -> bool:
        """Only a peer that has checked the whole object can name its SHA-256 without a doubt."""
        return self.has_digest and not body.about.sha256

    def _join(self, body: Body, source: Source) -> None:
        pieces, offered = self.pieces, body.about
        known, likeness = pieces.about, compare(pieces.about, offered)
        # Replicas of an origin may give one version several validators. Only its digest can tell.
        may_differ = self.has_digest or any(cursor.sending for cursor in self.cursors)
        if likeness is Likeness.SAME:
            size = offered.size if known.size is None else known.size
            pieces.about = known._replace(size=size, sha256=known.sha256 or offered.sha256)
        elif known.sha256 and (
            likeness is Likeness.UNKNOWN or (may_differ and not offered.sha256 and offered.size == known.size)
        ):
            pieces.doubtful |= not pieces.verified
        elif likeness is Likeness.UNKNOWN and not body.start and not self.is_identified:
            pass  # Each piece seen so far comes again first, and must match its checksum.
        elif isinstance(source, Peer):
            raise MissingError("it has another version")
        elif (offered.size, offered.modified) != (known.size, known.modified) or (
            len(self.cursors) == 1 and not self.cursors[0].sending
        ):
            raise self.fail(ChangedError("it changed while it was being read"))
        else:
            if self._from_start and any(cursor.sending for cursor in self.cursors):
                pieces.about = known._replace(validator="")  # From now on the checksums decide.
            raise ReplicaError("it changed while it was being read, or its servers give different ETags")

    def record(self, index: int, checksum: bytes, source: Source) -> None:
        """Take a piece's checksum, or raise FetchError if it is not the piece seen before."""
        if not self.pieces.record(index, checksum):
            if isinstance(source, Peer) and self.pieces.verified:
                raise FetchError("a piece failed its checksum")
            raise self.fail(ChangedError("it changed while it was being read"))

    def end_at(self, size: int) -> None:
        """The end of an object of unknown size has come."""
        self.pieces.about = self.pieces.about._replace(size=size)
        self._conclude()

    def insist_on_digest(self) -> None:
        """For a read of the whole: old checksums are no proof against tampering, so it is hashed again."""
        if self.has_digest and not self.hashed and not self.pieces.is_whole:
            self.pieces.verified = False

    def begin_hashing(self, index: int, *, urgent: bool = False) -> Any:
        """A hasher to feed piece ``index`` to, if that is next and nobody else is at it."""
        if self.pieces.verified or index != self.hashed or (self.is_hashing and not urgent):
            return None
        self.is_hashing = True
        return self._hashes.copy()

    def end_hashing(self, index: int, hasher: Any) -> None:
        """``hasher`` is None if the piece was not finished."""
        if index == self.hashed:
            self.is_hashing = False
            if hasher is not None:
                self._hashes, self.hashed = hasher, index + 1
                self._conclude()
            self.arrived.notify()

    def _conclude(self) -> None:
        pieces = self.pieces
        if pieces.verified or self.error or self.hashed != pieces.count:
            return
        sha256, mismatch = self._hashes.sha256(), self._hashes.mismatch()
        if pieces.about.sha256 in ("", sha256) and not mismatch:
            pieces.about, pieces.verified, pieces.doubtful = pieces.about._replace(sha256=sha256), True, False
            self.shared.drafts.remember(self.name, pieces, with_checksums=self.has_digest)
            self.shared.drafts.changed(self.name)
            return
        self.shared.drafts.forget_digest(self.name)
        if not self._origin_answers:
            for peer in self._peers.values():
                self.shared.peers.blame(peer, "what it sent failed the SHA-256")
        # A single answer from the origin would only be the same again.
        settled = self.has_digest and self._origin_answers == 1 and not (self._peers or self._joined)
        self.fail(
            (FetchError if settled else ChangedError)(mismatch or "its SHA-256 is not the one on record")
        )

    def fail(self, error: FetchError) -> FetchError:
        self.error = self.error or error
        self.retire()
        self.arrived.notify()
        return error

    def retire(self) -> None:
        """Give up the disk. Those who are reading go on through memory."""
        self._is_becoming_a_copy = False
        if self.current:
            self.current = False
            self.shared.drafts.delete(self.name)
            self.shared.room.settle(self.name)

    def begin_becoming_a_copy(self, *, with_its_file: bool) -> None:
        if with_its_file:  # From here on the file is the copy's, and nothing may cut into it.
            self.current = False
            self.shared.drafts.take(self.name)
        else:
            self.retire()  # Any pieces of it go first, to stay within the quota.
        self._is_becoming_a_copy = True

    def end_becoming_a_copy(self) -> None:
        self._is_becoming_a_copy = False

    def claim(self, index: int, size: int) -> bool:
        """Get room on the disk for ``size`` bytes of a piece."""
        draft, shared = self.draft, self.shared
        assert draft
        if not self.current or self.disk_error or shared.disk.is_hung:
            return False
        displace = self._may_displace(index)
        while True:
            needed = draft.size - draft.claims.get(index, 0) + size
            if shared.room.reserve(self.name, needed, displace=displace):
                break
            if any(cursor.to_disk for cursor in self.cursors):
                self.disk_error = QuotaError()
                self.arrived.notify()
                return False
            if not ((displace and shared.room.reclaim_for(self.name, needed)) or self.free_a_piece()):
                return False
        draft.claims[index] = size
        shared.drafts.file_for(self.name, draft)
        return True

    def _may_displace(self, index: int) -> bool:
        """Whether a loose piece is worth more than the copies and pieces that it would push out."""
        if (size := self.pieces.about.size) is None:
            return index > 0  # It is most likely small.
        # One pass over an object larger than the node leaves nothing that could be read again.
        (first, *others), quota = self.cursors or [Cursor(Role.CLIENT)], self.shared.peers.node.space.quota
        is_scan = not others and first.stop >= size > quota.bytes
        return not is_scan and self.is_needed(index)

    def free_a_piece(self) -> bool:
        """Give up the least recently read piece that no reader is about to want, if there is one."""
        if not (self.current and self.draft and (unused := self.pieces.least_used(1, self.is_needed))):
            return False
        self.shared.drafts.free(self.name, unused)
        self.shared.room.settle(self.name)
        return True

    def discard(self, index: int) -> None:
        """Give up a piece that is claimed, or that turned out to be damaged."""
        if self.draft and (index in self.draft.claims or self.pieces.has(index)):
            if self.current:
                self.shared.drafts.free(self.name, [index])
                self.shared.room.settle(self.name)
            else:
                self.pieces.remove(index)

    def disk_failed(self, error: OSError) -> None:
        self.disk_error = error
        self.shared.room.write_failed(error)
        self.arrived.notify()

    def reach(self, cursor: Cursor) -> int:
        """How far ahead of a reader the disk may be filled."""
        ahead = NO_END if cursor.to_disk else self.width * READ_AHEAD_BYTES
        return min(cursor.stop, cursor.offset + ahead)

    def is_needed(self, index: int) -> bool:
        return any(piece_start(c.offset) <= index * PIECE_BYTES < self.reach(c) for c in self.cursors)
