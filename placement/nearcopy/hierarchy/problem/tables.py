"""Tables as named tuples of equally long arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nearcopy.arrays import Ids, Ints, pair_keys, run_starts

Columns = TypeVar("Columns", bound=tuple[Any, ...])


class Rows(NamedTuple):
    """Demand. Requests are in fixed point, so that their sums do not depend on order."""

    vertex: Ids
    object: Ids
    requests: Ints


class Copies(NamedTuple):
    """A copy at a group stands for a copy on any one node under it."""

    vertex: Ids
    object: Ids


def no_copies() -> Copies:
    return Copies(np.empty(0, np.int32), np.empty(0, np.int32))


def take(table: Columns, index: Any) -> Columns:
    """The rows picked by a mask, a slice or an array of positions."""
    if isinstance(index, np.ndarray) and index.dtype == np.bool_:
        index = np.flatnonzero(index)
    return type(table)(*(column[index] for column in table))


def concat(tables: Sequence[Columns]) -> Columns:
    """The tables, end to end. It is a copy, so kernels never get the read-only arrays of a message."""
    return type(tables[0])(*(np.concatenate(columns) for columns in zip(*tables, strict=True)))


def by_object(copies: Copies) -> Copies:
    """The distinct copies, sorted by object and then vertex."""
    keys = np.sort(pair_keys(copies.object, copies.vertex))
    keys = keys[run_starts(keys)]
    return Copies(keys.astype(np.int32), (keys >> 32).astype(np.int32))


def among(copies: Copies, others: Copies) -> np.ndarray:
    """Which of ``copies`` are also in ``others``."""
    # Copies mostly come sorted by object, and searching in order is several times faster.
    ascending = np.sort(pair_keys(others.object, others.vertex))
    return positions(ascending, pair_keys(copies.object, copies.vertex)) >= 0


def positions(ascending: Ints | Ids, keys: Ints | Ids) -> Ints:
    """Where each key is in ``ascending``, or -1."""
    if not len(ascending):
        return np.full(len(keys), -1)
    index = np.minimum(np.searchsorted(ascending, keys), len(ascending) - 1)
    return np.where(ascending[index] == keys, index, -1)


def sums(index: np.ndarray, amounts: Any, length: int) -> Ints:
    """Exact sums by index; ``np.bincount`` would round them to floats."""
    totals = np.zeros(length, np.int64)
    np.add.at(totals, index, amounts)
    return totals
