"""What the node's decisions ask of the cache."""

from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import Wanted


class Fetch(NamedTuple):
    """Get an object, and answer with exactly one of ``fetched``, ``failed`` and ``postponed``."""

    name: str
    wanted: Wanted


class Cancel(NamedTuple):
    """Stop a fetch if that is still possible. It must be answered all the same."""

    name: str


class Drop(NamedTuple):
    """Delete a copy, before anything that is asked for later is written."""

    name: str


class Trim(NamedTuple):
    """Delete an object's loose pieces until they take at most ``size`` bytes, as promptly as a Drop."""

    name: str
    size: int


Instruction = Fetch | Cancel | Drop | Trim
