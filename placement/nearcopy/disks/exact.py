"""The optimum, as an integer program on HiGHS."""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from nearcopy.disks.assignment import assign
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.errors import InputError, NearcopyError

MAX_PAIRS = 20_000
MAX_CLIENTS = 10**9  # on one copy; beyond it the solver's tolerances swallow whole clients
_INFEASIBLE = 2


def check_size(problem: PoolProblem) -> None:
    disks, objects = problem.working_disks(), problem.contenders()
    if (pairs := len(disks) * len(objects)) > MAX_PAIRS:
        raise InputError(
            f"the pool has {pairs:,} pairs of a disk and an object, and `exact` takes {MAX_PAIRS:,}",
            "use sliding-window, which reports an upper bound",
        )
    if pairs and min(problem.load[disks].max(), problem.demand[objects].max()) > MAX_CLIENTS:
        raise InputError(
            f"one copy could serve more than {MAX_CLIENTS:,} clients, which `exact` cannot count",
            "count clients in larger units, or use sliding-window",
        )


def solve(problem: PoolProblem, known: DiskCopies, bound: int, time_limit: float) -> tuple[DiskCopies, int]:
    """The best plan found and an upper bound, which meet unless time runs out.

    The program looks only for plans that beat ``known``. Its variables are, for each disk and object,
    whether there is a copy, and then the clients of that copy.
    """
    if known.served >= bound:
        return known, bound
    disks, objects = problem.working_disks(), problem.contenders()
    most = np.minimum.outer(problem.load[disks], problem.demand[objects]).ravel().astype(float)
    per_disk = sparse.kron(sparse.eye(len(disks)), np.ones((1, len(objects))))
    per_object = sparse.kron(np.ones((1, len(disks))), sparse.eye(len(objects)))
    matrix = sparse.bmat(
        [[per_disk, None], [None, per_disk], [None, per_object], [-sparse.diags(most), sparse.eye(len(most))]]
    )
    limits = [problem.storage[disks], problem.load[disks], problem.demand[objects], np.zeros(len(most))]
    is_copy = np.repeat([1, 0], len(most))
    result = milp(
        is_copy - 1,
        integrality=is_copy,
        bounds=Bounds(0, np.concatenate([np.ones(len(most)), most])),
        constraints=[
            LinearConstraint(matrix, ub=np.concatenate(limits)),
            LinearConstraint(1 - is_copy, lb=known.served + 0.5),
        ],
        options={"time_limit": time_limit, "mip_rel_gap": 0.5 / bound},
    )
    if result.status == _INFEASIBLE:
        return known, known.served
    if result.status > _INFEASIBLE:
        raise NearcopyError(f"HiGHS could not solve the pool: {result.message}")
    if result.x is not None:
        rows, columns = np.nonzero(result.x[: len(most)].reshape(len(disks), -1) > 0.5)
        found = assign(problem, DiskCopies.idle(disks[rows], objects[columns]))
        known = found if found.served > known.served else known
    if result.mip_dual_bound is not None and math.isfinite(result.mip_dual_bound):
        bound = min(bound, math.floor(0.25 - result.mip_dual_bound))
    return known, max(bound, known.served)
