"""What a drive keeps beside its copies, and its form in the index."""

import json
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.pieces import Description, PieceMap, Proof
from nearcopy_agent.decisions.room import Quota
from nearcopy_agent.decisions.sizes import CHECKSUM_BYTES

Row = Sequence[Any]


class Notes(NamedTuple):
    """What the agent needs to serve without a coordinator. Every drive has them, so that any may fail."""

    serial: int = -1  # of their last change; -1 on a new drive
    tokens: PeerTokens = PeerTokens()
    quota: Quota | None = None


class KnownDigest(NamedTuple):
    """Of a large object that was seen whole, for as long as the origin describes it so."""

    size: int
    sha256: str
    validator: str
    generation: str


class SavedDraft(NamedTuple):
    file_name: str
    pieces: PieceMap


class Saved(NamedTuple):
    """All but the copies, which are too many to read at once."""

    notes: Notes
    catalog: dict[str, ObjectInfo]
    drafts: dict[str, SavedDraft]  # least recently saved first
    digests: dict[str, KnownDigest]


def encode_notes(notes: Notes) -> list[Row]:
    values = {"serial": notes.serial, "peer_tokens": notes.tokens, "quota": notes.quota}
    return [(key, json.dumps(value)) for key, value in values.items() if value is not None]


def decode_notes(rows: Iterable[Row]) -> Notes:
    texts = {key: text for key, text in rows}  # noqa: C416
    if "peer_tokens" in texts:
        tokens = PeerTokens(*map(tuple, json.loads(texts["peer_tokens"])))
    else:
        tokens = PeerTokens.only(texts.get("peer_token", ""))  # as release 0.1 wrote it
    quota = Quota(*json.loads(texts["quota"])) if "quota" in texts else None
    return Notes(int(texts.get("serial", 0)), tokens, quota)


def encode_draft(name: str, file_name: str, pieces: PieceMap) -> Row:
    facts = json.dumps([pieces.info, pieces.about, pieces.proof.name])
    return name, file_name, facts, pieces.checksums(), _packed(pieces.stored), _packed(pieces.seen)


def decode_draft(
    file_name: str, facts: str, checksums: bytes, stored: bytes, seen: bytes | None = None
) -> SavedDraft:
    """Raises ValueError, TypeError or KeyError if the row is damaged."""
    info, about, *proof = json.loads(facts)
    pieces = PieceMap(ObjectInfo(*info), Description(*about))
    if seen is None:
        _read_version_2(pieces, proof, checksums, stored)
        return SavedDraft(file_name, pieces)
    pieces.proof = Proof[proof[0]]
    taken = 0
    for start, stop in _unpacked(seen):
        length = (stop - start) * CHECKSUM_BYTES
        pieces.record_run(start, checksums[taken : taken + length])
        taken += length
    for start, stop in _unpacked(stored):
        pieces.add_run(start, min(stop, pieces.count))
    return SavedDraft(file_name, pieces)


def _read_version_2(pieces: PieceMap, flags: list[bool], checksums: bytes, stored: bytes) -> None:
    """It has a checksum and a byte for every piece up to the last, and zeros for those that it lacks."""
    is_verified, is_doubtful = flags
    pieces.proof = Proof.VERIFIED if is_verified else Proof.MIXED if is_doubtful else Proof.VOUCHED
    for start, stop in _runs_of(np.frombuffer(checksums, np.uint64)):
        pieces.record_run(start, checksums[start * CHECKSUM_BYTES : stop * CHECKSUM_BYTES])
    for start, stop in _runs_of(np.frombuffer(stored, np.uint8)):
        pieces.add_run(start, stop)


def _runs_of(values: Any) -> Any:
    return np.flatnonzero(np.diff(values != 0, prepend=False, append=False)).reshape(-1, 2).tolist()


def _packed(runs: Iterable[tuple[int, int]]) -> bytes:
    return np.fromiter(chain.from_iterable(runs), "<i8").tobytes()


def _unpacked(data: bytes) -> Any:
    return np.frombuffer(data, "<i8").reshape(-1, 2).tolist()
