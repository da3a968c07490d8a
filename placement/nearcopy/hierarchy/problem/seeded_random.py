"""Seeded randomness that every worker can recompute."""

import numpy as np

from nearcopy.arrays import Floats, Ids
from nearcopy.jit import kernel


@kernel
def uniform(seed: int, first: int, second: int) -> float:
    """A number in [0, 1) that depends only on the arguments (the SplitMix64 finaliser)."""
    bits = (np.uint64(first) << np.uint64(32)) ^ np.uint64(second)
    bits += np.uint64(seed + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@kernel
def uniforms(seed: int, ids: Ids) -> Floats:
    numbers = np.empty(len(ids))
    for i, item in enumerate(ids):
        numbers[i] = uniform(seed, item, 0)
    return numbers
