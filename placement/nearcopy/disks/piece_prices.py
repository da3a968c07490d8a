"""A tighter bound, from the dual of the linear program over a disk's possible contents.

A *piece* is the clients of one copy. Give each size of piece a price. Then no plan serves more than what
the objects keep when each is cut as suits it and pays for its pieces, plus the most that each disk can
earn from pieces that fit it. Any prices give a bound, and Shor's r-algorithm looks for the best.

Sizes are counted in classes of ``unit`` clients, rounded in favour of the plan. A piece pays a price for
its class, and a rate for each client.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ints
from nearcopy.disks.problem import PoolProblem
from nearcopy.jit import kernel

_MOST_CLASSES, _LEAST_CLASSES = 1024, 64
_TABLE_WORK = 2e7  # slots × classes², which limits the classes
_KNOTS = 24  # evenly spaced, and as many in equal ratios; the prices between them are interpolated
_MOST_STEPS, _LEAST_STEPS = 600, 100
_NEAR_ENOUGH = 2e-4  # of the bound; a plan that is nearer is not worth the search
_LONGEST = 4  # an object of more than so many times the largest load pays the lowest price per client
_SAFETY = 1e-9  # added to the bound, relative to it, for the rounding errors of floats


class _Kinds(NamedTuple):
    """The distinct disks and objects, and how many there are of each."""

    storage: Ints
    load: Ints
    disks: Ints
    demand: Ints
    objects: Ints
    unit: int


def tightened(problem: PoolProblem, bound: int, served: int) -> int:
    """A bound that is no more than ``bound``. The search ends early if it comes down to ``served``."""
    if served >= bound * (1 - _NEAR_ENOUGH):
        return bound
    disks, wanted = problem.working_disks(), problem.demand[problem.contenders()]
    load = np.minimum(problem.load[disks], wanted.sum())
    storage = np.minimum(np.minimum(problem.storage[disks], len(wanted)), load)
    affordable = math.isqrt(int(_TABLE_WORK / storage.max()))
    if affordable < _LEAST_CLASSES:
        return bound
    # A small pool gets less work, in classes and in steps.
    classes = min(_MOST_CLASSES, affordable, _LEAST_CLASSES + len(wanted) // 2)
    steps = min(_MOST_STEPS, _LEAST_STEPS + 2 * len(wanted))
    largest = int(min(load.max(), wanted.max()))
    unit = -(-int(load.max()) // classes)
    classes = -(-largest // unit)
    shapes, alike = np.unique(np.stack([storage, load]), axis=1, return_counts=True)
    kinds = _Kinds(shapes[0].copy(), shapes[1].copy(), alike, *np.unique(wanted, return_counts=True), unit)
    basis, typical = _basis(classes), float(np.median(wanted))

    def value_and_slope(point: Floats) -> tuple[float, Floats]:
        rate, prices = min(abs(point[0]), 1.0), basis @ np.abs(point[1:]) * typical
        pieces = np.zeros(classes)
        earned, offered = _disks_earn(kinds, prices, rate, pieces)
        kept, taken = _objects_keep(kinds, prices, rate, pieces)
        by_rate = offered - taken if abs(point[0]) < 1 else abs(offered - taken)
        return earned + kept, np.append(by_rate, pieces @ basis * typical) * np.where(point < 0, -1, 1)

    start = np.append(0.1, np.full(basis.shape[1], 0.5))
    least = _minimum(value_and_slope, start, steps, good_enough=served + 0.5)
    return min(bound, math.floor(least * (1 + _SAFETY)))


def _basis(classes: int) -> Floats:
    """Per class and knot, the weight of the knot's price in that of the class."""
    knots = np.unique(np.append(np.linspace(1, classes, _KNOTS), np.geomspace(1, classes, _KNOTS)).round())
    return np.stack([np.interp(np.arange(1, classes + 1), knots, row) for row in np.eye(len(knots))], axis=1)


