"""Topologies built from measurements or from a flat table of nodes."""

from nearcopy.survey.distortion import Distortion, distortion
from nearcopy.survey.flat import NodeTable, read_node_table, topology_from_table
from nearcopy.survey.measured import topology_from_matrix

__all__ = [
    "Distortion",
    "NodeTable",
    "distortion",
    "read_node_table",
    "topology_from_matrix",
    "topology_from_table",
]
