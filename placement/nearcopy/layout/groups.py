"""Groups of units as flat arrays."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ints, pair_keys, run_starts


class Lists(NamedTuple):
    """Lists of ids, end to end: list i is ``items[starts[i]:starts[i + 1]]``."""

    starts: Ints
    items: Ints

    @classmethod
    def from_pairs(cls, owners: Ints, items: Ints, count: int) -> "Lists":
        """``count`` lists, each sorted and without repeats."""
        keys = np.sort(pair_keys(owners, items))
        keys = keys[run_starts(keys)]
        return cls(np.searchsorted(keys >> 32, np.arange(count + 1)), keys & 0xFFFFFFFF)

    @classmethod
    def of_indices(cls, values: Ints, count: int) -> "Lists":
        """For each value below ``count``, the indices at which it stands."""
        return cls.from_pairs(values, np.arange(len(values)), count)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def owners(self) -> Ints:
        """Per item, the list that it is in."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def inverted(self, count: int) -> "Lists":
        """For each id below ``count``, the lists that it is in."""
        return Lists.from_pairs(self.items, self.owners(), count)
