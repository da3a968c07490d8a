"""All that the routes and the mirrors see of the cache. Names are canonical."""

from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, aclosing
from functools import partial
from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import UNKNOWN, ObjectInfo
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.caching.copies import HeldCopies
from nearcopy_agent.caching.kept_open import KeptOpen
from nearcopy_agent.caching.opened import Opened
from nearcopy_agent.caching.request_book import RequestBook
from nearcopy_agent.decisions.budgets import Memory
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.pieces import Description, PieceMap, piece_start
from nearcopy_agent.decisions.sizes import SMALL_BYTES
from nearcopy_agent.fetching.peer_protocol import SEED_WAIT_SECONDS
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import ChangedError, FetchError, OverloadedError
from nearcopy_agent.http.messages import FilePart, Parts
from nearcopy_agent.storage.open_copy import OpenCopy, UnreadableError
from nearcopy_agent.transfers.asks import EVERYTHING, TO_STORE, Ask, Span
from nearcopy_agent.transfers.cursors import Role
from nearcopy_agent.transfers.reader import Reader
from nearcopy_agent.transfers.table import Transfers
from nearcopy_agent.transfers.transfer import Transfer

_ATTEMPTS = 3
# A kept object scores as if each unit of its room had been missed so often. That fades like any score.
_MISSES_TO_KEEP = 1 << 16
_PROGRESS_SECONDS = 0.25


class Progress(NamedTuple):
    size: int
    stored: int


class NotKeptError(Exception):
    def __init__(self, size: int, *, lacks_only_a_plan: bool) -> None:
        self.size = size
        self.lacks_only_a_plan = lacks_only_a_plan


