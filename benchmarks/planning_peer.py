"""The peer of planning.py: OR-Tools' minimum-cost flow on a saved network.

It runs in an environment of its own (`pip install ortools`), because OR-Tools holds protobuf
below the version that nearcopy needs. Only the call of the solver is timed.
"""

import json
import sys
import time

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

network, solver = np.load(sys.argv[1]), SimpleMinCostFlow()
solver.add_arcs_with_capacity_and_unit_cost(*(network[key] for key in ("tail", "head", "most", "cost")))
solver.set_nodes_supplies(np.array([0, 1], np.int32), np.array([1, -1]) * network["supply"])
started = time.perf_counter()
if (status := solver.solve()) != solver.OPTIMAL:
    sys.exit(f"OR-Tools ended with {status}")
print(json.dumps({"seconds": time.perf_counter() - started, "saved": -solver.optimal_cost()}))
