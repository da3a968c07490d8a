"""Start layouts that spend the budget wholesale.

The groups are divided into parts. Each part gets its own copy of every unit that it uses, and is ordered
on its own. One copy at a time cannot get there: no single copy shortens a group whose units are spread.
"""

from collections.abc import Iterator

import numpy as np

from nearcopy.arrays import Floats, Ints, pair_keys, run_starts
from nearcopy.jit import kernel
from nearcopy.layout.groups import Lists
from nearcopy.layout.ordering import line_up

_MAX_MERGE_ROUNDS = 200
_NEIGHBOURS = 16  # the parts on either side, in a unit's list, that count as sharing it


def lay_out_parts(groups: Lists, parts: Ints) -> Ints:
    """The unit in each slot, given each group's part."""
    keys, copies = np.unique(pair_keys(parts[groups.owners()], groups.items), return_inverse=True)
    units: Ints = keys[line_up(Lists(groups.starts, copies), len(keys))] & 0xFFFFFFFF
    return units


def bands(groups: Lists, slots: Ints, budget: int) -> Iterator[Ints]:
    """Cut a layout's groups into runs: as many as the budget allows, and a few less.

    A good order of a mesh sweeps across it, so a run is a thin strip, which has a far better order along
    its length. Of nearly equal counts, one may cut along the mesh's rows, so several are offered.
    ``slots`` holds, per member of a group, the slot that it reads.
    """
    centres = np.add.reduceat(slots, groups.starts[:-1]) / np.diff(groups.starts)
    ranks = np.argsort(np.argsort(centres, kind="stable"))
    member_ranks = ranks[groups.owners()]

    def fits(count: int) -> bool:
        return (
            len(run_starts(np.sort(pair_keys(member_ranks * count // groups.size, groups.items)))) <= budget
        )

    low, high = 1, groups.size
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if fits(middle) else (low, middle - 1)
    for count in range(low, max(low - 3, 1), -1):
        if fits(count):
            yield ranks * count // groups.size


def clusters(groups: Lists, units: int, budget: int) -> Ints | None:
    """Start with a part for each group, and merge those that share the most until the copies fit.

    This suits groups with no geometry. None if the copies do not come to fit.
    """
    parts, contents = np.arange(groups.size), groups
    for _ in range(_MAX_MERGE_ROUNDS):
        excess = len(contents.items) - budget
        if excess <= 0:
            return parts
        partners, shared, worth = _best_partners(contents, contents.inverted(units), np.bincount(parts))
        # Only the better offers are taken: the rest may find better partners in the next round.
        offers = np.argsort(-worth, kind="stable")[: (np.count_nonzero(worth) + 1) // 2]
        merged = np.unique(_matched(offers, partners, shared, excess), return_inverse=True)[1]
        parts = merged[parts]
        contents = Lists.from_pairs(merged[contents.owners()], contents.items, int(merged.max()) + 1)
    return None


@kernel
def _best_partners(contents: Lists, users: Lists, weights: Ints) -> tuple[Ints, Ints, Floats]:
    """For each part, the one whose merger saves the most copies for each slot of span that it may add."""
    count = len(weights)
    partners, shared, worth = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count)
    common, met = np.zeros(count, np.int64), np.empty(count, np.int64)
    cursor = users.starts.copy()  # where the present part stands in each unit's list
    for part in range(count):
        others = 0
        for unit in contents.items[contents.starts[part] : contents.starts[part + 1]]:
            begin = max(users.starts[unit], cursor[unit] - _NEIGHBOURS)
            for other in users.items[begin : min(users.starts[unit + 1], cursor[unit] + _NEIGHBOURS + 1)]:
                if not common[other]:
                    met[others] = other
                    others += 1
                common[other] += 1
            cursor[unit] += 1
        size = contents.starts[part + 1] - contents.starts[part]
        for other in met[:others]:
            both, other_size = common[other], contents.starts[other + 1] - contents.starts[other]
            value = both / (1 + weights[part] * (other_size - both) + weights[other] * (size - both))
            if other != part and value > worth[part]:
                partners[part], shared[part], worth[part] = other, both, value
            common[other] = 0
    return partners, shared, worth


@kernel
def _matched(offers: Ints, partners: Ints, shared: Ints, excess: int) -> Ints:
    """The part that each becomes. Each merges once at most, and merging stops when enough is saved."""
    into, taken = np.arange(len(partners)), np.zeros(len(partners), np.bool_)
    for part in offers:
        if excess > 0 and not taken[part] and not taken[partners[part]]:
            into[part] = partners[part]
            taken[part] = taken[partners[part]] = True
            excess -= shared[part]
    return into
