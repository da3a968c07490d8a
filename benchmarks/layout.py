"""Redundant layout: `python benchmarks/layout.py grid | scale`.

Times are of the library call, with the groups in memory and the kernels compiled.
"""

import argparse
import time

import numpy as np

from nearcopy.layout import lay_out

UNITS, GROUPS = 100_000, 20_000


def patches(width, corners):
    """A group for each 5 × 5 patch of a grid whose cells are numbered by rows."""
    return [[(row + i) * width + column + j for i in range(5) for j in range(5)] for row, column in corners]


def report(label, members, order, **options):
    groups = {f"{i}": [f"{unit}" for unit in units] for i, units in enumerate(members)}
    start = time.perf_counter()
    layout = lay_out(groups, order=[f"{unit}" for unit in order], **options)
    seconds = time.perf_counter() - start
    before, after, floor = (n / len(groups) for n in (layout.span_before, layout.span, layout.span_floor))
    print(
        f"{label:<38}{seconds:6.1f} s  mean span {before:9,.1f} -> {after:9,.1f}  floor {floor:5.1f}"
        f"  slots {len(layout.order):,}/{layout.budget:,}",
        flush=True,
    )


def grid():
    random = np.random.default_rng(0)
    members = patches(64, np.ndindex(60, 60))
    for redundancy in (1, 1.25, 1.5, 2, 3, 5):
        report(f"row order, redundancy {redundancy}", members, range(64 * 64), redundancy=redundancy)
    report("row order, 2, copies and moves alone", members, range(64 * 64), redundancy=2, reorder=False)
    shuffled = random.permuted(random.permutation(members), axis=1)
    report("everything shuffled, 2", shuffled, random.permutation(64 * 64), redundancy=2)


def scale():
    random = np.random.default_rng(0)
    popularity = 1 / np.arange(1, UNITS + 1)
    workloads = {
        "patches of a 250 × 400 grid": patches(400, random.integers((246, 396), size=(GROUPS, 2))),
        "20 units near one another": (
            random.integers(UNITS - 500, size=(GROUPS, 1)) + random.integers(500, size=(GROUPS, 20))
        ),
        "20 units by Zipf's law": random.choice(UNITS, (GROUPS, 20), p=popularity / popularity.sum()),
        "20 units at random": random.integers(UNITS, size=(GROUPS, 20)),
    }
    for label, members in workloads.items():
        report(label, members, range(UNITS), redundancy=2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (grid, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parts[parser.parse_args().part]
    lay_out({"x": ["a", "b"], "y": ["a", "c"], "z": ["a", "d"]})
    part()
