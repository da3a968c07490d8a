"""Array types and small array helpers shared by every planner."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int32]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_Array = TypeVar("_Array", bound=NDArray[Any])


def frozen(array: _Array) -> _Array:
    array.flags.writeable = False
    return array


def pair_keys(major: NDArray[Any], minor: NDArray[Any]) -> Ints:
    """One integer per pair of ids, ordered as the pairs are."""
    keys = major.astype(np.int64)
    keys <<= 32
    keys |= minor
    return keys


def run_starts(keys: NDArray[Any]) -> Ints:
    """The index at which each run of equal keys starts."""
    first = np.ones(len(keys), np.bool_)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return np.flatnonzero(first)
