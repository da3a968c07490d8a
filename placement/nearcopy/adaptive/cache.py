"""What one node keeps: its planned copies, and in the space they leave, reactive ones.

An object's score is the latency that a copy here has saved, or would have, per unit of space,
with older savings fading. A miss is admitted if it outscores the reactive copies it would displace.
So the fleet's only copy of an object outlasts one that a neighbour duplicates.
"""

import math
from collections import ChainMap
from collections.abc import Collection, Container, Iterator, Mapping, MutableMapping
from itertools import chain, islice
from typing import NamedTuple

from nearcopy.adaptive.ranking import Ranking
from nearcopy.adaptive.scores import TICKS, Fading, Score
from nearcopy.adaptive.split_dict import split_if_large
from nearcopy.model import Exclude, Topology

HISTORY = 3  # scores of absent objects in each of two generations, per copy held
MARGIN = 0.2  # the part of the capacity that is watched at the weak end of each share
SMALL_BYTES = 4 << 20  # A range of an object up to this size fetches all of it, and so may leave a copy.
_SAMPLES = 32  # copies by which the weak end of a share is found
_TICKS_PER_SAMPLING = 16
_MOST_WALKED, _MARKED_ONE_IN = 40_000, 128  # A larger share is sampled among its marked copies.
_UNSCORED = Score()  # stands in for the score of a copy found at a start, until it saves something


class Margins(NamedTuple):
    """The latency that the weakest copies of each share have saved, per unit of space. Margins add up."""

    planned: float = 0.0
    reactive: float = 0.0


def exclusions(topology: Topology, node: str) -> list[Exclude]:
    """The rules that keep objects off ``node``."""
    groups = {topology.names[vertex] for vertex in topology.ancestry(node)} if topology.has_node(node) else ()
    return [rule for rule in topology.rules if isinstance(rule, Exclude) and rule.group in groups]


class _Share:
    def __init__(self) -> None:
        self.sizes: MutableMapping[str, int] = {}
        self.used = 0
        self.arrivals = 0
        self.marked: list[str] = []  # a few of the arrivals, of which some may have left
        self.margin = 0.0
        self.weak_value, self.weak_space = math.inf, 0.0  # of the watched copies: the best, and their total

    def note_arrival(self, name: str) -> None:
        self.arrivals += 1
        if not self.arrivals % _MARKED_ONE_IN:
            self.marked.append(name)
            self.sizes = split_if_large(self.sizes)


