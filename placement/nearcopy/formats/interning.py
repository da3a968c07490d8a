"""Long columns of names as ids.

A hash table of a million names misses the processor's cache on nearly every row. Sorting the hashes does not.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nearcopy.arrays import Ids

_BATCH_ROWS = 1 << 21
_SPLIT_SEED = 1 << 32


class NameColumn:
    """Collects a column part by part, giving up its text for ids as it goes."""

    def __init__(self) -> None:
        self._pending: list[pl.Series] = [pl.Series(dtype=pl.String)]
        self._batches: list[tuple[pl.Series, Ids]] = []

    def add(self, names: pl.Series) -> None:
        self._pending.append(names)
        if sum(map(len, self._pending)) >= _BATCH_ROWS:
            self._intern()

    def finish(self) -> tuple[list[str], Ids]:
        """The distinct names, sorted, and each row's index among them."""
        names, ids = self.finish_as_series(sort=True)
        return names.to_list(), ids

    def finish_as_series(self, *, sort: bool) -> tuple[pl.Series, Ids]:
        self._intern()
        # Equal names have equal hashes, so the two halves share none and can be interned side by side.
        listed = pl.concat([names for names, _ in self._batches], rechunk=True)
        odd = (listed.hash(_SPLIT_SEED) % 2 == 1).to_numpy()
        with ThreadPoolExecutor(2) as threads:
            (low, low_ids), (high, high_ids) = threads.map(
                lambda half: _interned(listed.filter(half)), (~odd, odd)
            )
        names, merged = pl.concat([low, high]), np.empty(len(listed), np.int32)
        merged[~odd], merged[odd] = low_ids, high_ids + len(low)
        if sort:
            order = names.arg_sort().to_numpy()
            rank = np.empty(len(order), np.int32)
            rank[order] = np.arange(len(order))
            names, merged = names.gather(order), rank[merged]
        start = 0
        for distinct, ids in self._batches:
            ids[:] = merged[start : start + len(distinct)][ids]
            start += len(distinct)
        return names, np.concatenate([ids for _, ids in self._batches])

    def _intern(self) -> None:
        column = pl.concat(self._pending, rechunk=True)
        # A column that the table is sorted by comes in long runs, and only their heads need the work.
        runs = column.rle().struct.unnest() if column.head(100).n_unique() < 10 else None
        names, ids = _interned(column if runs is None else runs["value"])
        # Copying the names frees the blocks of the file that they point into.
        self._batches.append((names + "", ids if runs is None else np.repeat(ids, runs["len"].to_numpy())))
        self._pending = [pl.Series(dtype=pl.String)]


def _interned(column: pl.Series, seed: int = 0) -> tuple[pl.Series, Ids]:
    """The distinct names, in no useful order, and each row's index among them."""
    row_bits = len(column).bit_length()
    words = _hashes(column, seed) << np.uint64(row_bits)
    words |= np.arange(len(column), dtype=np.uint32)
    words.sort()
    rows = (words & np.uint64((1 << row_bits) - 1)).view(np.int64)
    words >>= np.uint64(row_bits)
    first = np.ones(len(column), np.bool_)
    np.not_equal(words[1:], words[:-1], out=first[1:])
    ids = np.empty(len(column), np.int32)
    ids[rows] = first.cumsum(dtype=np.int32) - 1
    names = column.gather(rows[first])
    # Names that share a hash with another are found by comparing, and go round again.
    if len(mistaken := (names.gather(ids) != column).arg_true()):
        more, more_ids = _interned(column.gather(mistaken), seed + 1)
        ids[mistaken.to_numpy()] = more_ids + len(names)
        names = pl.concat([names, more])
    return names, ids


def _hashes(column: pl.Series, seed: int) -> NDArray[np.uint64]:
    return column.hash(seed).to_numpy()
