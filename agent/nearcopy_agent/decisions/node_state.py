"""The agent's decisions: events in, instructions out. It owns no socket, disk or clock."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from nearcopy.adaptive.cache import Margins, NodeCache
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
from nearcopy_agent.decisions.quota import Copy, Quota, Space
from nearcopy_agent.decisions.reactive_policy import new_policy, protected, quota_of, within
from nearcopy_agent.decisions.request_counts import RequestCounter

NO_ROOM = "there is no room for it within the quota"
_BUSY_SECONDS = 0.2
_MAX_INCOMING = 32  # reactive copies being written; each may pin a relay's window in memory


@dataclass(frozen=True)
class Limits:
    concurrency: int = 8
    max_bytes: float = math.inf  # a ceiling of this machine's own, whatever the topology says
    first_retry: float = 0.5
    last_retry: float = 30.0


class Fetch(NamedTuple):
    """Get an object, and answer with exactly one of ``fetched``, ``failed`` and ``postponed``."""

    name: str
    wanted: Wanted


class Cancel(NamedTuple):
    """Stop a fetch if that is still possible. It must be answered all the same."""

    name: str


class Drop(NamedTuple):
    """Delete a copy, before anything that is asked for later is written."""

    name: str


Instruction = Fetch | Cancel | Drop


class NodeState:
    """Feed it events, then call ``step``. It drops nothing until it has accepted a plan.

    Each planned object is in exactly one place: held, being fetched, queued, or resting until a retry.
    The policy chooses the reactive copies, but only ``space`` says what fits.
    """

    def __init__(self, held: Mapping[str, Copy], limits: Limits, random: Random, name: str = "") -> None:
        self.name, self.directory, self.request_counts = name, Directory(), RequestCounter()
        self.incoming: set[str] = set()  # the drafts that no plan asked for
        self._reactive = False
        self._policy: NodeCache | None = None
        self._keep: Sequence[str] = ()
        self.space = Space(held, Quota(bytes=limits.max_bytes))
        self.version: Version | None = None
        self.planned: dict[str, Wanted] = {}
        self.failures: dict[str, str] = {}
        self._limits, self._random = limits, random
        self._queue: OrderedDict[str, None] = OrderedDict()
        self._resting: dict[str, float] = {}
        self._alarms: list[tuple[float, str]] = []  # a heap, which may hold outdated entries
        self._pauses: dict[str, float] = {}
        self._cancelled: set[str] = set()
        self._instructions: list[Instruction] = []
        self._unreported: set[str] = set()
        self._reports, self._answered, self._rejection, self._owes_answer = 0, 0, "", False

    # The stream

    def connected(self) -> None:
        """A new stream has begun, so the next report is the whole inventory."""
        self._reports, self._answered, self._rejection = 0, 0, ""
        self._unreported = {*self.space.held, *self.failures}

    @property
    def has_news(self) -> bool:
        return bool(self._unreported) or self._owes_answer or self.request_counts.urgent

    def report(self) -> Report:
        names, held = self._unreported, self.space.held
        self._unreported, self._owes_answer, self._reports = set(), False, self._reports + 1
        present = {name: held[name].generation for name in names if name in held}
        failed = {name: self.failures[name] for name in names & self.failures.keys()}
        absent = [*names.difference(present, failed)]
        margins = Margins() if self._policy is None else self._policy.take_margins()
        traffic = self.request_counts.take(margins, self.space.spare if self._reactive else 0)
        return Report(self._reports, self._answered, self._rejection, present, failed, absent, traffic)

    def set_mode(self, mode: Mode) -> None:
        self.request_counts.by_object = mode.counting
        if mode.reactive != self._reactive:
            self._reactive = mode.reactive
            self._start_policy()

    def update_directory(self, update: DirectoryUpdate) -> None:
        before = self.directory.catalog
        changed = [name for name, info in update.catalog.items() if before.get(name) != info]
        if update.snapshot:
            changed += before.keys() - update.catalog.keys()
        self.directory.apply(update)
        if update.topology and self._reactive and (self._policy is None or self.version is None):
            self._start_policy()
        for name in changed:
            if copy := self.space.held.get(name):
                if not self._admits(name, copy):
                    self._drop(name)
            elif name in self.space.drafts:
                self._cancel(name)
            else:
                self._forget_trouble(name)
                self._enqueue(name)

    def assign(self, assignment: Assignment) -> None:
        if assignment.serial <= self._answered:
            return
        if assignment.base not in (None, self.version):
            raise ProtocolError("a delta builds on a plan that this agent does not have")
        planned = {} if assignment.base is None else dict(self.planned)
        for name in assignment.removed:
            planned.pop(name, None)
        planned.update(assignment.added)
        self._answered, self._owes_answer, self._rejection = assignment.serial, True, ""
        if (size := sum(wanted.size for wanted in planned.values())) > self._limits.max_bytes:
            self._rejection = f"the share takes {size:,} bytes, but --max-bytes is {self._limits.max_bytes:,}"
            return
        left = self.planned.keys() - planned.keys()
        self.version, self.planned = assignment.version, planned
        self.space.quota = quota_of(assignment.capacity, assignment.counts_bytes, self._limits.max_bytes)
        self.incoming.difference_update(assignment.added)
        for name in sorted(left):
            self._forget_trouble(name)
            self._queue.pop(name, None)
            if name in self.space.drafts:
                self._cancel(name)
        self._keep = assignment.keep
        self._sort_spare()
        for name in assignment.added:
            self._enqueue(name)

    # The reactive share

    def hit(self, name: str, saving: float) -> None:
        """A held copy served a client or a peer."""
        if self._policy is not None:
            self._policy.hit(name, saving)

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
        if self.version is None and not (policy.has_room(size) and space.fits(1, size)):
            return
        # The policy knows nothing of --max-bytes where capacities count objects.
        if size > space.quota.bytes:
            return
        admitted, evicted = policy.miss(name, size, latency)
        for victim in evicted:
            (self._drop if victim in space.held else self._cancel)(victim)
        # The room of a cancelled draft is not free yet, and no other copy should go in its place.
        if admitted and (space.fits(1, size) or (space.could_fit(1, size) and not self._cancelled)):
            self._make_room(1, size)
            space.promise(name, size)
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
        if self.version is None:
            capacity, by_bytes = topology.capacity(self.name), topology.unit == "bytes"
            self.space.quota = quota_of(capacity, by_bytes, self._limits.max_bytes)
        self._policy = new_policy(topology, self.name, self.space)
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

    def reserve(self, name: str, size: int) -> bool:
        """Whether a fetch may write ``size`` bytes in all. Carry out ``step`` before it does."""
        if (more := size - self.space.drafts[name]) > 0:
            if name in self._cancelled or not self.space.could_fit(0, more):
                return False
            self._make_room(0, more)
            self.space.promise(name, size)
        return True

    def fetched(self, name: str, copy: Copy) -> None:
        reactive = name in self.incoming and name not in self._cancelled
        self._end_fetch(name, arrived=reactive)
        self._forget_trouble(name)
        self.space.add(name, copy, reactive=reactive)
        self._unreported.add(name)
        if not (reactive or name in self.planned) or not self._admits(name, copy):
            self._drop(name)

    def failed(self, name: str, reason: str, now: float, *, disk_full: bool = False) -> None:
        cancelled = self._end_fetch(name)
        if disk_full and name in self.planned:
            self._drop_all(self.space.held.keys() - self.planned.keys())
        elif disk_full and self.space.reactive and self.version is not None:
            self._drop(next(iter(self.space.reactive)))
        if cancelled or name not in self.planned:
            self._enqueue(name)
        else:
            self._fail(name, reason, now)

    def postponed(self, name: str, now: float) -> None:
        """A fetch was cancelled, or its seeder is still at work. Neither is a failure."""
        if self._end_fetch(name) or name not in self.planned:
            self._enqueue(name)
        else:
            self._rest(name, now + _BUSY_SECONDS)

    def damaged(self, name: str) -> None:
        """A held copy's file is gone or wrong."""
        self._drop(name)

    def restamped(self, name: str, stamp: str) -> None:
        """A held copy's file was touched, but its content is right."""
        self.space.held[name] = self.space.held[name]._replace(stamp=stamp)

    def demanded(self, name: str) -> bool:
        """Someone is waiting for an object. Returns whether it is planned, and on its way."""
        if name not in self.planned:
            return False
        if name in self._queue:
            self._queue.move_to_end(name, last=False)
        return name in self._queue or (name in self.space.drafts and name not in self._cancelled)

    def step(self, now: float) -> list[Instruction]:
        if self.version is not None:
            self._make_room(0, 0)  # The quota may have shrunk.
        while self._alarms and self._alarms[0][0] <= now:
            due, name = heapq.heappop(self._alarms)
            if self._resting.get(name) == due:
                del self._resting[name]
                self._enqueue(name)
        while self._queue and len(self.space.drafts) - len(self.incoming) < self._limits.concurrency:
            wanted = self.planned[name := next(iter(self._queue))]
            fits = self.space.could_fit(1, wanted.size)
            for rival in () if fits else sorted(self.incoming):
                self._cancel(rival)
            if not fits and self._cancelled:  # Room is about to be freed.
                break
            del self._queue[name]
            if fits:
                self._make_room(1, wanted.size)
                self.space.promise(name, wanted.size)
                self._instructions.append(Fetch(name, wanted))
            else:
                self._fail(name, NO_ROOM, now)
        # Old copies serve until the new ones are in, unless their room was needed first.
        if (
            self.space.idle
            and not (self._queue or self.space.drafts.keys() - self.incoming)
            and self._resting.keys() <= self.failures.keys()
        ):
            self._drop_all(self.space.idle)
        instructions, self._instructions = self._instructions, []
        return instructions

    def _admits(self, name: str, copy: Copy) -> bool:
        return self.directory.info(name).admits(copy.generation, copy.sha256, copy.size)

    def _enqueue(self, name: str) -> None:
        if name in self.planned and not (
            name in self.space.held or name in self.space.drafts or name in self._resting
        ):
            self._queue[name] = None

    def _rest(self, name: str, until: float) -> None:
        self._resting[name] = until
        heapq.heappush(self._alarms, (until, name))

    def _fail(self, name: str, reason: str, now: float) -> None:
        if self.failures.get(name) != reason:
            self.failures[name] = reason
            self._unreported.add(name)
        pause = self._pauses.get(name, self._limits.first_retry)
        self._pauses[name] = min(2 * pause, self._limits.last_retry)
        self._rest(name, now + pause * self._random.uniform(0.75, 1.25))

    def _forget_trouble(self, name: str) -> None:
        self._resting.pop(name, None)
        self._pauses.pop(name, None)
        if self.failures.pop(name, None) is not None:
            self._unreported.add(name)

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
        if not arrived:
            self._disown(name)
        cancelled = name in self._cancelled
        self._cancelled.discard(name)
        return cancelled

    def _make_room(self, objects: int, size: int) -> None:
        # A cancelled draft is about to go, and no planned copy should go in its place.
        while not self.space.fits(objects, size) and (name := self.space.victim()) is not None:
            if name in self.planned and self._cancelled:
                return
            self._drop(name)

    def _drop_all(self, names: Iterable[str]) -> None:
        for name in sorted(names):
            self._drop(name)

    def _drop(self, name: str) -> None:
        self.space.remove(name)
        self._disown(name)
        self._instructions.append(Drop(name))
        self._unreported.add(name)
        self._enqueue(name)
