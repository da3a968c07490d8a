"""What the live loop has learned, as bytes for the store.

It is a gzip stream of MessagePack values: a header, then each column as a run of slices. So neither writing
nor reading it takes much memory beside the forecast itself.
"""

import gzip
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from nearcopy.adaptive.forecast import Forecast, ForecastState
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.replanning import Replanner
from nearcopy.arrays import pair_keys
from nearcopy.errors import NearcopyError

FORMAT_VERSION = 1  # It also stands for the forecast's half-lives and pulls, which give the columns' meaning.
_SLICE = 1 << 16


def encode_forecast(replanner: Replanner) -> bytes:
    packer, out = msgpack.Packer(), BytesIO()
    with gzip.GzipFile(fileobj=out, mode="wb", compresslevel=1, mtime=0) as file:
        for value in _values(replanner):
            file.write(packer.pack(value))
    return out.getvalue()


def _values(replanner: Replanner) -> Iterator[object]:
    state, objects = replanner.forecast.state, replanner.objects
    yield {
        "format": FORMAT_VERSION,
        "nodes": replanner.nodes.names.tolist(),  # by id, as are the objects; nil for a free id
        "objects": len(objects),
        "pairs": len(state.pairs),
        "memory": state.memory.tolist(),
        "blend": state.blend.tolist(),
        "skill": state.skill.tolist(),
        "shares": replanner.shares,
    }
    for start in range(0, len(objects), _SLICE):
        yield objects.names[start : start + _SLICE].tolist()
    columns: list[NDArray[Any]] = [objects.sizes, state.pairs, *state.counts]
    for column in columns:
        for start in range(0, len(column), _SLICE):
            yield column[start : start + _SLICE].astype(column.dtype.newbyteorder("<")).tobytes()


def decode_forecast(blob: bytes, goal: FleetGoal) -> Replanner:
    """A replanner that has the forecast and the reactive shares, but no plan."""
    try:
        with gzip.GzipFile(fileobj=BytesIO(blob)) as file:
            return _replanner(msgpack.Unpacker(file, max_buffer_size=1 << 30), goal)
    except (
        OSError,
        EOFError,
        zlib.error,
        msgpack.UnpackException,
        ValueError,
        LookupError,
        TypeError,
    ) as error:
        raise NearcopyError("the stored forecast is damaged") from error


def _replanner(values: Any, goal: FleetGoal) -> Replanner:
    if (version := (header := values.unpack())["format"]) != FORMAT_VERSION:
        raise NearcopyError(f"the stored forecast has format {version}; this release reads {FORMAT_VERSION}")

    def column(kind: str, length: int) -> NDArray[Any]:
        whole = np.empty(length, kind)
        for start in range(0, length, _SLICE):
            part = values.unpack()
            whole[start : start + _SLICE] = part if kind == "O" else np.frombuffer(part, f"<{kind}")
        return whole

    replanner = Replanner(header["shares"], goal)
    names, sizes = column("O", header["objects"]), column("i8", header["objects"])
    # New tables give ids in order, so the pairs stay sorted.
    node_ids, object_ids = np.full(len(header["nodes"]), -1), np.full(len(names), -1)
    for table, old, ids in (
        (replanner.nodes, np.array(header["nodes"], object), node_ids),
        (replanner.objects, names, object_ids),
    ):
        in_use = np.fromiter((name is not None for name in old), np.bool_, len(old))
        ids[in_use] = table.ids_of(old[in_use].tolist())
    replanner.objects.sizes[object_ids[object_ids >= 0]] = sizes[object_ids >= 0]
    pairs = column("i8", header["pairs"])
    replanner.forecast = Forecast(
        ForecastState(
            pair_keys(object_ids[pairs >> 32], node_ids[pairs.astype(np.int32)]),
            tuple(column("f4", len(pairs)) for _ in header["memory"]),
            *(np.array(header[key], np.float64) for key in ("memory", "blend", "skill")),
        )
    )
    return replanner
