"""How an agent that has just connected gets its part of the directory without getting what it has.

It sends digests of its topology, its catalog and each bucket of its entries, and is sent whatever differs.
The coordinator keeps nothing for this, so it works after a restart and with another coordinator.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from nearcopy.arrays import Flags, Ints
from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate, ProtocolError
from nearcopy.holders.entries import MAX_BUCKETS, Digests, buckets_of, digests_of
from nearcopy.model import Topology
from nearcopy.model.vocabulary import THIS_RELEASE
from nearcopy.v1 import common_pb2, sync_pb2


class Known(NamedTuple):
    """Digests of what a directory holds."""

    topology: int
    catalog: int
    buckets: Digests


def topology_digest(topology: Topology | None, release: int = THIS_RELEASE) -> int:
    """As an agent of ``release`` works it out, from what it was sent."""
    return xxh3_64_intdigest(wire.encode_topology(topology, release).encode()) if topology else 0


def encode_known(directory: Directory) -> sync_pb2.Known:
    return sync_pb2.Known(
        topology=topology_digest(directory.topology),
        catalog=directory.catalog_digest,
        buckets=digests_of(directory.table.entries()).astype("<u4").tobytes(),
    )


def decode_known(message: sync_pb2.Known) -> Known:
    count, rest = divmod(len(buckets := message.buckets), 4)
    if rest or count.bit_count() != 1 or count > MAX_BUCKETS:
        raise ProtocolError("the digests of the agent's directory are malformed")
    return Known(message.topology, message.catalog, np.frombuffer(buckets, "<u4"))


def difference(wanted: Ints, buckets: Digests) -> tuple[Flags, Ints]:
    """The buckets that an agent with these digests can keep, and the entries that it needs for the others."""
    kept = digests_of(wanted, len(buckets)) == buckets
    return kept, wanted[~kept[buckets_of(wanted, len(kept))]] if kept.any() else wanted


def encode_resumption(reach: int, same_catalog: bool, kept: Flags | None) -> common_pb2.Resumption:
    message = common_pb2.Resumption(reach=reach, same_catalog=same_catalog)
    if kept is not None:
        message.buckets, message.kept = len(kept), np.packbits(kept).tobytes()
    return message


def decode_update(message: common_pb2.DirectoryUpdate, directory: Directory) -> DirectoryUpdate:
    """A snapshot is completed from ``directory`` with the parts that were not sent again."""
    update = wire.decode_directory(message)
    if not message.HasField("resumption"):
        return update
    resumption, kept = message.resumption, None
    if resumption.buckets:
        kept = np.unpackbits(np.frombuffer(resumption.kept, np.uint8), count=resumption.buckets).view(bool)
    return replace(
        update,
        topology=update.topology or directory.topology,
        catalog=directory.catalog if resumption.same_catalog else update.catalog,
        reach=resumption.reach,
        kept_buckets=kept,
    )
