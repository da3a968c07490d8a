"""Which fetches start, planned or reactive, and what follows from their ends."""

from collections.abc import Iterator

from nearcopy.fleet.protocol.sync_messages import Wanted
from nearcopy_agent.decisions.contents import Contents
from nearcopy_agent.decisions.eviction import Eviction
from nearcopy_agent.decisions.fill_queue import FillQueue
from nearcopy_agent.decisions.holdings import CopyKind, Holding
from nearcopy_agent.decisions.room import Limits, Part
from nearcopy_agent.decisions.share import Share
from nearcopy_agent.decisions.space import Need, Space

_BUSY_SECONDS = 0.2
_MAX_INCOMING = 256  # reactive copies being fetched, each as fast as its source allows


class Filling:
    """The policy chooses the reactive copies, but only the space says what fits."""

    def __init__(
        self,
        space: Space,
        share: Share,
        queue: FillQueue,
        contents: Contents,
        eviction: Eviction,
        limits: Limits,
    ) -> None:
        self._space = space
        self._held = space.held
        self._share = share
        self._queue = queue
        self._contents = contents
        self._eviction = eviction
        self._limits = limits
        self._downloaded: set[str] = set()  # drafts that only wait for their drives

    # Starts

    def start_due(self, now: float) -> Iterator[None]:
        """It yields after each object."""
        contents = self._contents
        waiting = sum([name not in contents.incoming for name in self._downloaded])
        most = self._limits.concurrency + min(waiting, self._limits.concurrency)
        while len(self._space.drafts) - len(contents.incoming) < most and (name := self._queue.first()):
            wanted = self._share.wanted(name)
            if not self._start(name, wanted):
                for rival in sorted(contents.incoming):
                    contents.cancel(rival)
                if contents.cancelled:  # Room is about to be freed.
                    return
                self._queue.take(name)
                contents.fail(name, self._space.why_no_room(name, wanted.size), now)
            yield

    def start_at_once(self, name: str) -> None:
        if name in self._queue:
            self._start(name, Wanted(self._share.sizes[name]))

    def is_seeding(self, name: str) -> bool:
        if name not in self._share:
            return False
        self._queue.hurry(name)
        is_under_way = name in self._space.drafts and name not in self._contents.cancelled
        # A node that itself waits for a seeder is no seeder, so waits form no cycle.
        is_troubled = name in self._queue.failures or bool(self._share.wanted(name).seeder)
        return (is_under_way or name in self._queue.due) and not is_troubled

    def missed(self, name: str, size: int, latency: float) -> None:
        contents, space, policy = self._contents, self._space, self._contents.policy
        if policy is None:
            return
        if name in policy:
            policy.hit(name, latency)
            return
        is_here = name in self._held or name in space.drafts
        if is_here or name in contents.exclusions or len(contents.incoming) >= _MAX_INCOMING:
            return
        need = Need(name, size)
        if self._share.version is None and (space.lack(self._need(name, size)) or not policy.has_room(size)):
            return
        # The policy knows nothing of single drives, nor of bytes where capacities count objects.
        if size > space.quota.bytes or not space.could_fit_a_drive(need):
            return
        evicted = policy.miss(name, size, latency)
        if evicted is None:
            return
        for victim in evicted:
            if victim in self._held:
                contents.drop(victim)
            else:
                contents.cancel(victim)
        # The room of a cancelled draft is not free yet, and no other copy should go in its place.
        must_wait = contents.cancelled and space.lack(need)
        if must_wait or not self._start(name, Wanted(size)):
            policy.discard(name)

    def grow(self, need: Need) -> int | None:
        if need.name in self._downloaded:  # Its room is taken, and this is for another version.
            return None
        part = self._space.drafts[need.name]
        is_in_place = need.drive in (None, part.drive) and self._space.is_writable(part.drive)
        if need.size <= part.size and is_in_place:
            return part.drive
        if need.name in self._contents.cancelled:
            return None
        need = need._replace(size=max(need.size, part.size))
        if self._share.version is None and self._space.lack(need):
            return None
        return self._promise(need)

    def _promise(self, need: Need) -> int | None:
        drive = self._eviction.promise(need)
        if drive is None:
            self._space.refused(need)
        return drive

    def _need(self, name: str, size: int) -> Need:
        part = self._space.part(name)
        return Need(name, size, part and part.drive)

    def _start(self, name: str, wanted: Wanted) -> bool:
        if self._promise(self._need(name, wanted.size)) is None:
            return False
        self._contents.fetch(name, wanted)
        return True

    # Ends

    def downloaded(self, name: str) -> None:
        self._downloaded.add(name)

    def fetched(self, name: str, holding: Holding, *, is_current: bool) -> None:
        contents = self._contents
        is_wanted = name in self._share or (name in contents.incoming and name not in contents.cancelled)
        self._downloaded.discard(name)
        contents.end_fetch(name, arrived=True)
        contents.add(name, holding)
        if not (is_wanted and is_current):
            contents.drop(name)
        elif name in self._share and contents.policy is not None:
            contents.policy.plan(name, holding.size)

    def ended(self, name: str, reason: str | None, now: float, left: Part | None) -> None:
        """Without a copy. With no ``reason`` it was no failure."""
        contents = self._contents
        was_cancelled = name in contents.cancelled
        self._downloaded.discard(name)
        contents.end_fetch(name, arrived=False)
        if left:
            contents.leave_loose(name, left._replace(last_read=now))
        if was_cancelled or name not in self._share:
            contents.enqueue(name)
        elif reason is None:
            self._queue.rest(name, now + _BUSY_SECONDS)
        else:
            contents.fail(name, reason, now)

    def drop_idle(self) -> Iterator[None]:
        """Old copies serve until the new ones are in, unless their room was needed first."""
        if not self._held.count[CopyKind.IDLE]:
            return
        if self._queue.has_only_failures and self._space.drafts.keys() <= self._contents.incoming:
            while name := self._held.last(CopyKind.IDLE):
                self._contents.drop(name)
                yield
