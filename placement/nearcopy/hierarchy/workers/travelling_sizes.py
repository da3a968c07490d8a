"""Where no worker has every object's size, the sizes travel with the rows that name their objects."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from nearcopy.arrays import Ids, Ints
from nearcopy.hierarchy.problem.tables import concat, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, sizes_of
from nearcopy.hierarchy.workers.collectives import Team

_Table = TypeVar("_Table", bound=tuple[np.ndarray, ...])


class Sizes(NamedTuple):
    object: Ids
    size: Ints


def with_sizes(tree: TreeArrays, parts: Sequence[Sizes]) -> TreeArrays:
    """The tree with these sizes and no others."""
    objects, sizes = concat(parts)
    if not len(objects):  # Having no size at all would say that capacities count objects.
        objects, sizes = np.full(1, -1, np.int32), np.ones(1, np.int64)
    listed, first = np.unique(objects, return_index=True)
    return tree._replace(sizes=sizes[first], listed=listed)


def route_sized(
    team: Team, tree: TreeArrays, table: _Table, objects: Ids, ranks: Ids
) -> tuple[_Table, TreeArrays]:
    """As ``Team.route``, and the tree with the sizes of the rows that came. ``objects`` is a column."""
    if not len(tree.listed) or len(team.peers) == 1:
        return team.route(table, ranks), tree
    outgoing = zip(
        team.split(table, ranks), team.split(Sizes(objects, sizes_of(tree, objects)), ranks), strict=True
    )
    tables, sizes = zip(*team.exchange([(rows, _distinct(own)) for rows, own in outgoing]), strict=True)
    return concat(tables), with_sizes(tree, [Sizes(tree.listed, tree.sizes), *sizes])


def _distinct(sizes: Sizes) -> Sizes:
    return take(sizes, np.unique(sizes.object, return_index=True)[1])