def _minimum(
    function: Callable[[Floats], tuple[float, Floats]], point: Floats, steps: int, good_enough: float
) -> float:
    """The least value met by the r-algorithm: steepest descent, in a space shrunk across each kink."""
    least, slope = function(point)
    space, step, calls = np.eye(len(point)), 0.1, 0
    while calls < steps and least > good_enough:
        seen = slope @ space
        if not (length := np.linalg.norm(seen)) > 1e-9:
            break
        direction, before = space @ seen / length, slope
        for run in range(steps - calls):
            point, calls = point - step * direction, calls + 1
            value, slope = function(point)
            least, step = min(least, value), step * (1.2 if run >= 2 else 1)
            if slope @ direction <= 0:
                break
        kink = (slope - before) @ space
        if length := np.linalg.norm(kink):
            space -= np.outer(space @ kink, kink) * (2 / 3 / length**2)
    return least


@kernel
def _disks_earn(kinds: _Kinds, prices: Floats, rate: float, pieces: Floats) -> tuple[float, float]:
    """The most that all disks can earn, and their load. Adds the pieces that they take to ``pieces``.

    Class c, from 0, holds the sizes from c × unit + 1 to (c + 1) × unit.
    """
    # [n, w]: the most that n pieces earn, if their classes add up to w or less.
    best = np.zeros((kinds.storage.max() + 1, (kinds.load.max() - 1) // kinds.unit + 1))
    for count in range(1, len(best)):
        for c in range(len(prices)):
            _raise_to(best[count, c:], best[count - 1], prices[c])
    earned = offered = 0.0
    for kind, disks in enumerate(kinds.disks):
        load, count, width = kinds.load[kind], 0, 0
        for n in range(1, kinds.storage[kind] + 1):
            if best[n, (load - n) // kinds.unit] > best[count, width]:
                count, width = n, (load - n) // kinds.unit
        earned += disks * (best[count, width] + rate * load)
        offered += float(disks) * load
        for n in range(count, 0, -1):
            c = 0
            while best[n - 1, width - c] + prices[c] < best[n, width]:
                c += 1
            pieces[c] += disks
            width -= c
    return earned, offered


@kernel
def _raise_to(target: Floats, source: Floats, added: float) -> None:
    for i in range(len(target)):
        target[i] = max(target[i], source[i] + added)


@kernel
def _objects_keep(kinds: _Kinds, prices: Floats, rate: float, pieces: Floats) -> tuple[float, float]:
    """The most that all objects keep, and the clients they then serve. Takes theirs off ``pieces``."""
    unit, classes = kinds.unit, len(prices)
    longest = min(_LONGEST * classes, (kinds.demand[-1] - 1) // unit + 1)
    # [classes + m]: minus the least price of pieces that hold m units or more.
    paid = np.full(longest + 2 * classes + 1, -np.inf)
    paid[: classes + 1] = 0
    for held in range(1, classes + longest):
        _raise_to(
            paid[max(held, classes) + 1 : held + classes + 1], -prices[max(classes - held, 0) :], paid[held]
        )
    cheapest = np.argmin(prices / np.arange(1, classes + 1))
    kept = taken = part_gain = 0.0
    part = seen = 0  # Of the units up to ``seen``, it is best to serve ``part``.
    for kind, objects in enumerate(kinds.objects):
        demand = kinds.demand[kind]
        units = (demand - 1) // unit + 1
        if units > longest:
            share = demand / ((cheapest + 1) * unit)
            if (1 - rate) * demand > share * prices[cheapest]:
                kept += objects * ((1 - rate) * demand - share * prices[cheapest])
                taken += float(objects) * demand
                pieces[cheapest] -= objects * share
            continue
        while seen < units - 1:
            seen += 1
            if (1 - rate) * seen * unit + paid[classes + seen] > part_gain:
                part, part_gain = seen, (1 - rate) * seen * unit + paid[classes + seen]
        whole_gain = (1 - rate) * demand + paid[classes + units]
        kept += objects * max(whole_gain, part_gain)
        taken += float(objects) * (demand if whole_gain > part_gain else part * unit)
        held = classes + (units if whole_gain > part_gain else part)
        while held > classes:
            c = 0
            while paid[held - c - 1] - prices[c] < paid[held]:
                c += 1
            pieces[c] -= objects
            held -= c + 1
    return kept, taken
