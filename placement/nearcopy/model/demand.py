"""Who asks for what, and how often."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nearcopy.arrays import Floats, Ids, Ints, frozen, pair_keys
from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import MAX_TOTAL
from nearcopy.model.names import canonical, encode

UNKNOWN_SIZE = -1

_THREADED_ROWS = 1 << 20


@dataclass(frozen=True, eq=False, repr=False)
class Demand:
    """One row per node and object, sorted by their names. Build it with ``from_rows`` or ``from_ids``.

    >>> demand = Demand.from_rows([("ams", "a", 3), ("fra", "a", 1), ("ams", "a", 2)])
    >>> list(demand)
    [('ams', 'a', 5.0), ('fra', 'a', 1.0)]
    """

    nodes: tuple[str, ...]
    objects: tuple[str, ...]
    node_ids: Ids
    object_ids: Ids
    counts: Floats
    sizes: Ints  # bytes per object, not per row; UNKNOWN_SIZE where none was given

    @classmethod
    def from_rows(
        cls, rows: Iterable[tuple[str, str, float]], sizes: Mapping[str, int] | None = None
    ) -> Demand:
        """From (node, object, count) rows. Repeated rows add up."""
        listed = list(rows)
        nodes, node_ids = encode([row[0] for row in listed])
        objects, object_ids = encode([row[1] for row in listed])
        row_sizes = [sizes.get(row[1], UNKNOWN_SIZE) for row in listed] if sizes else None
        return cls.from_ids(nodes, objects, node_ids, object_ids, [row[2] for row in listed], row_sizes)

    @classmethod
    def from_ids(
        cls,
        nodes: Sequence[str],
        objects: Sequence[str],
        node_ids: ArrayLike,
        object_ids: ArrayLike,
        counts: ArrayLike | None = None,
        sizes: ArrayLike | None = None,
    ) -> Demand:
        """From columns with one entry per row, whose ids index ``nodes`` and ``objects``.

        With no ``counts`` each row counts once. An object's size is the largest in its rows.
        """
        nodes, asker = canonical(nodes, node_ids, "a node")
        objects, asked = canonical(objects, object_ids, "an object")
        weights = np.ones(len(asker)) if counts is None else _numbers(counts, "count")
        row_sizes = None if sizes is None else _numbers(sizes, "size")
        if any(len(c) != len(asker) for c in (asked, weights, row_sizes) if c is not None):
            raise InputError("the columns of the demand differ in length")

        def refuse(bad: np.ndarray, column: Floats, what: str, remedy: str) -> None:
            if bad.any():
                row = int(bad.argmax())
                pair = f"{quoted(objects[asked[row]])} at {quoted(nodes[asker[row]])}"
                raise InputError(f"the {what} of {pair} is {column[row]:g}", remedy)

        refuse(~(weights >= 0) | np.isinf(weights), weights, "count", "use a finite number, 0 or more")
        if weights.max(initial=0) > MAX_TOTAL or weights.sum() > MAX_TOTAL:
            raise InputError(f"the counts add up to more than {MAX_TOTAL:,}", "divide them all by one factor")
        object_sizes = np.full(len(objects), UNKNOWN_SIZE, np.int64)
        if row_sizes is not None:
            valid = (row_sizes >= UNKNOWN_SIZE) & (row_sizes <= MAX_TOTAL) & (row_sizes == row_sizes.round())
            refuse(~valid, row_sizes, "size", f"use a whole number of bytes from 0 to {MAX_TOTAL:,}")
            np.maximum.at(object_sizes, asked, row_sizes.astype(np.int64))
        asker, asked, weights = summed_rows(asker, asked, weights)
        return cls(nodes, objects, frozen(asker), frozen(asked), frozen(weights), frozen(object_sizes))

    @classmethod
    def sum(cls, parts: Sequence[Demand]) -> Demand:
        """The demand of all the ``parts`` together."""
        if not parts:
            return cls.from_rows([])
        node_starts = np.cumsum([0, *(len(part.nodes) for part in parts)])
        object_starts = np.cumsum([0, *(len(part.objects) for part in parts)])
        return cls.from_ids(
            [name for part in parts for name in part.nodes],
            [name for part in parts for name in part.objects],
            np.concatenate([part.node_ids + node_starts[i] for i, part in enumerate(parts)]),
            np.concatenate([part.object_ids + object_starts[i] for i, part in enumerate(parts)]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.sizes[part.object_ids] for part in parts]),
        )

    @property
    def total(self) -> float:
        """The number of requests."""
        return float(self.counts.sum())

    def __len__(self) -> int:
        return len(self.counts)

    def __iter__(self) -> Iterator[tuple[str, str, float]]:
        rows = zip(self.node_ids.tolist(), self.object_ids.tolist(), self.counts.tolist(), strict=True)
        return ((self.nodes[node], self.objects[item], count) for node, item, count in rows)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Demand)
            and (self.nodes, self.objects) == (other.nodes, other.objects)
            and all(
                np.array_equal(getattr(self, column), getattr(other, column))
                for column in ("node_ids", "object_ids", "counts", "sizes")
            )
        )

    def __repr__(self) -> str:
        return f"<Demand: {len(self):,} rows, {len(self.nodes):,} nodes, {len(self.objects):,} objects>"


def _numbers(column: ArrayLike, what: str) -> Floats:
    try:
        return np.asarray(column, np.float64).reshape(-1)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"a {what} of the demand is not a usable number ({error})") from error


def summed_rows(node_ids: Ids, object_ids: Ids, counts: Floats) -> tuple[Ids, Ids, Floats]:
    """Sort the rows and add up the repeated ones."""
    order = _pair_order(node_ids, object_ids)
    node_ids, object_ids, counts = node_ids[order], object_ids[order], counts[order]
    first = np.ones(len(order), np.bool_)
    first[1:] = (node_ids[1:] != node_ids[:-1]) | (object_ids[1:] != object_ids[:-1])
    if first.all():
        return node_ids, object_ids, counts
    if not np.array_equal(counts, counts.round()):
        # Fractions round differently in different orders, so repeated ones are added smallest first.
        counts = counts[np.lexsort((counts, first.cumsum()))]
    return node_ids[first], object_ids[first], np.add.reduceat(counts, np.flatnonzero(first))


def _pair_order(major: Ids, minor: Ids) -> Ints:
    """Where a row's ids and its number fit one word, a plain sort does the work of a far slower argsort."""
    major_bits, minor_bits = (int(ids.max(initial=0)).bit_length() for ids in (major, minor))
    row_bits = len(major).bit_length()
    if major_bits + minor_bits + row_bits > 63:
        return np.argsort(pair_keys(major, minor))
    words = major.astype(np.int64)
    words <<= minor_bits
    words |= minor
    words <<= row_bits
    words |= np.arange(len(words), dtype=np.uint32)
    if len(words) < _THREADED_ROWS:
        words.sort()
    else:
        words.partition(half := len(words) // 2)
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(np.ndarray.sort, (words[:half], words[half:])))
    words &= (1 << row_bits) - 1
    return words
