"""Names as small integers, so that all else about them can be kept in arrays."""

from collections.abc import Sequence
from itertools import filterfalse

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.holders.entries import keys_of
from nearcopy.model.demand import UNKNOWN_SIZE


class NameTable:
    """A name keeps its id until it is forgotten. Then the id goes to another."""

    def __init__(self) -> None:
        self.names = np.empty(0, object)  # by id, as are the next two; None for a free id
        self.keys: Ints = np.empty(0, np.int64)  # as in the directory; -1 for a free id
        self.sizes: Ints = np.empty(0, np.int64)  # the largest seen
        self._ids: dict[str, int] = {}

    def __len__(self) -> int:
        """The number of ids, free ones included."""
        return len(self.keys)

    def ids_of(self, names: Sequence[str]) -> Ids:
        """New names are added."""
        if new := [*dict.fromkeys(filterfalse(self._ids.__contains__, names))]:
            if (lacking := len(self._ids) + len(new) - len(self)) > 0:
                more = max(lacking, len(self) // 8)
                self.names = np.append(self.names, np.empty(more, object))
                self.keys = np.append(self.keys, np.full(more, -1))
                self.sizes = np.append(self.sizes, np.full(more, UNKNOWN_SIZE))
            ids = np.flatnonzero(self.keys < 0)[: len(new)]
            self.names[ids], self.keys[ids] = new, keys_of(new)
            self._ids.update(zip(new, ids.tolist(), strict=True))
        return np.fromiter(map(self._ids.__getitem__, names), np.int32, len(names))

    def names_of(self, ids: Ids) -> list[str]:
        return list(self.names[ids].tolist())

    def keep_only(self, in_use: Flags) -> None:
        unused = np.flatnonzero(~in_use & (self.keys >= 0))
        for name in self.names[unused].tolist():
            del self._ids[name]
        self.names[unused], self.keys[unused], self.sizes[unused] = None, -1, UNKNOWN_SIZE
