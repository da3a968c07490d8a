"""The exact algorithm: the reduction to minimum-cost flow (Section 3), with arcs in proportion to the rows.

A unit of flow is a copy. It enters its object's tree, runs down a chain of entries earning the
value of each, and leaves for the one tree of free slots, which drains to the sink.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.hierarchy.per_object.best_copies import Quotas, Quote, choose, empty_chains
from nearcopy.hierarchy.per_object.demand_trees import BLOCKED, NEW, PINNED, Forest
from nearcopy.hierarchy.per_object.rule_marks import marked_forest
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.tables import Copies, Rows, by_object, concat, take
from nearcopy.hierarchy.problem.tree_arrays import DEPTHS, TreeArrays, nodes_of
from nearcopy.jit import kernel

_SOURCE, _SINK, _ROOMS = 0, 1, 2


class Infeasible(Exception):
    """No plan meets the rules."""


class _Arcs(NamedTuple):
    tail: Ints
    head: Ints
    least: Ints
    most: Ints
    cost: Floats


class _FlowNetwork(NamedTuple):
    points: int
    supply: int
    exits: Ints  # the entries at which a copy may stay; their arcs come first
    arcs: _Arcs


def optimum(
    problem: Problem, tree: TreeArrays, rows: Rows, previous: Copies, move_cost: float, ceiling: float
) -> tuple[Copies, Floats]:
    """An optimal plan, and the least multipliers that prove it. ``ceiling`` is some plan's objective."""
    forest, quotas = marked_forest(
        tree, rows, problem.constraints, previous, lambda ids: np.ones(len(ids), np.bool_)
    )
    # No optimal plan forgoes more than the ceiling, so capping values there saves precision for the rest.
    cap = 2 * ceiling + 1 if problem.whole else 2 * ceiling or math.inf
    values = np.minimum(forest.requests * tree.step[forest.vertex], cap)
    move_costs = np.full(len(values), float(move_cost))
    if move_cost and problem.options.objective == "bytes":
        move_costs *= problem.move_sizes[forest.objects].repeat(np.diff(forest.start))
    network = _network(tree, forest, quotas, values, np.minimum(move_costs, cap))
    costs, unit = _whole_costs(network)
    flows, potentials = _solve(network, costs)
    chosen = _useful(tree, forest, quotas, network.exits[flows[: len(network.exits)] > 0])
    free = np.where(nodes_of(tree), tree.capacity, 0)
    deepest_first = np.lexsort((-tree.depth[chosen.vertex], ~nodes_of(tree)[chosen.vertex]))
    chosen = take(chosen, deepest_first)
    prices = _marginal_savings(network, costs, flows, potentials)[_ROOMS : _ROOMS + len(free)] * unit
    multipliers = np.maximum(prices - np.append(0, prices[tree.parent[1:]]), 0)
    return by_object(Copies(_first_free(chosen.vertex, free), chosen.object)), multipliers


def _useful(tree: TreeArrays, forest: Forest, quotas: Quotas, entries: Ints) -> Copies:
    """The copies at ``entries``, without those that earn nothing, which would be fetched in vain."""
    mark = np.full_like(forest.mark, BLOCKED)
    mark[entries] = forest.mark[entries]
    free = Quote(np.zeros(len(tree.parent)), np.zeros(len(tree.parent)), tree.largest)
    chains, _ = choose(tree, forest._replace(mark=mark), quotas, tree.sizes, free, empty_chains(forest))
    return Copies(forest.vertex[chains.entry], chains.object)


def _arcs(tail: Any, head: Any, most: Any, cost: Any = 0.0, least: Any = 0) -> _Arcs:
    columns = np.broadcast_arrays(*map(np.atleast_1d, (tail, head, least, most, cost)))
    tail, head, least, most = (column.astype(np.int64) for column in columns[:4])
    return _Arcs(tail, head, least, most, columns[4].astype(np.float64))


