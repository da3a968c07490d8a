"""What a plan costs and whether it is valid, worked out without any of the planner's stages."""

from collections.abc import Sequence

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints, pair_keys
from nearcopy.errors import InputError, quoted
from nearcopy.hierarchy.egress.counting import egress_of, serving_of
from nearcopy.hierarchy.per_object.demand_trees import forest_of
from nearcopy.hierarchy.problem.object_ids import ObjectIds, known
from nearcopy.hierarchy.problem.objective import Objective, weighed
from nearcopy.hierarchy.problem.tables import Copies, Rows, by_object, sums, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, exact_cost, shift_for, unsized_arrays
from nearcopy.hierarchy.rule_constraints import covered, depth_of, groups_at
from nearcopy.hierarchy.workers.demand_loading import fixed_point, vertices_of
from nearcopy.jit import kernel
from nearcopy.model import Demand, Exclude, Pin, Plan, Rule, Spread, Topology


def cost(topology: Topology, demand: Demand, plan: Plan, *, objective: Objective = "requests") -> float:
    """The sum over all requests, or all their bytes, of the latency to the nearest copy or to the origin.

    It is an exact ``int`` if counts and latencies are whole. The plan's validity is not checked.
    """
    demand, copies = weighed(demand, objective), _requested_copies(topology, demand, plan)
    first = np.searchsorted(copies.object, np.arange(len(demand.objects) + 1, dtype=np.int32))
    askers = vertices_of(topology, demand.nodes)[demand.node_ids]
    leaving = _leaving(
        unsized_arrays(topology.tree), askers, demand.object_ids, demand.counts, first, copies.vertex
    )
    return exact_cost(topology.tree, leaving, 0)


def egress(
    topology: Topology, demand: Demand, plan: Plan, *, objective: Objective = "requests"
) -> dict[str, float]:
    """Per node, the requests or bytes that it serves to other nodes. Equally near holders share evenly."""
    demand, copies = weighed(demand, objective), _requested_copies(topology, demand, plan)
    tree, shift = unsized_arrays(topology.tree), shift_for(demand.total)
    askers = vertices_of(topology, demand.nodes)[demand.node_ids]
    rows = Rows(askers, demand.object_ids.copy(), fixed_point(demand.counts, shift))
    sent, _ = egress_of(serving_of(tree), forest_of(tree, rows), copies)
    return dict(zip(topology.nodes, np.ldexp(sent[topology.tree.is_node], -shift).tolist(), strict=True))


def _requested_copies(topology: Topology, demand: Demand, plan: Plan) -> Copies:
    vertices_of(topology, plan.nodes)
    return by_object(known(ObjectIds(demand.objects, demand.sizes).copies_of(topology, plan)))


@kernel
def _leaving(
    tree: TreeArrays, askers: Ids, objects: Ids, counts: Floats, first: Ints, holders: Ids
) -> Floats:
    """Per vertex, the requests that climb past it."""
    leaving = np.zeros(len(tree.parent))
    for row, vertex in enumerate(askers):
        own = holders[first[objects[row]] : first[objects[row] + 1]]
        # In preorder, the nearest holder is the one just before the asker or the one just after.
        index = np.searchsorted(own, vertex)
        before, after = own[index - 1] if index else -1, own[index] if index < len(own) else len(leaving)
        while vertex >= 0 and before < vertex and after >= tree.end[vertex]:
            leaving[vertex] += counts[row]
            vertex = tree.parent[vertex]
    return leaving


def check(topology: Topology, demand: Demand, plan: Plan) -> None:
    """Raise ``InputError`` if the plan names an unknown node, overfills one, or breaks a rule.

    Sizes come from the demand. An object whose size it does not give is taken to be empty.
    """
    check_plan(topology, ObjectIds(demand.objects, demand.sizes).with_required(topology), plan)


def check_plan(topology: Topology, objects: ObjectIds, plan: Plan) -> None:
    tree = unsized_arrays(topology.tree)
    copies = Copies(vertices_of(topology, plan.nodes)[plan.node_ids], plan.object_ids)
    by_bytes = topology.unit == "bytes"
    if by_bytes or topology.rules:
        ids = objects.ids(plan.objects)
    sizes = np.maximum(np.append(objects.sizes, 0)[ids], 1)[copies.object] if by_bytes else 1
    load = sums(copies.vertex, sizes, len(tree.parent))
    for node in np.flatnonzero(load > tree.capacity)[:1]:
        raise InputError(
            f"the plan puts {load[node]:,} {topology.unit} on {quoted(topology.names[node])}, "
            f"which holds {tree.capacity[node]:,}",
            "plan again for this topology",
        )
    if topology.rules:
        listed = by_object(known(Copies(copies.vertex, ids[copies.object])))
        every = by_object(copies)
        for rule in topology.rules:
            names, held = (plan.objects, every) if isinstance(rule, Exclude) else (objects.names, listed)
            _check_rule(topology, tree, rule, names, held)


def _check_rule(
    topology: Topology, tree: TreeArrays, rule: Rule, names: Sequence[str], copies: Copies
) -> None:
    span = covered(rule, names)
    copies = take(copies, slice(*np.searchsorted(copies.object, np.array([span.start, span.stop], np.int32))))
    objects = np.arange(span.start, span.stop)
    if isinstance(rule, Pin):
        broken = np.setdiff1d(objects, copies.object[copies.vertex == topology.vertex(rule.node)])
    elif isinstance(rule, Exclude):
        group = topology.vertices[rule.group]
        broken = copies.object[(group <= copies.vertex) & (copies.vertex < tree.end[group])]
    else:
        assert isinstance(rule, Spread)
        pairs = np.unique(pair_keys(copies.object, groups_at(tree, depth_of(rule))[copies.vertex]))
        broken = objects[np.bincount((pairs >> 32) - span.start, minlength=len(span)) < rule.copies]
    if len(broken):
        raise InputError(
            f"the plan breaks the rule {quoted(rule.name)} for {quoted(names[broken[0]])}",
            "plan again for this topology",
        )
