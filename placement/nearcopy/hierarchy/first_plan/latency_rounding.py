"""The amortizing algorithm's guarantee, and the rounding of latencies that it may need (Section 4)."""

import math

import numpy as np

from nearcopy.arrays import Floats
from nearcopy.model.topology import Tree

# Rounding to powers of λ gives the factor λ(1 + 3λ/(λ − 1)), which is least, 13.93, at this λ.
_BASE = 1.866
# From this separation on, the true latencies have a better factor than that.
_ENOUGH = 1.31


def separation(tree: Tree) -> float:
    """The λ for which the tree is λ-separated, once groups as slow as their parents are merged into them."""
    apart = (tree.latency > 0) & (tree.miss > tree.latency)
    return float((tree.miss[apart] / tree.latency[apart]).min(initial=math.inf))


def guarantee(tree: Tree) -> float:
    """The most that the amortizing algorithm's cost can be, as a multiple of the optimum."""
    ratio = separation(tree)
    return 4 + 3 / (ratio - 1) if ratio >= _ENOUGH else _BASE * (4 + 3 / (_BASE - 1))


def separated_steps(tree: Tree) -> Floats:
    """What leaving each vertex adds to a request's latency, as the amortizing algorithm is to see it."""
    if separation(tree) >= _ENOUGH:
        return tree.miss - tree.latency
    return _rounded_up(tree.miss) - _rounded_up(tree.latency)


def _rounded_up(latencies: Floats) -> Floats:
    distinct, index = np.unique(latencies, return_inverse=True)
    powers = [_BASE ** math.ceil(math.log(value, _BASE)) if value else 0.0 for value in distinct.tolist()]
    return np.array(powers)[index]
