"""Which worker owns which objects during improvement. Each has a range of ids, and so of names."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.hierarchy.workers.collectives import Team

_BINS_PER_WORKER = 64
ROWS_PER_SAMPLE = 31


class ObjectRanges(NamedTuple):
    cuts: Ints  # rank r owns the objects from cuts[r] to cuts[r + 1] - 1

    def owners(self, objects: Ids) -> Ids:
        return np.searchsorted(self.cuts[1:-1].astype(np.int32), objects, "right").astype(np.int32)

    def owned_by(self, rank: int, objects: Ids) -> Flags:
        owned: Flags = (self.cuts[rank] <= objects) & (objects < self.cuts[rank + 1])
        return owned


def even_ranges(team: Team, sample: Ids, objects: int) -> ObjectRanges:
    """Ranges with about as many rows each. ``sample`` has the objects of some of this worker's rows."""
    width = objects // (_BINS_PER_WORKER * team.size) + 1
    rows = np.cumsum(team.total(np.bincount(sample // width, minlength=objects // width + 1)))
    cuts = (np.searchsorted(rows, rows[-1] * np.arange(1, team.size) / team.size) + 1) * width
    return ObjectRanges(np.concatenate([[0], np.minimum(cuts, objects), [objects]]))
