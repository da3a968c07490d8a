"""Requests in the order in which they came."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nearcopy.arrays import Floats, Ids, Ints, frozen
from nearcopy.errors import InputError
from nearcopy.model.demand import UNKNOWN_SIZE, Demand
from nearcopy.model.names import canonical, encode

MAX_REQUESTS = 50_000_000


def check_length(requests: float) -> None:
    if requests > MAX_REQUESTS:
        raise InputError(
            f"the trace has {requests:,.0f} requests",
            f"the limit is {MAX_REQUESTS:,}; take a shorter stretch",
        )


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """One row per request, earliest first. Build it with ``from_rows`` or ``from_ids``."""

    nodes: tuple[str, ...]
    objects: tuple[str, ...]
    node_ids: Ids
    object_ids: Ids
    times: Floats | None  # seconds
    sizes: Ints  # bytes per object, as in Demand
    bytes_read: Ints | None = None  # per request, and at most the size; None if all are whole downloads

    @classmethod
    def from_rows(
        cls,
        rows: Iterable[tuple[str, str]],
        times: ArrayLike | None = None,
        sizes: Mapping[str, int] | None = None,
        bytes_read: ArrayLike | None = None,
    ) -> Trace:
        """From (node, object) rows."""
        listed = list(rows)
        nodes, node_ids = encode([node for node, _ in listed])
        objects, object_ids = encode([name for _, name in listed])
        row_sizes = [sizes.get(name, UNKNOWN_SIZE) for _, name in listed] if sizes else None
        return cls.from_ids(nodes, objects, node_ids, object_ids, times, row_sizes, bytes_read)

    @classmethod
    def from_ids(
        cls,
        nodes: Sequence[str],
        objects: Sequence[str],
        node_ids: ArrayLike,
        object_ids: ArrayLike,
        times: ArrayLike | None = None,
        sizes: ArrayLike | None = None,
        bytes_read: ArrayLike | None = None,
    ) -> Trace:
        """From columns with one entry per request. Requests with equal times keep their order.

        In ``bytes_read``, -1 stands for the whole object.
        """
        nodes, askers = canonical(nodes, node_ids, "a node")
        objects, asked = canonical(objects, object_ids, "an object")
        check_length(len(askers))
        object_sizes = Demand.from_ids(nodes, objects, askers, asked, None, sizes).sizes
        read = None if bytes_read is None else _parts_read(bytes_read, object_sizes[asked].clip(0))
        if times is None:
            return cls(nodes, objects, frozen(askers.copy()), frozen(asked.copy()), None, object_sizes, read)
        seconds = np.asarray(times, np.float64)
        if seconds.shape != askers.shape or not np.isfinite(seconds).all():
            raise InputError("the times of the trace are unusable", "give each request a finite time")
        order = np.argsort(seconds, kind="stable")
        columns = frozen(askers[order]), frozen(asked[order]), frozen(seconds[order])
        return cls(nodes, objects, *columns, object_sizes, None if read is None else frozen(read[order]))

    def __len__(self) -> int:
        return len(self.node_ids)

    def __repr__(self) -> str:
        return f"<Trace: {len(self):,} requests, {len(self.nodes):,} nodes, {len(self.objects):,} objects>"


def _parts_read(bytes_read: ArrayLike, sizes: Ints) -> Ints | None:
    """``sizes`` are per request. Some logs count headers too, so more than the size is the size."""
    read = np.asarray(bytes_read, np.float64)
    if read.shape != sizes.shape or not ((read >= UNKNOWN_SIZE) & (read == read.round())).all():
        raise InputError("the bytes read in the trace are unusable", "give each request a whole number")
    parts = np.where(read == UNKNOWN_SIZE, sizes, np.minimum(read, sizes)).astype(np.int64)
    return frozen(parts) if (parts < sizes).any() else None
