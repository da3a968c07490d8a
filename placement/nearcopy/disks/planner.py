"""The public functions: names in, names out, and the order of the phases."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from nearcopy.arrays import Ints, pair_keys
from nearcopy.disks import bounds
from nearcopy.disks.assignment import assign
from nearcopy.disks.improvement import MOST_CLIENTS, Goal, refill, repack, search
from nearcopy.disks.piece_prices import tightened
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.disks.scheme import approximate
from nearcopy.disks.sliding_window import sliding_window
from nearcopy.errors import InputError, NearcopyError, quoted
from nearcopy.model.checks import MAX_TOTAL, check_number, check_unique
from nearcopy.model.pools import Disk, Pool, PoolDemand, PoolPlan, merged_rows, sorted_plan

_ALGORITHMS = ("sliding-window", "ptas", "exact")


@dataclass(frozen=True)
class PoolResult:
    plan: PoolPlan
    served: int
    demand: int
    upper_bound: int  # clients that no plan for these disks can exceed
    guarantee: float | None  # the share of demand that is proven to be served, where the proof applies
    moves: int  # copies that were not in the previous plan; all of them if there was none


def place(
    disks: Pool | Iterable[Disk],
    demand: PoolDemand | Mapping[str, int],
    *,
    algorithm: str = "sliding-window",
    improve: bool = True,
    epsilon: float = 0.1,
    time_limit: float = 60.0,
    previous: PoolPlan | None = None,
    move_cost: float = 0.5,
) -> PoolResult:
    """Choose each disk's objects, and each copy's clients, so as to serve the most clients.

    ``sliding-window`` takes O((N + M) log(N + M)) for N disks and M objects. ``ptas`` serves at least
    ``1 - epsilon`` of the optimum, or refuses. ``exact`` proves the optimum, unless ``time_limit``
    seconds run out first: ``upper_bound`` is then above ``served``. ``improve`` adds a search of
    bounded length that never serves fewer, and one for a tighter bound.

    Copies of ``previous`` stay unless a change gains more than ``move_cost`` clients for each new copy,
    or the algorithm's promise needs it. It may name disks that are gone or have shrunk.

    >>> result = place([Disk("d1", 2, 10), Disk("d2", 2, 10)], {"hit": 14, "a": 4, "b": 2})
    >>> result.served, result.plan.shares("a")
    (20, {'d1': 1.0})
    """
    if algorithm not in _ALGORITHMS:
        raise InputError(f"there is no algorithm {quoted(algorithm)}", f"use one of {', '.join(_ALGORITHMS)}")
    if not 0 < epsilon < 1:
        raise InputError(f"epsilon is {quoted(epsilon)}", "use a number above 0 and below 1")
    check_number(time_limit, "the time limit", MAX_TOTAL)
    check_number(move_cost, "the move cost", MAX_TOTAL)
    named = _Named(disks, demand, previous)
    problem = named.problem
    bound, guarantee = bounds.upper_bound(problem), bounds.guarantee(problem)

    tight = False

    def improved(copies: DiskCopies, goal: Goal) -> DiskCopies:
        nonlocal bound, tight
        if not improve:
            return copies
        copies = refill(problem, copies, goal)
        if not goal.move_cost:
            copies = repack(problem, copies, bound)
        if not tight:
            bound, tight = tightened(problem, bound, copies.served), True
        return search(problem, copies, goal, bound)

    def afresh() -> DiskCopies:
        nonlocal bound
        if algorithm != "exact":
            first = approximate(problem, epsilon) if algorithm == "ptas" else sliding_window(problem)
            return improved(first, MOST_CLIENTS)
        from nearcopy.disks import exact  # SciPy's solvers take half a second to load.

        exact.check_size(problem)
        best, bound = exact.solve(problem, improved(sliding_window(problem), MOST_CLIENTS), bound, time_limit)
        return best

    if previous is None:
        return named.result(afresh(), bound, guarantee)
    standing = assign(problem, named.previous)
    if standing.served >= bound:
        return named.result(standing, bound, guarantee)
    # At the least cost all moves together weigh less than one client, and only break ties.
    least_cost = 1 / (len(problem.demand) + len(problem.load) + 1)
    goal = Goal(named.in_place, max(move_cost, least_cost) if algorithm == "sliding-window" else least_cost)
    mended = improved(refill(problem, standing, goal), goal)
    if mended.served >= bound:
        return named.result(mended, bound, guarantee)
    fresh = afresh()
    if goal.prefers(fresh, mended):
        mended = improved(fresh, goal)
    promised = math.ceil((guarantee or 0) * named.total) if algorithm == "sliding-window" else fresh.served
    if mended.served < min(promised, fresh.served):
        mended = improved(fresh, goal._replace(move_cost=least_cost))
    return named.result(mended, bound, guarantee)


def reassign(
    disks: Pool | Iterable[Disk], demand: PoolDemand | Mapping[str, int], plan: PoolPlan
) -> PoolResult:
    """Serve the most clients that the copies of ``plan`` can, moving no data.

    Copies on disks that are not listed are lost. A disk that has shrunk keeps its busiest copies.

    >>> plan = PoolPlan.from_rows([("d1", "a", 4), ("d2", "a", 4), ("d2", "b", 2)])
    >>> list(reassign([Disk("d1", 2, 10)], {"a": 8, "b": 2}, plan).plan)
    [('d1', 'a', 8)]
    """
    named = _Named(disks, demand, plan)
    return named.result(assign(named.problem, named.previous), bounds.upper_bound(named.problem), None)


class _Named:
    """A problem with the names of its disks and objects. Ids follow names, so row order changes nothing."""

    def __init__(
        self, disks: Pool | Iterable[Disk], demand: PoolDemand | Mapping[str, int], previous: PoolPlan | None
    ) -> None:
        listed = sorted(disks.disks if isinstance(disks, Pool) else disks, key=lambda disk: disk.name)
        self.disks = tuple(disk.name for disk in listed)
        check_unique(self.disks, "disk")
        if not isinstance(demand, PoolDemand):
            demand = PoolDemand.from_rows(demand.items())
        self.objects, self.total, clients = demand.objects, demand.total, demand.clients
        if previous is not None and previous.objects != self.objects:
            # An object that no one wants today keeps its copies until their slots are needed.
            held = {previous.objects[i] for i in np.unique(previous.object_ids).tolist()}
            self.objects = tuple(sorted([*demand.objects, *held.difference(demand.objects)]))
            clients = np.zeros(len(self.objects), np.int64)
            clients[_ids(demand.objects, self.objects)] = demand.clients
        storage, load = np.array([(disk.storage, disk.load) for disk in listed], np.int64).reshape(-1, 2).T
        self.problem = PoolProblem(storage.copy(), load.copy(), clients)
        found = self._surviving(previous or PoolPlan.from_rows([]))
        self.in_place = pair_keys(found.disks, found.objects)
        busiest = -np.minimum(found.clients, clients[found.objects])
        self.previous = found.where(found.ranks(busiest) < storage[found.disks])

    def _surviving(self, plan: PoolPlan) -> DiskCopies:
        disks = _ids(plan.disks, self.disks)[plan.disk_ids]
        objects = _ids(plan.objects, self.objects)[plan.object_ids]
        return DiskCopies(disks, objects, plan.clients).where(disks >= 0).joined()

    def result(self, copies: DiskCopies, bound: int, guarantee: float | None) -> PoolResult:
        copies = copies.busy()
        moves = len(copies.disks)
        if len(self.in_place):
            moves = int(Goal(self.in_place, 0).is_new(copies.disks, copies.objects).sum())
            copies = self._with_idle(copies)
        objects, disks, clients = merged_rows(copies.objects, copies.disks, copies.clients)
        used = DiskCopies(disks, objects, clients).usage(len(self.disks), len(self.objects))
        plan = sorted_plan(self.disks, self.objects, disks, objects, clients)
        if plan.served > bound or any(map(np.any, map(np.greater, used, self.problem))):
            raise NearcopyError("the planner made a plan that breaks a limit of the pool; this is a bug")
        return PoolResult(plan, plan.served, self.total, bound, guarantee, moves)

    def _with_idle(self, busy: DiskCopies) -> DiskCopies:
        """Keep as many of the previous copies as there are free slots, the most wanted first."""
        both = busy.joined(DiskCopies.idle(self.previous.disks, self.previous.objects))
        priority = np.where(both.clients > 0, -MAX_TOTAL - 1, -self.problem.demand[both.objects])
        return both.where(both.ranks(priority) < self.problem.storage[both.disks])


def _ids(names: tuple[str, ...], among: tuple[str, ...]) -> Ints:
    """Each name's index, or -1."""
    if not names or names == among:
        return np.arange(len(names))
    index = {name: i for i, name in enumerate(among)}
    return np.fromiter((index.get(name, -1) for name in names), np.int64, len(names))
