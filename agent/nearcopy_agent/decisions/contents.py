"""The small steps of which the node's decisions are made. Each concerns one object, and keeps all in step."""

from collections.abc import Iterable

from nearcopy.adaptive.cache import NodeCache
from nearcopy.fleet.protocol.sync_messages import Wanted, canonical
from nearcopy_agent.decisions.exclusions import Exclusions
from nearcopy_agent.decisions.fill_queue import FillQueue
from nearcopy_agent.decisions.holdings import CopyKind, Holding
from nearcopy_agent.decisions.instructions import Cancel, Drop, Fetch, Instruction, Trim
from nearcopy_agent.decisions.reporting import Reporter
from nearcopy_agent.decisions.room import Part, Quota
from nearcopy_agent.decisions.share import Share
from nearcopy_agent.decisions.space import Space


class Contents:
    """Each planned object is in exactly one place: held, being fetched, queued, or resting until a retry."""

    def __init__(self, space: Space, share: Share, queue: FillQueue, reporter: Reporter) -> None:
        self.policy: NodeCache | None = None  # None while the node keeps nothing beyond its plan
        self.exclusions = Exclusions()
        self.instructions: list[Instruction] = []
        self.incoming: set[str] = set()  # the drafts that no plan asked for
        self.cancelled: set[str] = set()  # the drafts whose fetches have yet to answer a Cancel
        self._space = space
        self._held = space.held
        self._share = share
        self._queue = queue
        self._reporter = reporter

    def take_instructions(self) -> list[Instruction]:
        instructions, self.instructions = self.instructions, []
        return instructions

    def fit_policy(self) -> None:
        """The policy should admit no more than the drives can hold."""
        quota = self._space.quota
        if self.policy is not None and quota.counts_bytes and quota != Quota():
            self.policy.capacity = int(min(quota.bytes, self._space.room))

    # What the coordinator is told

    def spellings(self, name: str) -> tuple[str, ...]:
        """The names by which the coordinator knows the object on this node."""
        if name in self._share:
            return self._share.spellings(name)
        return (f"/{name}",) if self._held.has_slash(name) else (name,)

    def report(self, name: str) -> None:
        self._reporter.changed(self.spellings(name))

    def states(self, spellings: Iterable[str]) -> tuple[dict[str, str], dict[str, str], list[str]]:
        """Those that are present, with their generations; those that failed, with why; and the rest."""
        present, failed, absent = {}, {}, []
        for spelling in spellings:
            name = canonical(spelling)
            is_known_so = spelling in self.spellings(name)
            if is_known_so and name in self._held:
                present[spelling] = self._held.generation(name)
            elif is_known_so and name in self._queue.failures:
                failed[spelling] = self._queue.failures[name]
            else:
                absent.append(spelling)
        return present, failed, absent

    def respelled(self, name: str, before: tuple[str, ...]) -> None:
        """The plan has named the object, perhaps by another spelling than the coordinator has heard of."""
        after = self.spellings(name)
        if after != before and (name in self._held or name in self._queue.failures):
            self._reporter.changed((*before, *after))
            if name in self._held:
                self._held.set_slash(name, name not in after)

    # Copies

    def add(self, name: str, holding: Holding) -> None:
        if name in self._share:
            holding = holding._replace(has_slash=name not in self._share.spellings(name))
        self._space.add(name, holding, self._kind(name))
        self.forget_trouble(name)
        self.report(name)

    def adopt(self, name: str, holding: Holding) -> None:
        """The copy was found on a drive."""
        if name in self._space.loose:
            self.trim(name, 0)
        self.add(name, holding)
        if self.policy is not None:
            self.offer_to_policy(name)
            self.review(name)

    def remove(self, name: str) -> Holding:
        """The file is not touched."""
        self.report(name)
        holding = self._space.remove(name)
        self._leave_policy(name)
        self.enqueue(name)
        return holding

    def drop(self, name: str) -> None:
        self.instructions.append(Drop(name, self.remove(name).drive))

    def review(self, name: str) -> None:
        """The plan or the policy has changed its mind about the object."""
        if name in self._held:
            self._held.set_kind(name, self._kind(name))

    def offer_to_policy(self, name: str) -> None:
        """For a copy that the policy did not choose."""
        if self.policy is None:
            return
        self.policy.restore(name, self._held.size(name))
        if name in self._share:
            self.policy.plan(name, self._held.size(name))
        elif name in self.exclusions:
            self.policy.discard(name)

    def disown(self, name: str) -> None:
        """The policy may not have the object."""
        if name in self.incoming:
            self.cancel(name)
        self._leave_policy(name)
        self.review(name)

    def _kind(self, name: str) -> CopyKind:
        if name in self._share:
            return CopyKind.PLANNED
        if name in self._share.keep:
            return CopyKind.KEPT
        return CopyKind.REACTIVE if self.policy is not None and name in self.policy else CopyKind.IDLE

    def _leave_policy(self, name: str) -> None:
        if self.policy is not None and name not in self._share:
            self.policy.discard(name)

    # Fetches

    def enqueue(self, name: str) -> None:
        if name in self._share and name not in self._held and name not in self._space.drafts:
            self._queue.add(name)

    def fetch(self, name: str, wanted: Wanted) -> None:
        """Its room has been promised."""
        self._queue.take(name)
        if name not in self._share:
            self.incoming.add(name)
        self.instructions.append(Fetch(name, wanted))

    def cancel(self, name: str) -> None:
        if name not in self.cancelled:
            self.cancelled.add(name)
            self._leave_policy(name)
            self.instructions.append(Cancel(name))

    def end_fetch(self, name: str, *, arrived: bool) -> None:
        if not arrived or name in self.cancelled:
            self._leave_policy(name)
        self.incoming.discard(name)
        self.cancelled.discard(name)
        self._space.release(name)

    def discard_unfinished(self, name: str) -> None:
        """What has been fetched of the object is out of date, and so is any failure."""
        if name in self._space.drafts:
            self.cancel(name)
            return
        if name in self._space.loose:
            self.trim(name, 0)
        self.forget_trouble(name)
        self.enqueue(name)

    def fail(self, name: str, reason: str, now: float) -> None:
        if self._queue.fail(name, reason, now):
            self.report(name)

    def forget_trouble(self, name: str) -> None:
        if self._queue.forget(name):
            self.report(name)

    # Loose pieces

    def trim(self, name: str, size: int) -> None:
        if name in self._space.loose:
            self._space.set_loose(name, self._space.loose[name]._replace(size=size))
        self.instructions.append(Trim(name, size))

    def leave_loose(self, name: str, part: Part) -> None:
        """A fetch, a damaged copy or the last run has left pieces."""
        self._space.set_loose(name, part)
        if part.size and name in self.exclusions:
            self.trim(name, 0)