class Objects:
    """What opens an object raises FetchError."""

    def __init__(
        self,
        cache: Cache,
        node: NodeState,
        copies: HeldCopies,
        kept_open: KeptOpen,
        transfers: Transfers,
        requests: RequestBook,
        peers: Peers,
        memory: Memory,
    ) -> None:
        self.at_hand = kept_open.get  # a copy that is open already, for a hit that cannot afford a task
        self.count_hit = requests.hit  # for such a hit
        self.count_mirror = requests.count_mirror
        self._cache = cache
        self._node = node
        self._requests = requests
        self._transfers = transfers
        self._copies = copies
        self._peers = peers
        self._memory = memory

    @property
    def needs_bytes(self) -> bool:
        """Whether a hit can be counted only once it is known how much was read."""
        return self._requests.needs_bytes

    def spelling(self, name: str) -> str:
        return self._node.spelling(name)

    # For clients

    async def open(self, name: str, ask: Ask, *, may_use_origin: bool = True) -> Opened:
        """From wherever it is. A request for bytes is counted, and may leave a copy."""
        if opened := await self.open_held(name, ask):
            if ask.wants_bytes:
                self._count(opened, partial(self._requests.hit, name, opened.about.size or 0))
            return opened
        self._check_load(name, may_use_origin)
        if ask.wants_bytes or ask.needs_digest:
            return await self._from_transfer(name, ask, Role.CLIENT)
        about, source, is_no_store = await self._transfers.peek(name)
        opened = Opened(about, source)
        opened.is_no_store = is_no_store
        return opened

    async def open_held(self, name: str, ask: Ask, wanted: ObjectInfo | None = None) -> Opened | None:
        """From this node's copy, uncounted. A peer says what is ``wanted``, and does its own repairs."""
        try:
            copy = await self._copies.open(name)
        except OSError as error:
            raise OverloadedError(f"the agent cannot open the copy ({error.strerror})") from error
        if copy is None or not (wanted is None or copy.agrees_with(wanted)):
            return None
        start, stop = ask.select(copy.about)
        try:
            if start != stop:
                await copy.check(start)
        except UnreadableError as error:
            await self._copies.report(name, copy, error)
            return None
        return Opened(copy.about, "local", partial(self._copy_parts, name, copy, repair=wanted is None))

    async def read_held(self, name: str) -> list[bytes]:
        """All of this node's own copy, if it has one."""
        copy = await self.open_held(name, Ask.of(0, None), UNKNOWN)
        if copy is None:
            return []
        async with aclosing(copy.parts(0, copy.about.size)) as parts:
            return [b"".join([part async for part in parts if not isinstance(part, FilePart)])]

    async def keep(self, name: str) -> AsyncIterator[Progress]:
        """Make it a copy, though no client has asked for it. May raise NotKeptError too."""
        node = self._node
        await self._cache.settled()
        if not node.holds(name):
            self._cache.fill_now(name)
            with self._transfers.reading(name, Role.CLIENT) as (transfer, reader):
                await reader.open(TO_STORE)
                size = await reader.learn_size()
                self._insist_on_keeping(name, transfer, size)
                while node.is_fetching(name):
                    yield Progress(size, transfer.stored_bytes)
                    await self._cache.wait_while(lambda: node.is_fetching(name), _PROGRESS_SECONDS)
                if not node.holds(name):
                    raise transfer.error or FetchError("the fetch failed; the agent's log says how")
        holding = node.holding(name)
        assert holding
        yield Progress(holding.size, holding.size)

    def _insist_on_keeping(self, name: str, transfer: Transfer, size: int) -> None:
        node = self._node
        if transfer.is_no_store:
            raise FetchError("it is marked no-store")
        if not (node.holds(name) or node.is_fetching(name)):
            worth = _MISSES_TO_KEEP * node.room_taken_by(size) * max(self._peers.origin_latency, 1)
            self._cache.missed(name, size, worth)
        if not (node.holds(name) or node.is_fetching(name)):
            raise NotKeptError(size, lacks_only_a_plan=node.lacks_only_a_plan(name, size))

    # For peers

    def may_relay(self, name: str, generation: str) -> bool:
        """Whether what this node is fetching, or would, is the version that a peer wants."""
        return not self._node.holds(name) and generation == self._node.info(name).generation

    async def relay(self, name: str, ask: Ask, *, may_use_origin: bool) -> Opened:
        self._check_load(name, may_use_origin)
        return await self._from_transfer(name, ask, Role.PEER)

    def has_piece(self, name: str, offset: int) -> bool:
        return self._transfers.has_piece(name, offset)

    def saved(self, name: str, saving: float, sent: int) -> None:
        """This node's copy has saved a peer's client so much."""
        self._node.hit(name, saving, 1, sent)

    async def is_still_seeding(self, name: str, sequence: int) -> bool:
        """Wait a little for this node's own fill, or for the plan that will ask for it."""
        node = self._node

        def is_behind() -> bool:
            has_the_plan = node.version is not None and node.version.sequence >= sequence and node.is_settled
            return not (node.holds(name) or has_the_plan)

        await self._cache.wait_while(lambda: node.is_seeding(name) or is_behind(), SEED_WAIT_SECONDS)
        return node.is_seeding(name)

    # Copies

    async def _copy_parts(
        self,
        name: str,
        copy: OpenCopy,
        start: int,
        stop: int,
        *,
        trailers: bool,
        zero_copy: bool,
        repair: bool,
    ) -> Parts:
        """With ``repair``, what the copy cannot give is fetched, and the answer goes on."""
        # A whole copy of format 1 ends only once it has been verified.
        is_unproven = not copy.has_checksums and stop - start == copy.size
        last = piece_start(stop - 1) if is_unproven else start
        try:
            for first, end in ((start, last), (last, stop)) if is_unproven else ((start, stop),):
                if is_unproven and first == last and not await self._copies.verify(name):
                    raise FetchError("the copy is damaged")
                parts = copy.parts(first, end, self._memory, trailers=trailers, zero_copy=zero_copy)
                async with aclosing(parts):
                    async for part in parts:
                        yield part
                        del part
            return
        except UnreadableError as error:
            unreadable = error
        # What was sent of a copy without checksums may have been the damage.
        if not (repair and copy.has_checksums):
            await self._copies.report(name, copy, unreadable)
            raise FetchError("the copy cannot be read")
        async with aclosing(self.rest_of(name, copy, unreadable, start, stop)) as rest:
            async for part in rest:
                yield part

    async def rest_of(
        self, name: str, copy: OpenCopy, unreadable: UnreadableError, start: int, stop: int
    ) -> Parts:
        """Fetches what a copy with checksums has failed to give of a stretch, here or in a worker."""
        await self._copies.report(name, copy, unreadable)
        like = PieceMap.of_verified(self._node.info(name), copy.about, copy.checksums)
        with self._transfers.reading(name, Role.CLIENT, like=like) as (transfer, reader):
            if transfer.about != copy.about:
                raise ChangedError("it was purged meanwhile")
            self._offer(name, transfer, (start, stop))
            async with aclosing(reader.parts(unreadable.offset, stop)) as rest:
                async for data in rest:
                    yield data

    # Transfers

    def _check_load(self, name: str, may_use_origin: bool) -> None:
        if not (may_use_origin or self._peers.near_holders(name, 1)):
            raise OverloadedError(
                "the agent is near its --max-requests, and starts no more fetches from the origin"
            )

    async def _from_transfer(self, name: str, ask: Ask, role: Role) -> Opened:
        self._cache.fill_now(name)
        attempts_left, alone = _ATTEMPTS, False
        while True:
            with ExitStack() as reading:
                transfer, reader = reading.enter_context(self._transfers.reading(name, role, alone=alone))
                try:
                    opened = await self._from_reader(name, ask, role, transfer, reader)
                except ChangedError:
                    attempts_left -= 1
                    if not attempts_left:
                        raise
                    # If the transfer is sound but could not serve this range, the next would be no better.
                    alone = transfer.error is None
                    ask = _knowing_the_size(ask, transfer.size)
                else:
                    opened.resources.push(reading.pop_all())
                    return opened

    async def _from_reader(
        self, name: str, ask: Ask, role: Role, transfer: Transfer, reader: Reader
    ) -> Opened:
        await reader.open(ask)
        about = transfer.about
        start, stop = ask.select(about)
        is_counted = role is Role.CLIENT and ask.wants_bytes
        if is_counted:
            self._offer(name, transfer, (start, stop))
        is_here = start != stop and transfer.is_stored(start, stop)
        if start != stop:
            await reader.prepare(start, stop)
        source = "local" if is_here else transfer.came_from or "local"
        opened = Opened(about, source, partial(_reader_parts, reader))
        opened.is_no_store = transfer.is_no_store
        opened.awaits_digest = transfer.awaits_digest
        if is_counted and about.size is None:  # Only its end will tell the size.
            opened.on_close(lambda sent: self._requests.missed(name, transfer.size, sent, source))
            opened.on_close(lambda _: self._offer(name, transfer, (start, stop)))
        elif is_counted:
            self._count(opened, lambda sent: self._requests.missed(name, about.size, sent, source))
        return opened

    def _offer(self, name: str, transfer: Transfer, span: Span) -> None:
        """Let the policy keep the object, unless its source can send just the pieces that are asked for."""
        size = transfer.size
        may_be_kept = transfer.info == self._node.info(name) and not (transfer.is_no_store or transfer.error)
        if size is not None and may_be_kept and transfer.costs_the_whole(*span):
            self._cache.missed(name, size, transfer.latency or self._peers.origin_latency)

    def _count(self, opened: Opened, count: Callable[[int], None]) -> None:
        """At once where that is possible, since a viewer may take hours."""
        if self._requests.needs_bytes:
            opened.on_close(count)
        else:
            count(0)


def _reader_parts(reader: Reader, start: int, stop: int | None, *, trailers: bool, zero_copy: bool) -> Parts:
    return reader.parts(start, stop, trailers=trailers)


def _knowing_the_size(ask: Ask, size: int | None) -> Ask:
    """So that one answer brings all that is wanted, where two could not be joined."""
    if size is None or not ask.wants_bytes:
        return ask
    start, stop = ask.select(Description(size))
    is_part = size > SMALL_BYTES and start != stop and not ask.needs_digest
    return ask._replace(first=(start, stop) if is_part else EVERYTHING)
