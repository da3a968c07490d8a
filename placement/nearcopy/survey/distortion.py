"""How far a tree's latencies lie from the measured ones."""

from dataclasses import dataclass

import numpy as np

from nearcopy.model import LatencyMatrix, Topology
from nearcopy.survey.measured import between


@dataclass(frozen=True)
class Pair:
    source: str
    target: str
    measured: float
    tree: float


@dataclass(frozen=True)
class Distortion:
    """An error is ``|tree − measured| / measured``, over ordered pairs of nodes measured above 0."""

    mean_error: float
    median_error: float
    p95_error: float
    most_overstated: Pair
    most_understated: Pair


def distortion(topology: Topology, matrix: LatencyMatrix) -> Distortion | None:
    """None if no two nodes were measured apart."""
    nodes = topology.nodes
    measured = between(matrix, nodes)
    modelled = np.array([topology.latencies(node) for node in nodes])
    sources, targets = np.nonzero((measured > 0) & ~np.eye(len(nodes), dtype=bool))
    if not len(sources):
        return None
    ratios = modelled[sources, targets] / measured[sources, targets]

    def pair(index: np.intp) -> Pair:
        i, j = sources[index], targets[index]
        return Pair(nodes[i], nodes[j], float(measured[i, j]), float(modelled[i, j]))

    errors = np.abs(ratios - 1)
    median, p95 = np.quantile(errors, [0.5, 0.95]).tolist()
    return Distortion(float(errors.mean()), median, p95, pair(ratios.argmax()), pair(ratios.argmin()))
