"""Columns of names, kept as a sorted table of the distinct names and an id per row."""

from collections.abc import Iterable, Sequence
from itertools import filterfalse, islice
from operator import lt

import numpy as np
from numpy.typing import ArrayLike

from nearcopy.arrays import Flags, Ids
from nearcopy.errors import InputError
from nearcopy.model.checks import MAX_NAME_LENGTH, SURROGATE, check_name


def encode(column: Sequence[str]) -> tuple[list[str], Ids]:
    """The distinct names of a column, and each row's index among them."""
    index: dict[str, int] = {}
    ids = np.fromiter((index.setdefault(name, len(index)) for name in column), np.int32, len(column))
    return list(index), ids


def among(names: Sequence[str], chosen: Iterable[str]) -> Flags:
    """For each name, whether it is one of those chosen."""
    return np.fromiter(map(frozenset(chosen).__contains__, names), np.bool_, len(names))


def canonical(names: Sequence[str], ids: ArrayLike, what: str) -> tuple[tuple[str, ...], Ids]:
    """Keep only the names in use, once each and sorted, so that the order of ids is that of names.

    The ids returned may be the array given.
    """
    rows = np.asarray(ids)
    if rows.ndim != 1 or (
        len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= len(names))
    ):
        raise InputError(f"the id of {what} is not an index into the {len(names):,} names given")
    rows = rows.astype(np.int32, copy=False)
    in_use = np.zeros(len(names), np.bool_)
    in_use[rows] = True
    used = np.flatnonzero(in_use)
    kept = list(names) if len(used) == len(names) else [names[i] for i in used.tolist()]
    _check_all(kept, what)
    renumbered = np.zeros(len(names), np.int32)
    if all(map(lt, kept, islice(kept, 1, None))):
        if len(kept) == len(names):
            return tuple(kept), rows
        renumbered[used] = np.arange(len(used))
    else:
        rank = {name: i for i, name in enumerate(sorted(set(kept)))}
        renumbered[used] = [rank[name] for name in kept]
        kept = list(rank)
    return tuple(kept), renumbered[rows]


def _check_all(names: Sequence[str], what: str) -> None:
    """Check in bulk first: a million calls of ``check_name`` would be felt."""
    if (
        set(map(type, names)) - {str}
        or not all(names)
        or max(map(len, names), default=0) > MAX_NAME_LENGTH
        or any(map(SURROGATE.search, filterfalse(str.isascii, names)))
    ):
        for name in names:
            check_name(name, what)
