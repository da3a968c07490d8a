"""Which answers and pieces belong to one version of an object, and whether that is the right one.

It owns no socket, disk or clock.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.payloads import Hashes, Payload
from nearcopy_agent.decisions.pieces import Description, PieceMap, Proof, piece_start
from nearcopy_agent.decisions.sizes import PIECE_BYTES, SMALL_BYTES
from nearcopy_agent.fetching.sources import (
    Body,
    ChangedError,
    FetchError,
    MissingError,
    ReplicaError,
    check_description,
)

CHANGED = "it changed while it was being read"


class Verdicts(Protocol):
    """Whoever acts on what the assembly finds."""

    def verified(self) -> None: ...

    def spoilt(self, error: FetchError, *, by_digest: bool) -> None:
        """Nothing that was fetched so far can be trusted."""


class Audience(NamedTuple):
    """What the readers can bear."""

    has_sent: bool  # Some have passed bytes on.
    is_alone: bool


class Assembly:
    def __init__(self, name: str, info: ObjectInfo, earlier: PieceMap | None, verdicts: Verdicts) -> None:
        """``earlier`` is what an earlier transfer has left, if any has."""
        self.name = name
        self.info = info
        self.pieces = earlier or PieceMap(info, Description())
        self.is_described = earlier is not None
        self.has_answer = False  # Some source has confirmed the description in this transfer.
        self.is_rangeless = False  # Its source can only send it from the start.
        self.is_suspect = self.pieces.proof is Proof.MIXED  # No part of a piece may go out before its check.
        self.assumed_size = 0  # by the plan
        self.hashed = 0  # how many pieces the SHA-256 has taken in
        payload = Payload.parse(name)
        named = payload.digest if payload else None
        self.has_digest = bool(info.sha256 or named)  # that every agent knows, and checks the whole by
        self._verdicts = verdicts
        self._hashes = Hashes(named)
        self._is_hashing = False
        self._is_one_answer = earlier is None  # All pieces come from the origin's first answer.
        self._has_no_gaps = self.pieces.seen.first_outside(0) == self.pieces.seen.stop

    @property
    def is_small(self) -> bool:
        return self.pieces.end <= SMALL_BYTES

    @property
    def is_identified(self) -> bool:
        """Whether another answer can be told to be of the same version."""
        about = self.pieces.about
        return not self.is_described or bool(about.validator or about.sha256)

    def start_for(self, offset: int, *, at_any_cost: bool) -> int:
        """Where a request for ``offset`` must start.

        A version with no validator is recognised only by its checksums, so it is read from its start.
        """
        if self.is_identified:
            return offset
        if self._has_no_gaps and (at_any_cost or not offset):
            return 0
        raise ChangedError("it has no validator, so two of its answers cannot be joined")

    # Answers

    def join(
        self, body: Body, is_peer: bool, audience: Audience, recall: Callable[[Description], str]
    ) -> None:
        """Take an answer's head, or raise FetchError if its pieces may not join those so far."""
        pieces, offered = self.pieces, self._completed(body)
        # Only a peer that has checked the whole object can name its SHA-256 without a doubt.
        is_doubtful = body.doubtful or (self.has_digest and not offered.sha256)
        self._is_one_answer &= not (is_peer or self.is_described)
        if not self.is_described:
            pieces.about = offered._replace(sha256=offered.sha256 or self.info.sha256 or recall(offered))
            self.is_described = True
        elif _is_same(pieces.about, body.about, in_doubt=is_doubtful or pieces.is_in_doubt):
            known = pieces.about
            size = offered.size if known.size is None else known.size
            pieces.about = known._replace(size=size, sha256=known.sha256 or offered.sha256)
        else:
            self._join_unvouched(body, is_peer, audience)
        if is_doubtful and pieces.proof is Proof.VOUCHED:
            pieces.proof = Proof.DOUBTFUL
        self._has_no_gaps &= piece_start(body.start) <= pieces.seen.stop * PIECE_BYTES
        self.has_answer = True
        self.is_rangeless = not body.ranged
        self._conclude()

    def _completed(self, body: Body) -> Description:
        offered, info = body.about, self.info
        check_description(offered, info)
        if offered.size is not None:
            return offered
        if info.size is not None or body.delimited or info.sha256:
            return offered._replace(size=info.size)
        if not self.assumed_size:
            raise FetchError(
                "it came without a length, so a truncation would go unnoticed; record its digest"
            )
        return offered._replace(size=self.assumed_size)

    def _join_unvouched(self, body: Body, is_peer: bool, audience: Audience) -> None:
        """Nothing says that the answer is of the same version. Its bytes may yet show it."""
        pieces, offered = self.pieces, body.about
        known = pieces.about
        is_other = _differ(known.size, offered.size) or _differ(known.sha256, offered.sha256)
        is_relabelled = _differ(known.validator, offered.validator)
        # Replicas of an origin may give one version several validators.
        is_worth_a_try = self.has_digest or audience.has_sent or not is_relabelled
        if known.sha256 and not is_other and is_worth_a_try:
            self.is_suspect = True
            if not pieces.is_verified:
                pieces.proof = Proof.MIXED
        elif not (is_other or self.is_identified or body.start):
            self.is_suspect = True  # Each piece seen so far comes again first, and must match its checksum.
        elif is_peer:
            raise MissingError("it has another version")
        elif (offered.size, offered.modified) != (known.size, known.modified):
            raise self._spoil(ChangedError(CHANGED))
        elif audience.is_alone and not audience.has_sent:
            raise self._spoil(ChangedError(CHANGED))  # A fresh start costs nothing.
        else:
            if self._has_no_gaps and audience.has_sent:
                pieces.about = known._replace(validator="")  # From now on the checksums decide.
            raise ReplicaError(f"{CHANGED}, or its servers give different ETags")

    # Pieces

    def record(self, index: int, checksum: bytes, is_peer: bool) -> None:
        """Take a piece's checksum, or raise FetchError if it is not the piece seen before."""
        if self.pieces.record(index, checksum):
            return
        if is_peer and self.pieces.is_verified:
            raise FetchError("a piece failed its checksum")
        raise self._spoil(ChangedError(CHANGED))

    def overrun(self, is_peer: bool) -> FetchError:
        """An answer goes on past the end. If an earlier one gave that size, this is another version."""
        problem = f"it is longer than {self.pieces.end:,} bytes"
        return FetchError(problem) if is_peer or self._is_one_answer else self._spoil(ChangedError(problem))

    def end_at(self, size: int) -> None:
        """The end of an object of unknown size has come."""
        if size < (self.pieces.seen.stop - 1) * PIECE_BYTES + 1:
            raise self._spoil(ChangedError(CHANGED))
        self.pieces.about = self.pieces.about._replace(size=size)
        self._conclude()

    # The digest

    def insist_on_digest(self) -> None:
        """For a read of the whole: old checksums are no proof against tampering, so it is hashed again."""
        pieces = self.pieces
        if self.has_digest and pieces.is_verified and not self.hashed and not pieces.is_whole:
            pieces.proof = Proof.DOUBTFUL

    def begin_hashing(self, index: int, *, urgent: bool = False) -> Hashes | None:
        """A hasher to feed piece ``index`` to, if that is next and nobody else is at it."""
        if self.pieces.is_verified or index != self.hashed or (self._is_hashing and not urgent):
            return None
        self._is_hashing = True
        return self._hashes.copy()

    def end_hashing(self, index: int, hashes: Hashes | None) -> None:
        """``hashes`` is None if the piece was not finished."""
        if index != self.hashed:
            return
        self._is_hashing = False
        if hashes is not None:
            self._hashes = hashes
            self.hashed += 1
            self._conclude()

    def _conclude(self) -> None:
        pieces = self.pieces
        if pieces.is_verified or self.hashed != pieces.count:
            return
        sha256, mismatch = self._hashes.sha256(), self._hashes.mismatch()
        if pieces.about.sha256 in ("", sha256) and not mismatch:
            pieces.about = pieces.about._replace(sha256=sha256)
            pieces.proof = Proof.VERIFIED
            self._verdicts.verified()
            return
        # A single answer from the origin would only be the same again.
        kind = FetchError if self.has_digest and self._is_one_answer else ChangedError
        self._verdicts.spoilt(kind(mismatch or "its SHA-256 is not the one on record"), by_digest=True)

    def _spoil(self, error: FetchError) -> FetchError:
        self._verdicts.spoilt(error, by_digest=False)
        return error


def _differ(ours: object, theirs: object) -> bool:
    """Whether both are known, and are not the same."""
    return ours != theirs and ours not in (None, "") and theirs not in (None, "")


def _is_same(known: Description, offered: Description, *, in_doubt: bool) -> bool:
    """A digest that either side has yet to check says what the bytes should be, and not what they are."""
    if _differ(known.size, offered.size) or _differ(known.sha256, offered.sha256):
        return False
    if known.sha256 and offered.sha256 and not in_doubt:
        return True
    return bool(known.validator) and known.validator == offered.validator
