"""The search for multipliers at which the objects' choices just fill the fleet.

Whole counts make thousands of objects tie, so that the least change of a price flips them all.
A little noise in their values turns such steps into slopes. It fades as the prices settle.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats
from nearcopy.hierarchy.improvement.bidder import BUCKET_SHIFT, Bidder
from nearcopy.hierarchy.improvement.priced_problem import Relaxation

# Noise levels are fractions of the price.
_FIRST_LEVEL = 0.05
_LAST_LEVEL = 1e-4
_FADE = 0.9
_SETTLED = 0.3  # the median step, as a share of the noise, below which the noise fades
_GROW, _SHRINK = 1.25, 0.5
_STEPS = 128

_POLISH_LEVELS = (0.2, 0.07, 0.02, 0.007, 0.002, 0.0007)
_POLISH_STEPS = 30


class PricePoint(NamedTuple):
    multipliers: Floats
    level: float


def adjust(relaxation: Relaxation) -> Iterator[PricePoint]:
    """Raise what is overrun and lower what is not, one round for each point (Rprop).

    Each multiplier has a step of its own, which grows while it keeps its direction and
    halves when it turns. So prices that differ a thousandfold need no scaling.
    """
    multipliers, typical = _start(relaxation)
    step = _units(relaxation) * typical * _FIRST_LEVEL / 2
    level, last = _FIRST_LEVEL, np.zeros(len(step))
    for _ in range(_STEPS):
        yield PricePoint(multipliers, level)
        noise = relaxation.noise(multipliers, level)
        excess, _ = relaxation.excess(multipliers, noise)
        direction = np.where((multipliers > 0) | (excess > 0), np.sign(excess), 0)
        agreement = direction * last
        step = step * np.where(agreement > 0, _GROW, np.where(agreement < 0, _SHRINK, 1))
        reach = np.append(noise, [noise.mean()] * 2) * _units(relaxation)
        moving = (multipliers > 0) & (direction != 0)
        if 2 * np.sum(step[moving] <= _SETTLED * reach[moving]) >= moving.sum():
            level = max(level * _FADE, _LAST_LEVEL)
        multipliers = np.maximum(multipliers + direction * step, 0)
        last = np.where(agreement < 0, 0, direction)
    yield PricePoint(multipliers, level)


def polish(
    relaxation: Relaxation, multipliers: Floats, out_of_time: Callable[[], bool]
) -> Iterator[PricePoint]:
    """Start again with more noise, by L-BFGS-B, and give a point for each level.

    This is slower than ``adjust``, but it follows ridges on which that stalls: where a
    group's price must fall while those of its nodes stay as they are.
    """
    from scipy.optimize import Bounds, minimize

    def stop_if_late(_: Floats) -> None:
        if out_of_time():
            raise StopIteration

    def negated(point: Floats, scale: Floats, noise: Floats) -> tuple[float, Floats]:
        excess, value = relaxation.excess(point * scale, noise)
        return -value, -excess * scale

    for level in _POLISH_LEVELS:
        noise = relaxation.noise(multipliers, level)
        if not noise.any():
            return
        # Demand falls with price in proportion to capacity, so scaling by its root evens the curvature.
        reach = np.append(np.maximum(noise, noise.mean() / 10), [noise.mean()] * 2) * _units(relaxation)
        scale = np.sqrt(reach / np.maximum(relaxation.room, 1))
        scale *= reach[0] / scale[0] / 4
        limits = {
            "maxfun": _POLISH_STEPS,
            "maxiter": _POLISH_STEPS,
            "maxcor": _POLISH_STEPS,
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


def _units(relaxation: Relaxation) -> Floats:
    """Per multiplier, the amount that weighs as much as 1 on the price of a unit of capacity."""
    size = relaxation.mean_size
    return np.append(np.ones(len(relaxation.room) - 2), [size, size / relaxation.mean_move_size])


def _start(relaxation: Relaxation) -> tuple[Floats, float]:
    """The one price for all nodes at which the fleet as a whole is full, and the size of a typical price."""
    multipliers = np.zeros(len(relaxation.room))
    buckets, heights = zip(
        *relaxation.market.ask(Bidder.benefits, relaxation.quote(multipliers)), strict=True
    )
    wanted = np.cumsum(np.bincount(np.concatenate(buckets), np.concatenate(heights), 1)[::-1])[::-1]
    enough = np.flatnonzero(wanted >= min(wanted[0], relaxation.room[0] + 1))
    typical = float((enough[-1:] << BUCKET_SHIFT).view(np.float64)[0]) or 1.0
    multipliers[0] = typical if wanted[0] > relaxation.room[0] else 0
    return multipliers, typical
