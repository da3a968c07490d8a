"""The agent's decisions: events in, instructions out. It owns no socket, disk or clock."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from random import Random

from nearcopy.adaptive.cache import Margins
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import (
    Assignment,
    DirectoryUpdate,
    Mode,
    ObjectInfo,
    ProtocolError,
    Report,
    Room,
    Version,
    canonical,
)
from nearcopy.holders.entries import key_of
from nearcopy_agent.decisions.assigning import Assigning
from nearcopy_agent.decisions.chores import Chores
from nearcopy_agent.decisions.contents import Contents
from nearcopy_agent.decisions.eviction import Eviction
from nearcopy_agent.decisions.fill_queue import FillQueue
from nearcopy_agent.decisions.filling import Filling
from nearcopy_agent.decisions.holdings import CopyKind, Holding
from nearcopy_agent.decisions.instructions import Drop, Instruction
from nearcopy_agent.decisions.peer_health import PeerHealth
from nearcopy_agent.decisions.reactive_policy import ReactivePolicy
from nearcopy_agent.decisions.reporting import Reporter
from nearcopy_agent.decisions.request_counts import RequestCounter
from nearcopy_agent.decisions.room import DriveRoom, Limits, NodeUsage, Part, Quota, capacity_of, quota_of
from nearcopy_agent.decisions.share import Share
from nearcopy_agent.decisions.space import Need, Space


class NodeState:
    """Feed it events, then call ``step``, and again for as long as it ``has_work``. Names are canonical.

    What concerns every copy is a *chore*, of which each step does a little. The node takes no new room
    while it has a chore, or a drive whose copies are still being read.
    """

    def __init__(
        self, held: Mapping[str, Holding], limits: Limits, random: Random, name: str = "", drives: int = 1
    ) -> None:
        self.name = name
        self.directory = Directory()
        self.health = PeerHealth()
        self.request_counts = RequestCounter()
        self.reporter = Reporter()
        self.mode = Mode()
        self.space = Space(Quota(bytes=limits.max_bytes), drives)
        self._limits = limits
        self._held = self.space.held
        self._share = Share()
        self._queue = FillQueue(limits.first_retry, limits.last_retry, random)
        self._contents = Contents(self.space, self._share, self._queue, self.reporter)
        self._eviction = Eviction(self.space, self._share, self._contents)
        self._filling = Filling(self.space, self._share, self._queue, self._contents, self._eviction, limits)
        self._reactive = ReactivePolicy(name, self.directory, self.space, self._share, self._contents)
        self._chores = Chores()
        self._loading: set[int] = set()  # drives
        self.found(held.items())

    # What it knows

    @property
    def version(self) -> Version | None:
        return self._share.version

    @property
    def is_settled(self) -> bool:
        return not (self._chores or self._loading)

    @property
    def has_work(self) -> bool:
        return self._chores.is_behind

    @property
    def has_instructions(self) -> bool:
        return bool(self._contents.instructions)

    @property
    def has_news(self) -> bool:
        return self.reporter.has_news or self.request_counts.urgent

    @property
    def is_amid_inventory(self) -> bool:
        return self.reporter.is_amid_inventory

    @property
    def has_more_to_report(self) -> bool:
        """Whether the next report is full already."""
        return self.reporter.is_amid_inventory or self.reporter.is_behind

    @property
    def failures(self) -> Mapping[str, str]:
        return self._queue.failures

    @property
    def incoming(self) -> set[str]:
        return self._contents.incoming

    def holding(self, name: str) -> Holding | None:
        return self._held.get(name)

    def holds(self, name: str) -> bool:
        return name in self._held

    def is_fetching(self, name: str) -> bool:
        return name in self.space.drafts

    def why_no_room(self, name: str, size: int) -> str:
        return self.space.why_no_room(name, size)

    def lacks_only_a_plan(self, name: str, size: int) -> bool:
        """Whether the object would fit if the node could drop copies."""
        need = Need(name, size)
        return self.version is None and self.space.could_fit(need) and bool(self.space.lack(need))

    def room_taken_by(self, size: int) -> int:
        return max(size, 1) if self.space.quota.counts_bytes else 1

    def is_planned(self, name: str) -> bool:
        return name in self._share

    def info(self, name: str) -> ObjectInfo:
        """A store of release 0.1 may have an entry for each spelling, and goes by the plan's."""
        return self.directory.info(self._contents.spellings(name)[0])

    def spelling(self, name: str) -> str:
        """The name by which the fleet knows the object, so that one object's requests add up."""
        if name in self._share or name in self._held:
            return self._contents.spellings(name)[0]
        slashed = f"/{name}"
        is_listed = canonical(slashed) == name and self.directory.table.holders(key_of(slashed))
        return slashed if is_listed else name

    def usage(self) -> NodeUsage:
        return NodeUsage(
            planned_objects=len(self._share.sizes),
            held_objects=len(self._held),
            reactive_objects=self._held.count[CopyKind.REACTIVE],
            failed_objects=len(self.failures),
            used_bytes=self.space.bytes,
            loose_bytes=self.space.loose_bytes,
            room_bytes=min(self.space.dependable_room, self._limits.max_bytes),
        )

    # The stream

    def connected(self) -> None:
        """A new stream has begun, so the next reports are the parts of the whole inventory."""
        names = chain(self._held, [*self.failures])
        self.reporter.begin_stream(chain.from_iterable(map(self._contents.spellings, names)))

    def report(self) -> Report:
        reporter, policy = self.reporter, self._contents.policy
        serial = reporter.made + 1
        is_inventory = reporter.is_amid_inventory
        present, failed, absent = self._contents.states(reporter.take())
        absent = [] if is_inventory else absent
        if reporter.is_amid_inventory:
            return Report(serial, present=present, failed=failed)
        spare = self.space.spare_bytes if self.space.quota.counts_bytes else self.space.spare_objects
        margins = Margins() if policy is None else policy.take_margins()
        traffic = self.request_counts.take(margins, spare if self.mode.reactive else 0)
        answer = reporter.answered, reporter.rejection
        return Report(serial, *answer, present, failed, absent, traffic, self.health.avoided, self._room())

    def _room(self) -> Room | None:
        if (size := self.usage().room_bytes) == math.inf:
            return None
        held_bytes = self._held.bytes.total()
        objects = min(int(size) * len(self._held) // held_bytes, 1 << 62) if held_bytes else None
        return Room(int(size), objects)

    def set_mode(self, mode: Mode) -> None:
        before, self.mode = self.mode, mode
        self.request_counts.by_object = mode.counting
        self.request_counts.weighs_bytes = mode.weighs_bytes
        if (mode.reactive, mode.weighs_bytes) != (before.reactive, before.weighs_bytes):
            self._chores.begin(self._reactive.start(mode))

    def update_directory(self, update: DirectoryUpdate) -> None:
        before = self.directory.catalog
        changed = []
        if update.catalog is not before:
            changed += [name for name, info in update.catalog.items() if before.get(name) != info]
            changed += before.keys() - update.catalog.keys() if update.snapshot else ()
        self.directory.apply(update)
        if update.topology:
            self._follow_topology()
        for name in dict.fromkeys(map(canonical, changed)):
            if name not in self._held:
                self._contents.discard_unfinished(name)
            elif not self._held[name].agrees_with(self.info(name)):
                self._contents.drop(name)

    def drop_unverified(self) -> None:
        """Purges were missed, so only a copy whose digest is on record is known to be current."""
        for name in [*self.space.drafts, *self.space.loose]:
            self._contents.discard_unfinished(name)
        self._chores.begin(self._drop_unverified())

    def assign(self, assignment: Assignment) -> None:
        if assignment.serial <= self.reporter.answered:
            return
        if assignment.base not in (None, self.version):
            raise ProtocolError("a delta builds on a plan that this agent does not have")
        self._chores.begin(self._assign(assignment))

    # Requests

    def hit(self, name: str, saving: float, count: int = 1, read: int | None = None) -> None:
        """A held copy served a client or a peer ``count`` times: ``read`` bytes in all, or else whole."""
        if (policy := self._contents.policy) is not None:
            policy.hit(name, saving, count, read)

    def missed(self, name: str, size: int, latency: float) -> None:
        """A client paid ``latency`` for an object from elsewhere. ``step`` may then fetch it."""
        if self.is_settled:
            self._filling.missed(name, size, latency)

    def fill_now(self, name: str) -> None:
        """A client is about to fetch the object. A fill that is due starts too, and shares the fetch."""
        if self.is_settled:
            self._filling.start_at_once(name)

    def is_seeding(self, name: str) -> bool:
        """Whether a peer had better wait for this node's fill. That then comes first."""
        return self._filling.is_seeding(name)

    # Room for pieces. These only decide: nothing may be written until ``step`` has been carried out.

    def reserve(self, name: str, size: int, drive: int | None = None, *, displace: bool = True) -> int | None:
        """The drive on which an object's pieces may take ``size`` bytes in all, if there is one.

        ``drive`` is where they are so far. If the answer is another, the caller must delete them first.
        Without ``displace``, loose pieces get only room that is free.
        """
        need = Need(name, size, drive)
        if name in self.space.drafts:
            return self._filling.grow(need)
        if self._loading:
            return None
        return self._eviction.reserve_loose(need, displace=displace and self.is_settled)

    def rival(self, name: str, size: int, drive: int | None) -> str | None:
        """An object being read that should give up a piece, so that this one may have ``size`` bytes."""
        return self._eviction.rival(Need(name, size, drive))

    def shrank(self, name: str, size: int) -> None:
        if size < self.space.loose_size(name):
            self.space.set_loose(name, self.space.loose[name]._replace(size=size))

    def set_in_use(self, name: str, in_use: bool) -> None:
        """Someone has begun to read an object's pieces, or the last reader has left."""
        self._eviction.set_in_use(name, in_use)

    def could_ever_hold(self, size: int) -> bool:
        return size <= min(self.space.quota.bytes, self.space.room)

    # Fetches

    def downloaded(self, name: str) -> None:
        """The source's part is over, so the next fill may start while this one is written."""
        self._filling.downloaded(name)

    def fetched(self, name: str, holding: Holding) -> None:
        self._filling.fetched(name, holding, is_current=holding.agrees_with(self.info(name)))

    def failed(self, name: str, reason: str, now: float, left: Part | None = None) -> None:
        """The next attempt starts from the pieces that are ``left``."""
        self._filling.ended(name, reason, now, left)

    def postponed(self, name: str, now: float, left: Part | None = None) -> None:
        """A fetch was cancelled, or its seeder is still at work. Neither is a failure."""
        self._filling.ended(name, None, now, left)

    # Drives

    def restore_quota(self, quota: Quota) -> None:
        """The one that was in force in the last run."""
        self.space.quota = Quota(quota.objects, min(quota.bytes, self._limits.max_bytes))

    def loading(self, drive: int) -> None:
        self._loading.add(drive)

    def found(self, copies: Iterable[tuple[str, Holding]], *, missed_purges: bool = False) -> None:
        """Some of a drive's copies, the newest first."""
        for name, holding in copies:
            info = self.directory.info(f"/{name}" if holding.has_slash else name)
            is_current = holding.agrees_with(info) and bool(info.sha256 or not missed_purges)
            if not is_current or name in self._held or name in self.space.drafts:
                self._contents.instructions.append(Drop(name, holding.drive))
            else:
                self._contents.adopt(name, holding)

    def found_pieces(self, name: str, part: Part) -> None:
        """At a start, before any copy is found."""
        self._contents.leave_loose(name, part)

    def loaded(self, drive: int) -> None:
        self._loading.discard(drive)

    def measured(self, drive: int, room: DriveRoom) -> None:
        self.space.drives[drive] = room
        self._contents.fit_policy()

    def lost(self, drive: int) -> None:
        """The drive has hung or failed for long. Its files stay, since it may come back."""
        self.loaded(drive)
        for name in [name for name, part in self.space.loose.items() if part.drive == drive]:
            self._contents.trim(name, 0)
        if self._held.has_any_on(drive):
            self._chores.begin(self._forget_drive(drive))

    def damaged(self, name: str, left: int = 0) -> None:
        """A held copy's file is gone or wrong. Its sound pieces, of ``left`` bytes, are kept."""
        if left:
            drive = self._contents.remove(name).drive
            self._contents.leave_loose(name, Part(left, drive, self._eviction.now))
        else:
            self._contents.drop(name)

    # Work

    def step(self, now: float) -> list[Instruction]:
        self._eviction.now = now
        self._queue.wake(now)
        self._chores.step(self._keep_house(now))
        return self.take_instructions()

    def take_instructions(self) -> list[Instruction]:
        """Those that the last events have given, without the work of a step."""
        return self._contents.take_instructions()

    def _keep_house(self, now: float) -> Iterator[None]:
        if not self.is_settled:
            return
        yield from self._eviction.shrink(self._limits.max_bytes)
        if self.version is not None:
            if not self.mode.reactive:
                self._eviction.expire_loose()
            yield from self._filling.start_due(now)
            yield from self._filling.drop_idle()

    def _follow_topology(self) -> None:
        topology, contents = self.directory.topology, self._contents
        assert topology is not None
        if self.version is None and (capacity := capacity_of(topology, self.name)):
            self.space.quota = quota_of(*capacity, self._limits.max_bytes)
        if contents.exclusions.follow(topology, self.name):
            self._chores.begin(self._reactive.discard_excluded())
        if contents.policy is None and self.mode.reactive:
            self._chores.begin(self._reactive.start(self.mode))
        self._reactive.configure()

    # Chores

    def _assign(self, assignment: Assignment) -> Iterator[None]:
        assigning, most = Assigning(self.space, self._share, self._contents), self._limits.max_bytes
        size = 0 if most == math.inf else (yield from assigning.size_after(assignment))
        if size > most:
            rejection = f"the share takes {size:,} bytes, but --max-bytes is {most:,}"
            self.reporter.answer(assignment.serial, rejection)
            return
        self._share.version = assignment.version
        self.space.quota = quota_of(assignment.capacity, assignment.counts_bytes, most)
        self._reactive.configure()
        yield from assigning.take(assignment)
        self.reporter.answer(assignment.serial)

    def _drop_unverified(self) -> Iterator[None]:
        for name in self._held:
            if not self.info(name).sha256:
                self._contents.drop(name)
            yield

    def _forget_drive(self, drive: int) -> Iterator[None]:
        for name in self._held:
            if self._held[name].drive == drive:
                self._contents.remove(name)
            yield
