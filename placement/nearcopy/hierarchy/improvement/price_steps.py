"""The search for multipliers at which the objects' choices just fill the fleet.

Whole counts make thousands of objects tie, so that the least change of a price flips them all.
With a little noise in their values, they flip a few at a time. It fades as the prices settle.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats
from nearcopy.hierarchy.improvement.bidder import BUCKET_SHIFT, Bidder
from nearcopy.hierarchy.improvement.limits import PerLimit, as_vector
from nearcopy.hierarchy.improvement.priced_problem import PricedProblem

# Noise levels are fractions of the price.
_FIRST_LEVEL = 0.05
_LAST_LEVEL = 1e-4
_FADE = 0.9
_SETTLED = 0.3  # the median step, as a share of the noise, below which the noise fades
_GROW, _SHRINK = 1.25, 0.5
_STEPS = 128
# The first price comes from a sample of at least about so many objects, if they are all of one size.
_SAMPLED_OBJECTS, _MOST_STRIDE = 14_000, 13

_LBFGS_LEVELS = (0.2, 0.07, 0.02, 0.007, 0.002, 0.0007)
_LBFGS_STEPS = 30


class PricePoint(NamedTuple):
    multipliers: Floats
    level: float  # of the noise, as a fraction of the price


def rprop_points(priced: PricedProblem, start: Floats | None = None) -> Iterator[PricePoint]:
    """A point for each round, in which the multipliers of overrun limits rise and the rest fall (Rprop).

    Each multiplier has a step of its own, which grows while it keeps its direction and halves when it
    turns. So prices that differ a thousandfold need no scaling.
    """
    multipliers, typical = _starting_multipliers(priced)
    multipliers = multipliers if start is None else start
    step = _units(priced) * typical * _FIRST_LEVEL / 2
    level, last = _FIRST_LEVEL, np.zeros(len(step))
    for _ in range(_STEPS):
        yield PricePoint(multipliers, level)
        noise = priced.noise(multipliers, level)
        excess = priced.overrun(multipliers, noise)
        direction = np.where((multipliers > 0) | (excess > 0), np.sign(excess), 0)
        agreement = direction * last
        step = step * np.where(agreement > 0, _GROW, np.where(agreement < 0, _SHRINK, 1))
        reach = as_vector(PerLimit(noise, noise.mean(), noise.mean())) * _units(priced)
        moving = (multipliers > 0) & (direction != 0)
        if 2 * np.sum(step[moving] <= _SETTLED * reach[moving]) >= moving.sum():
            level = max(level * _FADE, _LAST_LEVEL)
        multipliers = np.maximum(multipliers + direction * step, 0)
        last = np.where(agreement < 0, 0, direction)
    yield PricePoint(multipliers, level)


def lbfgs_points(
    priced: PricedProblem, multipliers: Floats, out_of_time: Callable[[], bool]
) -> Iterator[PricePoint]:
    """A point for each level of noise, by L-BFGS-B from ``multipliers``.

    This is slower than Rprop, but does not stall where a group's price must fall while those of its nodes
    stay as they are.
    """
    from scipy.optimize import Bounds, minimize

    def stop_if_late(_: Floats) -> None:
        if out_of_time():
            raise StopIteration

    def negated(point: Floats, scale: Floats, noise: Floats) -> tuple[float, Floats]:
        excess, value = priced.excess(point * scale, noise)
        return -value, -excess * scale

    for level in _LBFGS_LEVELS:
        noise = priced.noise(multipliers, level)
        if not noise.any():
            return
        # Demand falls with price in proportion to capacity, so scaling by its root evens the curvature.
        mean = noise.mean()
        reach = as_vector(PerLimit(np.maximum(noise, mean / 10), mean, mean)) * _units(priced)
        scale = np.sqrt(reach / np.maximum(as_vector(priced.room), 1))
        scale *= reach[0] / scale[0] / 4
        limits = {
            "maxfun": _LBFGS_STEPS,
            "maxiter": _LBFGS_STEPS,
            "maxcor": _LBFGS_STEPS,
            "ftol": 0,
            "gtol": 0,
        }
        found = minimize(
            negated,
            multipliers / scale,
            (scale, noise),
            "L-BFGS-B",
            jac=True,
            bounds=Bounds(0, np.inf),
            callback=stop_if_late,
            options=limits,
        )
        multipliers = np.maximum(found.x * scale, 0)
        yield PricePoint(multipliers, level)


def _units(priced: PricedProblem) -> Floats:
    """Per multiplier, the amount that weighs as much as 1 on the price of a unit of capacity."""
    size = priced.mean_size
    return as_vector(PerLimit(np.ones(len(priced.room.capacity)), size, size / priced.mean_move_size))


def _starting_multipliers(priced: PricedProblem) -> tuple[Floats, float]:
    """The one price for all nodes at which the fleet as a whole is full, and the size of a typical price."""
    multipliers = priced.zero_multipliers()
    stride = (
        1 if len(priced.tree.sizes) else min(priced.problem.objects // _SAMPLED_OBJECTS | 1, _MOST_STRIDE)
    )
    quote = priced.quote(multipliers)._replace(stride=stride)
    buckets, heights = zip(*priced.bidders.ask(Bidder.gain_histogram, quote), strict=True)
    wanted = np.cumsum(np.bincount(np.concatenate(buckets), np.concatenate(heights), 1)[::-1])[::-1] * stride
    enough = np.flatnonzero(wanted >= min(wanted[0], priced.room.capacity[0] + 1))
    typical = float((enough[-1:] << BUCKET_SHIFT).view(np.float64)[0]) or 1.0
    multipliers[0] = typical if wanted[0] > priced.room.capacity[0] else 0
    return multipliers, typical
