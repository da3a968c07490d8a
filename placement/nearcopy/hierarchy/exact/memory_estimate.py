"""Whether the exact algorithm's network would fit in memory, estimated before any of it is built."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.errors import InputError
from nearcopy.hierarchy.problem.tree_arrays import sum_below
from nearcopy.model.topology import Tree

# Measured: the peak per arc, of our arrays and the solver's together.
_BYTES_PER_ARC = 300


def check_exact_fits(tree: Tree, rows: Ints, objects: int, available: int) -> None:
    """Raise ``InputError`` if the network needs over ``available`` bytes. ``rows`` is per vertex."""
    # An entry at a node is one arc, and one at a group is three.
    entries = np.minimum(sum_below(tree.parent.copy(), rows), objects)
    arcs = int(np.sum(entries * np.where(tree.is_node, 1, 3)))
    if arcs * _BYTES_PER_ARC > available:
        raise InputError(
            f"the exact algorithm would need up to {arcs:,} arcs and {arcs * _BYTES_PER_ARC / 1e9:,.1f} GB, "
            f"but {available / 1e9:,.1f} GB are available",
            "use the default algorithm, with a small gap",
        )


def available_memory() -> int:
    """The least of what the machine and this process's control group allow."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError, IndexError):
        limits.append(int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) * 1024)
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
