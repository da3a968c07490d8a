"""Copies as integers. An *entry* is an object's *key* plus the number of the member that holds it.

A key is 47 bits of the name's hash, followed by 16 zero bits. Sorted, an object's entries are neighbours.
Two names may share a key, so an entry is a hint: whoever is asked for the bytes goes by the name.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from nearcopy.arrays import Flags, Ints, run_starts

MEMBER_BITS = 16
MEMBER_MASK = (1 << MEMBER_BITS) - 1
MAX_MEMBERS = 1 << MEMBER_BITS
NO_ENTRIES: Ints = np.empty(0, np.int64)

Digests = NDArray[np.uint32]

_KEY_MASK = (1 << 63) - 1 - MEMBER_MASK
_ENTRIES_PER_BUCKET, MAX_BUCKETS = 16, 1 << 17
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_RUN_BOUNDS = np.array([0, MAX_MEMBERS], np.uint64)
_BLOCK = 1 << 18  # entries worked on at once, which bounds the temporary arrays


def key_of(name: str) -> int:
    return xxh3_64_intdigest(name.encode("utf-8", "surrogatepass")) & _KEY_MASK


def keys_of(names: Collection[str]) -> Ints:
    digests = b"".join(map(xxh3_64_digest, map(str.encode, names)))  # which is quicker than making integers
    return np.frombuffer(digests, ">i8").astype(np.int64) & _KEY_MASK


def distinct(entries: Ints) -> Ints:
    """Sorted, without repeats."""
    entries = np.sort(entries)
    return entries[run_starts(entries)]


def find(ascending: Ints, wanted: Ints) -> tuple[Ints, Flags]:
    """Where each of ``wanted`` is or would be in ``ascending``, and whether it is there."""
    places = ascending.searchsorted(wanted)
    if not len(ascending):
        return places, np.zeros(len(wanted), np.bool_)
    return places, ascending.take(places, mode="clip") == wanted


class EntryChanges(NamedTuple):
    """No entry is in both. Adding one that is there, or removing one that is not, does nothing."""

    added: Ints = NO_ENTRIES
    removed: Ints = NO_ENTRIES

    @property
    def size(self) -> int:
        return len(self.added) + len(self.removed)


def combined(steps: Sequence[EntryChanges]) -> EntryChanges:
    """The sorted changes that have the effect of all ``steps`` in order."""
    parts = [NO_ENTRIES, *(part for step in steps for part in step)]
    adds = np.repeat([False, *[True, False] * len(steps)], [*map(len, parts)])[::-1]
    entries, last = np.unique(np.concatenate(parts)[::-1], return_index=True)
    return EntryChanges(entries[adds[last]], entries[~adds[last]])


def buckets_of(entries: Ints, count: int) -> Ints:
    """``count`` is a power of two. These are the key's low bits, since a home's keys share the high ones."""
    return (entries >> MEMBER_BITS) & (count - 1)


def digests_of(entries: Ints, count: int | None = None) -> Digests:
    """A checksum for each bucket, by which two sides find where their entries differ."""
    count = count or min(1 << (len(entries) // _ENTRIES_PER_BUCKET).bit_length(), MAX_BUCKETS)
    sums = np.zeros(count, np.uint32)
    for start in range(0, len(entries), _BLOCK):
        block = entries[start : start + _BLOCK]
        mixed = block.view(np.uint64) * _MIXER
        mixed = (mixed ^ (mixed >> np.uint64(29))) * _MIXER
        np.add.at(sums, buckets_of(block, count), (mixed >> np.uint64(32)).astype(np.uint32))
    return sums


class EntryTable:
    """A set of entries in 9 bytes each: a large sorted array with deletion marks, and a small recent one.

    No entry is in both arrays. They are merged once the changes are a sixteenth of the whole.
    """

    def __init__(self, entries: Ints = NO_ENTRIES) -> None:
        """``entries`` are sorted and distinct."""
        self._reset(entries)

    def _reset(self, entries: Ints) -> None:
        self._main, self._kept, self._recent = entries, np.ones(len(entries), np.bool_), NO_ENTRIES
        self._changes = 0
        # Python reads single items from these several times faster than from the arrays.
        self._main_view, self._kept_view, self._recent_view = entries.data, self._kept.data, NO_ENTRIES.data

    def apply(self, changes: EntryChanges) -> None:
        recent = self._recent
        if len(removed := np.sort(changes.removed)):
            places, found = find(self._main, removed)
            self._kept[places[found]] = False
            places, found = find(recent, removed)
            recent = np.delete(recent, places[found])
        if len(changes.added):
            places, found = find(self._main, added := distinct(changes.added))
            self._kept[places[found]] = True
            places, found = find(recent, added := added[~found])
            recent = np.insert(recent, places[~found], added[~found])
        self._recent, self._recent_view = recent, recent.data
        self._changes += changes.size
        if self._changes > 1024 + len(self._main) // 16:
            self.entries()

    def entries(self) -> Ints:
        """All of them, sorted. The array is never changed afterwards."""
        if self._changes:
            main, recent = self._main if self._kept.all() else self._main[self._kept], self._recent
            self._reset(NO_ENTRIES)  # Frees the old array before the next is made.
            main = np.concatenate([main, recent])
            main.sort(kind="stable")  # which merges two sorted runs in one pass
            self._reset(main)
        return self._main

    def keep_buckets(self, kept: Flags) -> None:
        """Remove the entries of every bucket that is not marked."""
        entries = self.entries()
        for start in range(0, len(entries), _BLOCK):
            block = slice(start, start + _BLOCK)
            self._kept[block] = kept[buckets_of(entries[block], len(kept))]
        self._changes += len(entries) - int(np.count_nonzero(self._kept))

    def renumber(self, numbers: Ints) -> None:
        """Give each member its new number. The entries of those with -1 are removed."""
        entries = self.entries()
        members = numbers[entries & MEMBER_MASK]
        self._reset(np.sort(((entries & _KEY_MASK) | members)[members >= 0], kind="stable"))

    def holders(self, key: int) -> list[int]:
        """The members that hold one object."""
        main, recent, last = self._main_view, self._recent_view, key | MEMBER_MASK
        start = bisect_left(main, key)
        stop = bisect_right(main, last, start, min(start + MAX_MEMBERS, len(main)))
        found = [*compress(main[start:stop], self._kept_view[start:stop])]
        if (start := bisect_left(recent, key)) < len(recent) and recent[start] <= last:
            found += recent[start : bisect_right(recent, last, start)]
        return [entry - key for entry in found]

    def counts_of(self, keys: Ints) -> Ints:
        """The entries that each of these objects has, with those that are marked as deleted."""
        order, bounds = _bounds(keys)
        places = sum(part.view(np.uint64).searchsorted(bounds) for part in (self._main, self._recent))
        counts = np.empty_like(order)
        counts[order] = np.diff(places)[::2]
        return counts

    def holders_of_all(self, keys: Ints) -> tuple[Ints, Ints]:
        """One row per copy of these objects, in no order: the index of its key, and its member."""
        order, bounds = _bounds(keys)
        asked, places = _runs(self._main, bounds)
        entries = self._main[places]
        if self._changes:
            (more, others), kept = _runs(self._recent, bounds), self._kept[places]
            asked = np.concatenate([asked[kept], more])
            entries = np.concatenate([entries[kept], self._recent[others]])
        return order[asked], entries & MEMBER_MASK


def _bounds(keys: Ints) -> tuple[Ints, NDArray[np.uint64]]:
    """The order of the keys, and in that order each key and the first entry past it."""
    order = keys.argsort()  # Searching in order reuses the processor's cache.
    return order, (keys[order].view(np.uint64)[:, None] + _RUN_BOUNDS).ravel()  # The last needs the sign bit.


def _runs(ascending: Ints, bounds: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    """For every entry between a pair of ``bounds``: the index of that pair, and the entry's place."""
    places = ascending.view(np.uint64).searchsorted(bounds)
    starts, lengths = places[::2], places[1::2] - places[::2]
    asked = np.arange(len(starts)).repeat(lengths)
    return asked, np.arange(len(asked)) + (starts - lengths.cumsum() + lengths)[asked]
