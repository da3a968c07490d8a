"""The agent's decisions: events in, instructions out. It owns no socket, disk or clock."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random

from nearcopy.adaptive.cache import Margins, NodeCache, exclusions
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import (
    Assignment,
    DirectoryUpdate,
    Mode,
    ProtocolError,
    Report,
    Version,
    Wanted,
)
from nearcopy_agent.decisions.fill_queue import FillQueue
from nearcopy_agent.decisions.instructions import Cancel, Drop, Fetch, Instruction
from nearcopy_agent.decisions.loose_pieces import LoosePieces
from nearcopy_agent.decisions.peer_health import PeerHealth
from nearcopy_agent.decisions.quota import Copy, Quota, Space
from nearcopy_agent.decisions.reactive_policy import capacity_of, new_policy, protected, quota_of, within
from nearcopy_agent.decisions.reporting import Reporter
from nearcopy_agent.decisions.request_counts import RequestCounter

NO_ROOM = "there is no room for it within the quota"
_BUSY_SECONDS = 0.2
_MAX_INCOMING = 256  # reactive copies being fetched, each as fast as its source allows


@dataclass(frozen=True)
class Limits:
    concurrency: int = 8
    max_bytes: float = math.inf  # a ceiling of this machine's own, whatever the topology says
    first_retry: float = 0.5
    last_retry: float = 30.0


class NodeState:
    """Feed it events, then call ``step``. It drops nothing until it has accepted a plan.

    Each planned object is in exactly one place: held, being fetched, queued, or resting until a retry.
    The policy chooses the reactive copies, but only ``space`` says what fits.
    """

    def __init__(self, held: Mapping[str, Copy], limits: Limits, random: Random, name: str = "") -> None:
        self.name, self.directory, self.request_counts = name, Directory(), RequestCounter()
        self.health, self.reporter = PeerHealth(), Reporter()
        self.incoming: set[str] = set()  # the drafts that no plan asked for
        self._reactive = self.weighs_bytes = False
        self._policy: NodeCache | None = None
        self._keep: Sequence[str] = ()
        self.space = Space(held, Quota(bytes=limits.max_bytes))
        self.version: Version | None = None
        self.planned: dict[str, Wanted] = {}
        self._limits, self._queue = limits, FillQueue(limits.first_retry, limits.last_retry, random)
        self.failures = self._queue.failures
        self._cancelled: set[str] = set()
        self._downloaded: set[str] = set()  # planned drafts that only wait for the disk
        self._instructions: list[Instruction] = []
        self.loose = LoosePieces(self.space, self._instructions.append)

    # The stream

    def connected(self) -> None:
        """A new stream has begun, so the next report is the whole inventory."""
        self.reporter.begin_stream([*self.space.held, *self.failures])

    @property
    def has_news(self) -> bool:
        return self.reporter.has_news or self.request_counts.urgent

    def report(self) -> Report:
        margins = Margins() if self._policy is None else self._policy.take_margins()
        traffic = self.request_counts.take(margins, self.space.spare if self._reactive else 0)
        return self.reporter.take(self.space.held, self.failures, traffic, self.health.avoided)

    def set_mode(self, mode: Mode) -> None:
        self.request_counts.by_object = mode.counting
        if (mode.reactive, mode.weighs_bytes) != (self._reactive, self.weighs_bytes):
            self._reactive = mode.reactive
            self.weighs_bytes = self.request_counts.weighs_bytes = mode.weighs_bytes
            self._start_policy()

    def update_directory(self, update: DirectoryUpdate) -> None:
        before = self.directory.catalog
        changed = [name for name, info in update.catalog.items() if before.get(name) != info]
        if update.snapshot:
            changed += before.keys() - update.catalog.keys()
        self.directory.apply(update)
        if update.topology:
            self.loose.exclude(exclusions(update.topology, self.name))
            if self.version is None and (room := capacity_of(update.topology, self.name)):
                self.space.quota = quota_of(*room, self._limits.max_bytes)
        if update.topology and self._reactive and (self._policy is None or self.version is None):
            self._start_policy()
        for name in changed:
            if copy := self.space.held.get(name):
                if not self._admits(name, copy):
                    self._drop(name)
            elif name in self.space.drafts:
                self._cancel(name)
            else:
                if name in self.space.loose:
                    self.loose.trim(name, 0)
                self._forget_trouble(name)
                self._enqueue(name)

    def drop_unverified(self) -> None:
        """Purges were missed, so only a copy whose digest is on record is known to be current."""
        space = self.space
        for name in sorted({*space.held, *space.drafts, *space.loose}):
            if name in space.drafts:
                self._cancel(name)
            elif name not in space.held:
                self.loose.trim(name, 0)
            elif not self.directory.info(name).sha256:
                self._drop(name)

    def assign(self, assignment: Assignment) -> None:
        if assignment.serial <= self.reporter.answered:
            return
        if assignment.base not in (None, self.version):
            raise ProtocolError("a delta builds on a plan that this agent does not have")
        planned = {} if assignment.base is None else dict(self.planned)
        for name in assignment.removed:
            planned.pop(name, None)
        planned.update(assignment.added)
        if (size := sum(wanted.size for wanted in planned.values())) > self._limits.max_bytes:
            rejection = f"the share takes {size:,} bytes, but --max-bytes is {self._limits.max_bytes:,}"
            self.reporter.answer(assignment.serial, rejection)
            return
        self.reporter.answer(assignment.serial)
        left = self.planned.keys() - planned.keys()
        self.version, self.planned = assignment.version, planned
        self.space.quota = quota_of(assignment.capacity, assignment.counts_bytes, self._limits.max_bytes)
        self.incoming.difference_update(assignment.added)
        for name in sorted(left):
            self._forget_trouble(name)
            if name in self.space.drafts:
                self._cancel(name)
        self._keep = assignment.keep
        self._sort_spare()
        for name in assignment.added:
            self._enqueue(name)

    # The reactive share

    def hit(self, name: str, saving: float, count: int = 1, read: int | None = None) -> None:
        """A held copy served a client or a peer ``count`` times: ``read`` bytes in all, or else whole."""
        if self._policy is not None:
            self._policy.hit(name, saving, count, read)

    def missed(self, name: str, size: int, latency: float) -> None:
        """A client paid ``latency`` for an object from elsewhere. ``step`` may then fetch it."""
        policy, space = self._policy, self.space
        if policy is None:
            return
        if name in policy:
            policy.hit(name, latency)
            return
        if name in space.held or name in space.drafts or len(self.incoming) >= _MAX_INCOMING:
            return
        fits = partial(space.fits, name not in space.loose, size - space.loose_size(name))
        if self.version is None and not (policy.has_room(size) and fits()):
            return
        # The policy knows nothing of --max-bytes where capacities count objects.
        if size > space.quota.bytes:
            return
        evicted = policy.miss(name, size, latency)
        for victim in evicted or ():
            (self._drop if victim in space.held else self._cancel)(victim)
        # The room of a cancelled draft is not free yet, and no other copy should go in its place.
        if evicted is not None and (fits() or (space.could_fit(1, size) and not self._cancelled)):
            self._promise(name, size)
            self.incoming.add(name)
            self._instructions.append(Fetch(name, Wanted(size)))
        else:
            policy.discard(name)

    def _start_policy(self) -> None:
        for name in sorted(self.incoming):
            self._cancel(name)
        self._policy, topology = None, self.directory.topology
        if not (self._reactive and topology and topology.has_node(self.name)):
            return
        self._policy = new_policy(topology, self.name, self.space, self.weighs_bytes)
        if self.version is None:
            self.space.set_spare((), self.space.held, ())
        else:
            self._sort_spare()

    def _sort_spare(self) -> None:
        """Decide which copies beyond the plan stay."""
        policy, space, topology = self._policy, self.space, self.directory.topology
        spare = space.held.keys() - self.planned.keys()
        kept, reactive = spare.intersection(self._keep), []
        if policy is not None and topology and topology.has_node(self.name):
            for name in set(policy).difference(space.held, self.planned, self.incoming):
                policy.discard(name)  # It left the plan before it had arrived.
            sizes = protected({name: wanted.size for name, wanted in self.planned.items()}, kept, space)
            for name in self.incoming.intersection(
                policy.assign(sizes, within(topology, self.name, space.quota))
            ):
                self._cancel(name)
            reactive = [name for name in policy.reactive if name in spare and name not in kept]
        space.set_spare(spare.difference(kept, reactive), reactive, kept)

    # Fetches and the disk

    def restore(self, quota: Quota | None, loose: Mapping[str, int], now: float) -> None:
        """What the last run left: the quota then in force, and the size of each object's loose pieces."""
        self.loose.now = now
        if quota:
            self.space.quota = Quota(quota.objects, min(quota.bytes, self._limits.max_bytes))
        for name, size in loose.items():
            self.loose.leave(name, size)

    @property
    def has_instructions(self) -> bool:
        return bool(self._instructions)

    def reserve(self, name: str, size: int, *, displace: bool = True) -> bool:
        """Whether an object's pieces may take ``size`` bytes in all. Carry out ``step`` before they do.

        Without ``displace``, loose pieces get only room that is free.
        """
        space = self.space
        if name in space.drafts:
            if (more := size - space.drafts[name]) > 0:
                if name in self._cancelled or not space.could_fit(0, more):
                    return False
                self._promise(name, size)
            return True
        return self.loose.reserve(name, size, displace=displace, drop=self._drop if self.version else None)

    def downloaded(self, name: str) -> None:
        """The source's part is over, so the next fill may start while this one is written."""
        if name not in self.incoming and len(self._downloaded) < self._limits.concurrency:
            self._downloaded.add(name)

    def fetched(self, name: str, copy: Copy) -> None:
        reactive = name in self.incoming and name not in self._cancelled
        self._end_fetch(name, arrived=reactive)
        self._forget_trouble(name)
        self.space.add(name, copy, reactive=reactive)
        self.reporter.changed(name)
        if not (reactive or name in self.planned) or not self._admits(name, copy):
            self._drop(name)

    def failed(self, name: str, reason: str, now: float, *, disk_full: bool = False, left: int = 0) -> None:
        """The fetch has left pieces of ``left`` bytes. The next attempt starts from them."""
        cancelled = self._end_fetch(name)
        self.loose.leave(name, left)
        if disk_full and name in self.planned:
            self._drop_all(self.space.held.keys() - self.planned.keys())
        elif disk_full and self.space.reactive and self.version is not None:
            self._drop(next(iter(self.space.reactive)))
        if cancelled or name not in self.planned:
            self._enqueue(name)
        else:
            self._fail(name, reason, now)

    def postponed(self, name: str, now: float, *, left: int = 0) -> None:
        """A fetch was cancelled, or its seeder is still at work. Neither is a failure."""
        cancelled = self._end_fetch(name)
        self.loose.leave(name, left)
        if cancelled or name not in self.planned:
            self._enqueue(name)
        else:
            self._queue.rest(name, now + _BUSY_SECONDS)

    def damaged(self, name: str, left: int = 0) -> None:
        """A held copy's file is gone or wrong. Its sound pieces, of ``left`` bytes, are kept."""
        if left:
            self._remove(name)
            self.loose.leave(name, left)
        else:
            self._drop(name)

    def demanded(self, name: str) -> bool:
        """Someone is waiting for an object. Returns whether it is planned, and on its way."""
        if name not in self.planned:
            return False
        if name in self._queue.due:
            self._queue.due.move_to_end(name, last=False)
        return name in self._queue.due or (name in self.space.drafts and name not in self._cancelled)

    def fill_now(self, name: str) -> None:
        """A client is about to fetch the object. A fill that is due starts too, and shares the fetch."""
        if name in self._queue and self.space.could_fit(1, size := self.planned[name].size):
            self._queue.take(name)
            self._promise(name, size)
            self._instructions.append(Fetch(name, Wanted(size)))

    def step(self, now: float) -> list[Instruction]:
        self.loose.now = now
        if self.version is not None:
            self._make_room()  # The quota may have shrunk.
            if not self._reactive:
                self.loose.expire(but=self.planned)
        self._queue.wake(now)
        most = self._limits.concurrency + len(self._downloaded)
        while self._queue.due and len(self.space.drafts) - len(self.incoming) < most:
            wanted = self.planned[name := next(iter(self._queue.due))]
            fits = self.space.could_fit(1, wanted.size)
            for rival in () if fits else sorted(self.incoming):
                self._cancel(rival)
            if not fits and self._cancelled:  # Room is about to be freed.
                break
            self._queue.take(name)
            if fits:
                self._promise(name, wanted.size)
                self._instructions.append(Fetch(name, wanted))
            else:
                self._fail(name, NO_ROOM, now)
        # Old copies serve until the new ones are in, unless their room was needed first.
        if self.space.idle and self._queue.has_only_failures and self.space.drafts.keys() <= self.incoming:
            self._drop_all(self.space.idle)
        instructions = self._instructions[:]
        self._instructions.clear()
        return instructions

    def _admits(self, name: str, copy: Copy) -> bool:
        return self.directory.info(name).admits(copy.generation, copy.sha256, copy.size)

    def _enqueue(self, name: str) -> None:
        if name in self.planned and not (name in self.space.held or name in self.space.drafts):
            self._queue.add(name)

    def _fail(self, name: str, reason: str, now: float) -> None:
        if self._queue.fail(name, reason, now):
            self.reporter.changed(name)

    def _forget_trouble(self, name: str) -> None:
        if self._queue.forget(name):
            self.reporter.changed(name)

    def _cancel(self, name: str) -> None:
        if name not in self._cancelled:
            self._cancelled.add(name)
            self._disown(name)
            self._instructions.append(Cancel(name))

    def _disown(self, name: str) -> None:
        if self._policy is not None and name not in self.planned:
            self._policy.discard(name)

    def _end_fetch(self, name: str, *, arrived: bool = False) -> bool:
        """Returns whether the fetch had been cancelled."""
        self.space.release(name)
        self.incoming.discard(name)
        self._downloaded.discard(name)
        if not arrived:
            self._disown(name)
        cancelled = name in self._cancelled
        self._cancelled.discard(name)
        return cancelled

    def _promise(self, name: str, size: int) -> None:
        self.space.promise(name, size)
        self._make_room()

    def _make_room(self) -> None:
        # A cancelled draft is about to go, and no planned copy should go in its place.
        while not self.space.fits() and (name := self.space.victim(self.loose.now)) is not None:
            if name in self.space.held and name in self.planned and self._cancelled:
                return
            (self._drop if name in self.space.held else self.loose.give_way)(name)

    def _drop_all(self, names: Iterable[str]) -> None:
        for name in sorted(names):
            self._drop(name)

    def _drop(self, name: str) -> None:
        self._remove(name)
        self._instructions.append(Drop(name))

    def _remove(self, name: str) -> None:
        self.space.remove(name)
        self._disown(name)
        self.reporter.changed(name)
        self._enqueue(name)
