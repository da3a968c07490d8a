"""The sizes in which objects move. Other modules give theirs in pieces, so a simulation can shrink all."""

from nearcopy.adaptive import cache

PIECE_BYTES = 1 << 20  # part of the cache's format, and of the protocol between agents
CHECKSUM_BYTES = 8
SMALL_BYTES = cache.SMALL_BYTES  # Such an object is fetched and checked whole before any of it is sent.
MAX_OBJECT_BYTES = 5 << 40
NO_END = 1 << 62  # the end of an object whose size is not known