def _network(
    tree: TreeArrays, forest: Forest, quotas: Quotas, values: Floats, move_cost: Floats | float
) -> _FlowNetwork:
    """The flow network. Its points are the source, the sink, the rooms, quotas' hubs and groups' entries."""
    vertices, is_node = np.arange(len(tree.parent)), nodes_of(tree)
    hubs = _ROOMS + len(vertices) + np.arange(len(quotas.object))
    at_group = ~is_node[forest.vertex]
    point = _ROOMS + len(vertices) + len(hubs) - 1 + np.cumsum(at_group)
    above, inlet = _links(tree, forest, quotas, hubs, point)
    # One unit more than can be placed keeps the source and sink joined in the residual network.
    supply = int(min(tree.capacity[0], len(values))) + 1
    last_quota = np.append(quotas.object[1:] != quotas.object[:-1], True)[: len(hubs)]
    exits, groups = np.flatnonzero(forest.mark != BLOCKED), np.flatnonzero(at_group)
    arcs = [
        _arcs(
            np.where(at_group, point, above)[exits],
            _ROOMS + forest.vertex[exits],
            1,
            (move_cost * (forest.mark == NEW) - np.where(at_group, 0, values))[exits],
            forest.mark[exits] == PINNED,
        ),
        _arcs(above[groups], point[groups], 1, -values[groups]),
        _arcs(inlet[groups], point[groups], supply),
        _arcs(np.where(last_quota, _SOURCE, hubs + 1), hubs, supply, least=quotas.copies),
        _arcs(_ROOMS + tree.parent[1:], _ROOMS + vertices[1:], supply),
        _arcs(_ROOMS + vertices[is_node], _SINK, np.minimum(tree.capacity[is_node], supply)),
        _arcs(_SOURCE, _SINK, supply + 1),
    ]
    return _FlowNetwork(_ROOMS + len(vertices) + len(hubs) + len(groups), supply, exits, concat(arcs))


@kernel
def _links(tree: TreeArrays, forest: Forest, quotas: Quotas, hubs: Ints, point: Ints) -> tuple[Ints, Ints]:
    """Per entry: the point above it, and the one from which further copies enter below it.

    An object's hubs form a line from the source, deepest quota first. A copy that passes a
    hub enters above that quota's depth, so it lies in a group there that no other such copy does.
    """
    above, inlet = np.empty(len(point), np.int64), np.empty(len(point), np.int64)
    path = np.zeros(DEPTHS, np.int64)
    first = 0
    for index in range(len(forest.objects)):
        stop = first
        while stop < len(hubs) and quotas.object[stop] == forest.objects[index]:
            stop += 1
        path[0] = hubs[first] if stop > first else _SOURCE
        for entry in range(forest.start[index], forest.start[index + 1]):
            depth = tree.depth[forest.vertex[entry]]
            quota = first
            while quota < stop and quotas.depth[quota] <= depth:
                quota += 1
            above[entry], inlet[entry] = path[depth], hubs[quota] if quota < stop else _SOURCE
            path[depth + 1] = point[entry]
        first = stop
    return above, inlet


def _whole_costs(network: _FlowNetwork) -> tuple[Ints, float]:
    """The costs as multiples of a unit, as fine as the solver's own scaling leaves room for."""
    costs = network.arcs.cost
    spare = 52 - network.points.bit_length() - math.frexp(np.abs(costs).max())[1]
    shift = 0 if spare >= 0 and (costs == np.rint(costs)).all() else spare
    return np.rint(np.ldexp(costs, shift)).astype(np.int64), math.ldexp(1, -shift)


def _solve(network: _FlowNetwork, costs: Ints) -> tuple[Ints, Ints]:
    """The flow on each arc, and the potential of each point."""
    from pylmcf.pylmcf_cpp import lmcf_cost_scaling

    arcs, supply = network.arcs, np.zeros(network.points, np.int64)
    supply[_SOURCE], supply[_SINK] = network.supply, -network.supply
    if (arcs.least > arcs.most).any():
        raise Infeasible
    try:
        flows, potentials = lmcf_cost_scaling(
            supply, arcs.tail, arcs.head, arcs.most, arcs.least, costs, return_potentials=True
        )
    except RuntimeError as error:
        if "infeasible" in str(error).lower():
            raise Infeasible from error
        raise
    return flows, potentials


def _marginal_savings(network: _FlowNetwork, costs: Ints, flows: Ints, potentials: Ints) -> Floats:
    """What one more arc to the sink would save at each point: a shortest path in the residual network."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    arcs = network.arcs
    reduced = costs + potentials[arcs.tail] - potentials[arcs.head]
    forward, backward = flows < arcs.most, flows > arcs.least
    tails = np.concatenate([arcs.tail[forward], arcs.head[backward]])
    order = np.argsort(tails, kind="stable")
    heads = np.concatenate([arcs.head[forward], arcs.tail[backward]])[order]
    lengths = np.concatenate([reduced[forward], -reduced[backward]])[order].astype(float)
    # Built from its own arrays, since any other way would add up parallel arcs.
    starts = np.searchsorted(tails[order], np.arange(network.points + 1))
    graph = csr_array((lengths, heads, starts), shape=(network.points, network.points))
    savings: Floats = np.maximum(potentials[_SINK] - potentials - dijkstra(graph, indices=_SINK), 0)
    return savings


@kernel
def _first_free(vertices: Ids, free: Ints) -> Ids:
    """For each vertex in turn, the first node under it with a free slot. Uses up ``free``."""
    nodes, cursor = np.empty_like(vertices), np.arange(len(free))
    for i, vertex in enumerate(vertices):
        while free[cursor[vertex]] == 0:
            cursor[vertex] += 1
        nodes[i] = cursor[vertex]
        free[nodes[i]] -= 1
    return nodes
