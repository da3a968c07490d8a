"""The public functions: names in, names out, and the order of the phases."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.errors import InputError, quoted
from nearcopy.layout.copying import copy_and_move
from nearcopy.layout.groups import Lists
from nearcopy.layout.parts import bands, clusters, lay_out_parts
from nearcopy.layout.spans import stretches
from nearcopy.model.checks import MAX_TOTAL, check_name, check_number

MAX_MEMBERS = 20_000_000

Groups = Mapping[str, Iterable[str]]


@dataclass(frozen=True)
class Layout:
    order: tuple[str, ...]  # the unit in each slot
    span: int  # the sum over all groups
    span_before: int  # the same, in the start order
    span_floor: int  # the sum of the groups' sizes, which no layout can beat
    units: int
    budget: int  # the slots that were allowed


def lay_out(
    groups: Groups, *, redundancy: float = 1.0, order: Sequence[str] | None = None, reorder: bool = True
) -> Layout:
    """Order units, with extra copies, so that each group lies in one short stretch.

    The result has at most ``redundancy`` × units slots, every unit, and a total span no greater than that
    of the start ``order``. That may repeat units and hold some that no group uses; by default it lists
    them as the groups first name them. Without ``reorder``, only single copies and moves are made.

    >>> layout = lay_out({"x": ["a", "b"], "y": ["a", "c"], "z": ["a", "d"]}, redundancy=1.5)
    >>> layout.span_before, layout.span, layout.order.count("a") > 1
    (9, 6, True)
    """
    check_number(redundancy, "the redundancy", MAX_TOTAL, least=1)
    named = Named(groups, order)
    budget = math.floor(Fraction(str(redundancy)) * len(named.units))
    if len(named.order) > budget:
        enough = math.ceil(len(named.order) / len(named.units) * 1000) / 1000
        raise InputError(
            f"the start order has {len(named.order):,} slots, and the redundancy allows {budget:,}",
            f"raise it to {enough}, or repeat fewer units",
        )
    before, best = stretches(named.groups, named.order).total, named.order
    if before > len(named.groups.items):
        # Units that no group uses would only stretch others, so they go last.
        unused = np.arange(named.used, len(named.units))
        room = min(budget - len(unused), 2 * len(named.groups.items) + len(named.order))
        starts = _starts(named, room) if reorder else [named.order]
        start = min(starts, key=lambda start: (stretches(named.groups, start).total, len(start)))
        best = np.concatenate([copy_and_move(named.groups, start, room), unused])
    return Layout(
        tuple(named.units[unit] for unit in best.tolist()),
        stretches(named.groups, best).total,
        before,
        len(named.groups.items),
        len(named.units),
        budget,
    )


def spans(groups: Groups, order: Sequence[str]) -> dict[str, int]:
    """Each group's span: the fewest consecutive slots of ``order`` that hold a copy of each of its units.

    >>> spans({"x": ["a", "d"]}, ["a", "b", "c", "d", "b", "a"])
    {'x': 3}
    """
    named = Named(groups, order)
    return dict(zip(groups, stretches(named.groups, named.order).lengths.tolist(), strict=True))


class Named:
    """Groups and an order as ids. Units that some group uses have the ids below ``used``."""

    def __init__(self, groups: Groups, order: Sequence[str] | None) -> None:
        ids: dict[str, int] = {}
        members, sizes = [], []
        for group, units in groups.items():
            check_name(group, "a group")
            found = [] if isinstance(units, str) else [ids.setdefault(unit, len(ids)) for unit in units]
            if not found:
                raise InputError(f"the group {quoted(group)} lists no units", "give it a list of one or more")
            members += found
            sizes.append(len(found))
            if len(members) > MAX_MEMBERS:
                raise InputError(
                    f"the groups have more than {MAX_MEMBERS:,} members", "lay them out in parts"
                )
        owners = np.repeat(np.arange(len(sizes)), sizes)
        self.groups = Lists.from_pairs(owners, np.array(members, np.int64), len(sizes))
        self.used = len(ids)
        slots = range(len(ids)) if order is None else [ids.setdefault(unit, len(ids)) for unit in order]
        self.order, self.units = np.array(slots, np.int64), list(ids)
        for unit in self.units:
            check_name(unit, "a unit")
        for unit_id in np.flatnonzero(np.bincount(self.order, minlength=len(ids)) == 0)[:1]:
            raise InputError(f"the order lacks the unit {quoted(self.units[unit_id])}", "list every unit")


def _starts(named: Named, room: int) -> Iterator[Ints]:
    """Layouts within ``room`` slots from which copies and moves might go on."""
    groups = named.groups
    given, swept = (
        named.order[named.order < named.used],
        lay_out_parts(groups, np.zeros(groups.size, np.int64)),
    )
    for order in (given, swept):
        yield order
        for parts in bands(groups, stretches(groups, order).slots, room):
            yield lay_out_parts(groups, parts)
    if (merged := clusters(groups, named.used, room)) is not None:
        yield lay_out_parts(groups, merged)
