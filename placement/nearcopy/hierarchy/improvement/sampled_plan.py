"""A plan's copies of a sample of the objects, gathered on the root's leader to be edited there.

The sample has a bounded size, and a small problem is its own sample.
"""

import numpy as np

from nearcopy.arrays import pair_keys
from nearcopy.hierarchy.egress.exchanges import EditablePlan, RuleChecks, Sample, in_use, lists_of
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.priced_problem import Candidate, PricedProblem
from nearcopy.hierarchy.per_object.demand_trees import Forest, forest_of
from nearcopy.hierarchy.problem.definition import Constraints
from nearcopy.hierarchy.problem.tables import Copies, concat, positions
from nearcopy.hierarchy.workers.travelling_sizes import Sizes

SAMPLE_ENTRIES = 400_000


def sampled(priced: PricedProblem, start: Candidate, seed: int) -> tuple[Sample, EditablePlan]:
    """The sample and its copies. Half of it is drawn evenly, and half by what objects send."""
    tree, bidders, usage, limits = priced.tree, priced.bidders, start.usage, priced.limits
    egress, entries = bidders.total(Bidder.egress, start.plan).copy(), bidders.total(Bidder.count_entries)
    half = SAMPLE_ENTRIES / 2
    odds = (1.0, 0.0) if entries <= SAMPLE_ENTRIES else (half / entries, half / (egress.sum() or 1))
    rows, copies, sizes = zip(*bidders.ask(Bidder.sample, start.plan, *odds, seed), strict=True)
    forest, (nodes, objects) = forest_of(tree, concat(rows)), concat(copies)
    items = positions(forest.objects, objects)
    return _sample_of(priced, forest, concat(sizes)), EditablePlan(
        lists_of(items, nodes, len(forest.objects), spare=4),
        lists_of(nodes, items, len(tree.parent), spare=16),
        tree.capacity - usage.capacity,
        egress,
        np.array([limits.moves - usage.moves, limits.move_bytes - usage.move_bytes]),
    )


def edited(priced: PricedProblem, sample: Sample, plan: EditablePlan) -> Candidate:
    """The plan last sampled, with the edits."""
    bidders, holders, result = priced.bidders, plan.holders, priced.bidders.new_plan()
    copies = Copies(holders.values[in_use(holders)], sample.forest.objects.repeat(holders.length))
    bidders.ask_each(Bidder.store_with_sample, [(result, part) for part in bidders.by_owner(copies)])
    return priced.measured(result)


def _sample_of(priced: PricedProblem, forest: Forest, sizes: Sizes) -> Sample:
    objects, move_sizes = forest.objects, priced.problem.move_sizes
    move_sizes = move_sizes[objects] if len(move_sizes) else np.zeros(len(objects), np.int64)
    index = positions(objects, priced.previous.object)
    return Sample(
        forest,
        sizes.size[positions(sizes.object, objects)],
        move_sizes,
        priced.move_costs.moves + priced.move_costs.move_bytes * move_sizes.astype(float),
        np.cumsum(forest.requests[forest.start[:-1]], dtype=float),
        pair_keys(index[index >= 0], priced.previous.vertex[index >= 0]),
        _rule_checks(priced.problem.constraints, objects, priced.tree.depth),
    )


def _rule_checks(rules: Constraints, objects: np.ndarray, depth: np.ndarray) -> RuleChecks:
    def rows(index: np.ndarray, *columns: object) -> np.ndarray:
        return np.stack(np.broadcast_arrays(index, *map(np.asarray, columns))).astype(np.int64)

    def covered(span: range) -> np.ndarray:
        return np.arange(*np.searchsorted(objects, (span.start, span.stop)))

    pinned = positions(objects, rules.pins.object)
    nodes = rules.pins.vertex[pinned >= 0]
    table = np.hstack(
        [
            rows(pinned[pinned >= 0], nodes, depth[nodes], 1, 1),
            *(rows(covered(span), group, depth[group], 0, 0) for span, group in rules.exclusions),
            *(rows(covered(span), 0, level, least, len(depth)) for span, level, least in rules.spreadings),
        ]
    )
    index, *columns = np.ascontiguousarray(table[:, np.argsort(table[0], kind="stable")])
    return RuleChecks(np.searchsorted(index, np.arange(len(objects) + 1)), *columns)
