"""One object's transfer: it puts the parts together, and takes them through their life."""

from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.pieces import Copy, Description, PieceMap
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.fetching.peer import Peer
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import Body, FetchError, Source
from nearcopy_agent.signals import Background
from nearcopy_agent.storage.digests import Digests
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.files import DraftFile
from nearcopy_agent.transfers.assembly import Assembly, Audience
from nearcopy_agent.transfers.cursors import Cursors, Role
from nearcopy_agent.transfers.flight import Budgets
from nearcopy_agent.transfers.flights import Flights
from nearcopy_agent.transfers.life import Life, TransferStage
from nearcopy_agent.transfers.reader import Reader
from nearcopy_agent.transfers.routing import SourceRouting
from nearcopy_agent.transfers.shelf import Shelf, Storage

_MOST_LINGERING_BYTES = 3 * PIECE_BYTES


class Means(NamedTuple):
    """What every transfer is made of. Each of its parts is handed only what it needs."""

    origin: Source
    peers: Peers
    storage: Storage
    digests: Digests
    budgets: Budgets
    tasks: Background


class Transfer:
    def __init__(
        self, name: str, info: ObjectInfo, earlier: PieceMap | None, stage: TransferStage, means: Means
    ) -> None:
        self.name = name
        self.info = info
        self.is_no_store = False  # The origin forbids keeping it, and no digest says that it is the object.
        self._life = Life(stage)
        self._cursors = Cursors()
        self._assembly = Assembly(name, info, earlier, self)
        self._pieces = self._assembly.pieces
        self._shelf = Shelf(name, self._pieces, self._life, self._cursors, means.storage)
        self._routing = SourceRouting(name, info, means.origin, means.peers)
        self._digests = means.digests
        self._budgets = means.budgets
        parts = self._life, self._assembly, self._shelf, self._cursors
        self._flights = Flights(*parts, self._routing, means.budgets, means.tasks, self._join)

    # What is known of it

    @property
    def stage(self) -> TransferStage:
        return self._life.stage

    @property
    def error(self) -> FetchError | None:
        return self._life.error

    @property
    def is_joinable(self) -> bool:
        return self._life.is_joinable

    @property
    def has_readers(self) -> bool:
        return len(self._cursors) > 0

    @property
    def about(self) -> Description:
        return self._pieces.about

    @property
    def size(self) -> int | None:
        return self.about.size

    @property
    def came_from(self) -> str:
        """`peer` or `origin`, as the latest answer did. Empty before the first."""
        return self._routing.came_from

    @property
    def latency(self) -> float:
        return self._routing.latency

    @property
    def stored_bytes(self) -> int:
        return self._pieces.stored_bytes

    @property
    def awaits_digest(self) -> bool:
        """Its bytes are right only if the whole turns out to be."""
        return not self._pieces.is_verified and (self._pieces.is_in_doubt or self._assembly.has_digest)

    def is_stored(self, start: int, stop: int | None) -> bool:
        """A small object never counts as such: it is a copy, or a miss."""
        is_there = self._pieces.first_missing(start) >= (self._pieces.end if stop is None else stop)
        return is_there and not self._assembly.is_small

    def costs_the_whole(self, start: int, stop: int | None) -> bool:
        """Whether reading these bytes brings all of the object here."""
        pieces = self._pieces
        touches_all = start < PIECE_BYTES and (stop is None or stop > (pieces.count - 1) * PIECE_BYTES)
        return touches_all or pieces.is_whole or self._assembly.is_small or self._assembly.is_rangeless

    def copy(self) -> Copy:
        size, sha256, content_type, modified, validator, encoding = self.about
        assert size is not None and self._pieces.is_verified
        checksums = self._pieces.checksums()
        return Copy(
            size, sha256, self.info.generation, content_type, modified, "", validator, encoding, checksums
        )

    # What a fill knows of it

    def assume_size(self, size: int) -> None:
        self._assembly.assumed_size = size

    def prefer(self, seeder: Peer) -> None:
        self._routing.seeder = seeder

    # Its life

    def reader(self, role: Role) -> Reader:
        if self.stage is TransferStage.LINGERING:
            self._life.enter(TransferStage.SHARED)
        parts = self._life, self._assembly, self._shelf, self._cursors
        return Reader(role, *parts, self._flights, self._budgets)

    def seal_with_file(self) -> tuple[Drive, DraftFile]:
        place = self._shelf.seal()
        self._life.enter(TransferStage.SEALED)
        return place

    def seal_in_memory(self) -> None:
        """Any pieces of it go first, to stay within the quota."""
        self._shelf.clear()
        self._life.enter(TransferStage.SEALED)

    def detach(self) -> None:
        self._leave(TransferStage.DETACHED)

    def tidy(self) -> None:
        self._flights.tidy()

    def settle(self) -> None:
        """The last reader has left. It lingers, or it closes."""
        self._flights.stop()
        # Small objects are kept by the policy or not at all, as replay has it.
        if self.stage is TransferStage.SEALED or self._assembly.is_small or self.about.size is None:
            self.detach()
        self._shelf.rest()
        is_only_in_memory = (
            self.stage is TransferStage.SHARED and not self._shelf.file and self._assembly.is_identified
        )
        if is_only_in_memory and 0 < self._flights.window_bytes <= _MOST_LINGERING_BYTES:
            self._life.enter(TransferStage.LINGERING)
        else:
            self.close()

    def close(self) -> None:
        self._life.enter(TransferStage.CLOSED)
        self._flights.release()
        del self._flights, self._assembly  # which refer back to this object, and would wait for a collection

    def _leave(self, stage: TransferStage, error: FetchError | None = None) -> None:
        if self._life.may_enter(stage):
            if self._life.may_store:
                self._shelf.clear()
            self._life.enter(stage, error)
            self._cursors.arrived.notify()

    # What its parts tell it

    def _join(self, body: Body, source: Source) -> None:
        assembly, is_first = self._assembly, not self._assembly.is_described
        audience = Audience(self._cursors.any_has_sent, len(self._cursors) == 1)
        assembly.join(body, source.kind == "peer", audience, self._recall)
        self._routing.answered(source, body)
        if is_first:
            self.is_no_store = body.no_store and not assembly.has_digest
            # Pieces from the middle of a version that has no name could never be joined by others.
            if self.is_no_store or (body.start and not assembly.is_identified):
                self.detach()

    def _recall(self, about: Description) -> str:
        return self._digests.recall(self.name, about, self.info)

    def verified(self) -> None:
        if not self.is_no_store:
            self._digests.remember(self.name, self._pieces, with_checksums=self._assembly.has_digest)
        self._shelf.changed()
        self._cursors.arrived.notify()

    def spoilt(self, error: FetchError, *, by_digest: bool) -> None:
        if by_digest:
            self._digests.forget(self.name)
            self._routing.blame_for_digest()
        self._leave(TransferStage.FAILED, error)
