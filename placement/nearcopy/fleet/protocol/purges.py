"""How the record of purges stays bounded.

Each purge has a serial number, with which its generation begins. When there are too many, the oldest are
forgotten, and the catalog's entry ``HORIZON`` says up to which. Whoever gets that entry forgets the same.
An agent that has not seen a purge as late as the horizon cannot tell which copies are stale, so it drops all.
"""

import secrets
from collections.abc import Iterable, Mapping

from nearcopy.fleet.protocol.sync_messages import UNKNOWN, ObjectInfo

HORIZON = ""  # No object has this name, so to an agent of release 0.1 the entry means nothing.
MAX_PURGES, _KEPT_SHARE = 100_000, 0.8  # Forgetting walks the whole catalog, so it takes many at once.


def new_generation(serial: int) -> str:
    """It is also random, so that none can come back after a restore."""
    return f"{serial}-{secrets.token_hex(4)}"


def _serial(generation: str) -> int:
    """0 for a purge by release 0.1, or for none."""
    serial, dash, _ = generation.partition("-")
    return int(serial) if dash else 0


def horizon_of(catalog: Mapping[str, ObjectInfo]) -> int:
    return _serial(catalog.get(HORIZON, UNKNOWN).generation)


def next_horizon(generations: Iterable[str], most: int) -> ObjectInfo:
    """The entry that leaves well under ``most`` of these purges, of which there are more now."""
    serials = sorted(map(_serial, generations), reverse=True)
    return ObjectInfo(new_generation(max(serials[int(most * _KEPT_SHARE)], 1)))


def forgotten(catalog: Mapping[str, ObjectInfo], update: Mapping[str, ObjectInfo]) -> list[str]:
    """The entries that ``update`` has made ``catalog`` forget. One with a digest or a size stays."""
    if not (horizon := horizon_of(update)):
        return []
    return [
        name
        for name, (generation, sha256, size) in catalog.items()
        if not sha256 and size is None and name != HORIZON and _serial(generation) <= horizon
    ]


def has_missed_purges(catalog: Mapping[str, ObjectInfo], horizon: int) -> bool:
    """Whether purges that the holder of ``catalog`` never saw have been forgotten."""
    return horizon > 0 and all(_serial(info.generation) < horizon for info in catalog.values())
