"""The headers with which agents read from each other, over /objects/NAME.

A request with PEER alone is answered from the disk or not at all. With RELAY too, an agent that outranks
the asker may fetch, but only from holders, from nodes that outrank it, and from the origin. So requests
cannot loop.
An agent of format 1 knows PEER, SEED and SAVING, and answers the rest as a plain range.
"""

from collections.abc import Iterable
from urllib.parse import quote, unquote

from nearcopy_agent.decisions.pieces import pieces_between
from nearcopy_agent.decisions.sizes import CHECKSUM_BYTES

# The generation that is wanted, after a `g`, since a header may not be empty.
PEER = "nearcopy-peer"
# In a request, asks for each piece to be followed by its checksum. In the answer, `START-STOP/SIZE`.
PIECES = "nearcopy-pieces"
# As its value in a request, asks for that also where the size is not known. The answer then repeats it.
ANY_SIZE = "any"
# The asker's name, escaped. With GET it asks the owner to fetch; with HEAD it only tells of a miss.
RELAY = "nearcopy-relay"
# Asks a seeder to wait for its own fetch. Its value is the sequence of the asker's plan.
SEED = "nearcopy-seed"
SEED_WAIT_SECONDS = 3.0
# Marks a read on a client's behalf. Its value is the latency that the copy saves that client.
SAVING = "nearcopy-saving"
# The asker's name, escaped. With HEAD, asks a home which nodes hold the object, and not for the object.
LOCATE = "nearcopy-locate"

# In answers:
HOLDERS = "nearcopy-holders"  # those that a home knows of, ``listed``; absent if it cannot tell
VALIDATOR = "nearcopy-validator"  # the origin's, after a `v`
RELAYED = "nearcopy-relayed"  # This refusal is the origin's.
DOUBTFUL = "nearcopy-doubtful"  # These pieces have not been checked against the ETag.
HERD = "nearcopy-herd"  # Several nodes have lately missed one object at once.


def listed(nodes: Iterable[str]) -> str:
    """After an `n`, since a header may not be empty."""
    return ",".join(["n", *(quote(node, safe="") for node in nodes)])


def nodes_in(header: str) -> list[str]:
    return [*map(unquote, header.split(",")[1:])]


def length_with_checksums(start: int, stop: int) -> int:
    return stop - start + CHECKSUM_BYTES * len(pieces_between(start, stop))
