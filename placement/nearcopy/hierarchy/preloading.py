"""A new process takes half a second to load the compiled kernels. It can read its input meanwhile."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from nearcopy.hierarchy.planner import plan
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Group, Node, Topology

_OBJECTS = 14_000  # enough for the kernels of a large plan


@contextmanager
def loading_kernels() -> Iterator[None]:
    """Make a small plan on another thread, while the block runs."""
    with ThreadPoolExecutor(1) as thread:
        loading = thread.submit(_small_plan)
        yield
        loading.result()


def _small_plan() -> None:
    topology = Topology(Group("all", 10, (Node("a", _OBJECTS // 2), Node("b", _OBJECTS // 3))), 200)
    objects = np.arange(_OBJECTS)
    names = [f"{item:05}" for item in range(_OBJECTS)]
    demand = Demand.from_ids(topology.nodes, names, objects % 2, objects, objects + 1)
    plan(topology, demand, gap=0.01, engine=LocalEngine(2))
