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
    """Delete a copy, before anything is written into room that was reserved later."""

    name: str
    drive: int = 0


class Trim(NamedTuple):
    """Delete an object's pieces until they take at most ``size`` bytes, as promptly as a Drop."""

    name: str
    size: int


Instruction = Fetch | Cancel | Drop | Trim