class NodeCache:
    """Sizes are given in bytes. With ``weighs_bytes``, a saving counts once for each byte read.

    Planned and reactive copies together never exceed the capacity, unless the plan alone does.
    """

    def __init__(self, topology: Topology, node: str, weighs_bytes: bool = False) -> None:
        self._node, self.weighs_bytes = node, weighs_bytes
        self._planned, self._reactive = _Share(), _Share()
        self._by_bytes = topology.unit == "bytes"
        self.configure(topology)
        self._fading = Fading()
        self._scores: dict[str, Score] = {}  # of the copies that have one
        self._recent: dict[str, Score] = {}  # of absent objects, as is the next
        self._older: dict[str, Score] = {}
        self._ranking = Ranking(self._fading, self._scores)  # of the reactive copies that have a score
        # The other reactive copies' sizes, the weakest last. They may be a million, so only this has them.
        self._unranked: MutableMapping[str, int] = {}
        self._ticks, self._requests, self._tick_length = 0, 0, 1  # the requests are since the last tick

    def configure(self, topology: Topology) -> None:
        self.capacity = topology.capacity(self._node)
        self._bars = exclusions(topology, self._node)
        if self._by_bytes != (topology.unit == "bytes"):
            self._by_bytes = not self._by_bytes
            for share in (self._planned, self._reactive):
                share.used = sum(self._space(size) for _, size in self._copies_of(share))

    def __contains__(self, name: str) -> bool:
        return name in self._scores or name in self._planned.sizes or name in self._unranked

    def __iter__(self) -> Iterator[str]:
        return chain(self._planned.sizes, self._reactive.sizes, self._unranked)

    @property
    def reactive(self) -> Collection[str]:
        return [*self._reactive.sizes, *self._unranked] if self._unranked else self._reactive.sizes.keys()

    @property
    def used(self) -> int:
        """In the unit of the capacity."""
        return self._planned.used + self._reactive.used

    def has_room(self, size: int) -> bool:
        """Whether a copy would fit with nothing evicted."""
        return self.used + self._space(size) <= self.capacity

    def hit(self, name: str, saving: float, count: int = 1, read: int | None = None) -> None:
        """The copy here served ``count`` requests, this node's or a peer's. ``saving`` is that of each.

        ``read`` is the bytes of all of them, if they were not for the whole object.
        """
        score = self._scores.get(name)
        if score is None and name not in self:
            return
        self._requests += count
        if self._requests >= self._tick_length:
            self._tick()
        if not saving:
            return
        if score is None:
            score = self._first_score(name)
        share = self._planned if name in self._planned.sizes else self._reactive
        size = share.sizes[name]
        if self.weighs_bytes:
            saving *= size if read is None else read / count
        worth = saving / (size or 1) if self._by_bytes else saving
        if self._fading.credit(score, worth) <= share.weak_value:
            share.margin += saving / max(share.weak_space, self._space(size))
        if count > 1:
            self._fading.credit(score, worth * (count - 1), count - 1)

    def miss(self, name: str, size: int, latency: float) -> list[str] | None:
        """A request paid ``latency`` for a copy from elsewhere. If it is kept, returns those to delete."""
        if name in self:  # Planned but not yet filled, or admitted while this request was under way.
            self.hit(name, latency)
            return []
        if self._bars and self._barred(name):
            return None
        self._requests += 1
        if self._requests >= self._tick_length:
            self._tick()
        space, score = (size or 1) if self._by_bytes else 1, self._recall(name)
        self._fading.credit(score, (latency * size if self.weighs_bytes else latency) / space)
        victims = self._victims(space, self._fading.value(score))
        if victims is None:
            self._remember(name, score)
            return None
        self._scores[name], self._reactive.sizes[name] = score, size
        self._reactive.used += space
        self._reactive.note_arrival(name)
        self._ranking.add(name)
        for victim in victims:
            self._evict(victim)
        return victims

    def _victims(self, space: int, value: float) -> list[str] | None:
        """The weakest copies, taken out of the ranking, if those under ``value`` leave enough room."""
        room = self.capacity - self._planned.used
        victims: list[str] = []
        if space > room:
            return None
        lacking = self._reactive.used + space - room
        while lacking > 0:
            if (victim := self._take_weakest(value)) is None:
                for spared in victims:
                    self._rank(spared)
                return None
            victims.append(victim)
            lacking -= (self._reactive.sizes[victim] or 1) if self._by_bytes else 1
        return victims

    def assign(self, planned: Mapping[str, int], topology: Topology | None = None) -> list[str]:
        """Take on a plan, given as the size of each copy, and return the copies to delete.

        A copy that leaves the plan stays on as a reactive one, if its score earns it the space.
        Pass the ``topology`` if it has changed.
        """
        if topology is not None:
            self.configure(topology)
        for name in sorted(self._planned.sizes.keys() - planned.keys()):
            self.unplan(name)
        for name, size in planned.items():
            self.plan(name, size)
        barred = list(filter(self._barred, self.reactive)) if self._bars else []
        for name in barred:
            self.discard(name)
        return [*barred, *self.shed()]

    def plan(self, name: str, size: int) -> None:
        """A part of ``assign``, as are the next two, for a caller that cannot do all at once."""
        if self._planned.sizes.get(name) != size:
            self._add(self._planned, name, size, self._remove(name))

    def unplan(self, name: str) -> None:
        if name in self._planned.sizes:
            self._add(self._reactive, name, self._planned.sizes[name], self._remove(name))

    def shed(self) -> Iterator[str]:
        """Evict the weakest reactive copies until the rest fit."""
        while self.used > self.capacity and (victim := self._take_weakest(math.inf)) is not None:
            self._evict(victim)
            yield victim
        self._find_weak_ends()

    def could_plan(self, size: int) -> bool:
        return self._planned.used + self._space(size) <= self.capacity

    def weakest(self, among: Container[str]) -> str | None:
        """Of the reactive copies."""
        taken = []
        while (name := self._take_weakest(math.inf)) is not None:
            taken.append(name)
            if name in among:
                break
        for each in taken:
            self._rank(each)
        return name

    def restore(self, name: str, size: int) -> None:
        """A copy was found on a drive. It is reactive, and weaker than those that were found before it."""
        if name not in self:
            self._unranked = split_if_large(self._unranked)
            self._add(self._reactive, name, size, _UNSCORED)

    def discard(self, name: str) -> None:
        """The copy is gone: evicted, purged, or never written."""
        if name in self:
            self._remember(name, self._remove(name))

    def take_margins(self) -> Margins:
        """The margins since the last call."""
        margins = Margins(self._planned.margin, self._reactive.margin)
        self._planned.margin = self._reactive.margin = 0.0
        return margins

    def _tick(self) -> None:
        copies = max(self._count(), 1)
        self._fading.advance(min(self._requests / copies, TICKS))
        self._ticks, self._requests, self._tick_length = self._ticks + 1, 0, copies // TICKS
        if self._fading.near_overflow:
            self._fading.rescale([*self._scores.values(), *self._recent.values(), *self._older.values()])
            self._ranking.rebuild()
        if self._ticks % _TICKS_PER_SAMPLING == 0:
            self._find_weak_ends()

    def _find_weak_ends(self) -> None:
        value_of, scores = self._fading.value, self._scores
        for share in (self._planned, self._reactive):
            sample, every = self._sample(share)
            values = [(value_of(scores.get(name, _UNSCORED)), size) for name, size in sample]
            share.weak_value, share.weak_space = math.inf, 0.0
            for value, size in sorted(values):
                if share.weak_space >= MARGIN * self.used and value > share.weak_value:
                    break
                share.weak_value, share.weak_space = value, share.weak_space + every * self._space(size)

    def _sample(self, share: _Share) -> tuple[Iterator[tuple[str, int]], float]:
        """Some copies with their sizes, and for how many each stands."""
        unranked = self._unranked if share is self._reactive else {}
        sizes = ChainMap(share.sizes, unranked)
        marked = {name: sizes[name] for name in share.marked if name in share.sizes or name in unranked}
        share.marked = [*marked]
        count = len(share.sizes) + len(unranked)
        is_large = count > _MOST_WALKED and bool(marked)
        copies, length = (marked.items(), len(marked)) if is_large else (self._copies_of(share), count)
        every = length // _SAMPLES + 1
        sample = islice(copies, self._ticks // _TICKS_PER_SAMPLING % every, None, every)
        return sample, every * count / max(length, 1)

    def _count(self) -> int:
        return len(self._planned.sizes) + len(self._reactive.sizes) + len(self._unranked)

    def _copies_of(self, share: _Share) -> Iterator[tuple[str, int]]:
        return chain(share.sizes.items(), self._unranked.items() if share is self._reactive else ())

    def _space(self, size: int) -> int:
        return (size or 1) if self._by_bytes else 1

    def _barred(self, name: str) -> bool:
        return any(rule.covers(name) for rule in self._bars)

    def _add(self, share: _Share, name: str, size: int, score: Score) -> None:
        share.used += self._space(size)
        share.note_arrival(name)
        if score is _UNSCORED:
            sizes = self._unranked if share is self._reactive else share.sizes
            sizes[name] = size
            return
        share.sizes[name] = size
        self._scores[name] = score
        if share is self._reactive:
            self._ranking.add(name)

    def _rank(self, name: str) -> None:
        """Put back a copy that was taken as the weakest."""
        if name not in self._scores:
            self._unranked[name] = self._reactive.sizes.pop(name)
        else:
            self._ranking.add(name)

    def _take_weakest(self, below: float) -> str | None:
        if self._unranked and below > 0:
            name, size = self._unranked.popitem()
            self._reactive.sizes[name] = size
            return name
        return self._ranking.take_weakest(below)

    def _first_score(self, name: str) -> Score:
        score = self._scores[name] = Score()
        if name in self._unranked:
            self._reactive.sizes[name] = self._take_unranked(name)
            self._ranking.add(name)
        return score

    def _take_unranked(self, name: str) -> int:
        size = self._unranked.pop(name)
        if not self._unranked:
            self._unranked = {}  # A dict keeps its memory when it is emptied.
        return size

    def _remove(self, name: str) -> Score:
        """Take an object from wherever it is, and return its score."""
        if name in self._unranked:
            self._reactive.used -= self._space(self._take_unranked(name))
            return _UNSCORED
        if name not in self:
            return self._recall(name)
        share = self._planned if name in self._planned.sizes else self._reactive
        share.used -= self._space(share.sizes.pop(name))
        if share is self._reactive:
            self._ranking.remove(name)
        return self._scores.pop(name, _UNSCORED)

    def _evict(self, name: str) -> None:
        """For a reactive copy that has left the ranking."""
        self._reactive.used -= self._space(self._reactive.sizes.pop(name))
        self._remember(name, self._scores.pop(name, _UNSCORED))

    def _remember(self, name: str, score: Score) -> None:
        if score is _UNSCORED:
            return
        if len(self._recent) > HISTORY * self._count():
            self._recent, self._older = {}, self._recent
        self._recent[name] = score

    def _recall(self, name: str) -> Score:
        return self._recent.pop(name, None) or self._older.pop(name, None) or Score()
