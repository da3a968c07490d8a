"""What the owner and a worker tell each other."""

from typing import NamedTuple

from nearcopy_agent.decisions.pieces import Copy
from nearcopy_agent.replies.access_log import Access
from nearcopy_agent.storage.open_copy import Cause

# From the owner


class WorkerSettings(NamedTuple):
    """The first message. The board's descriptor comes with it."""

    number: int
    node: str
    log_level: str
    gate: bytes  # pickled, since loading it reads files and may fail
    max_requests: int
    max_connections: int
    send_timeout: float
    shutdown_grace: float
    logs_access: bool


class Dealt(NamedTuple):
    """A client's connection comes with it."""

    client: str


class Loan(NamedTuple):
    """The copy's file comes with it, unless ``data`` has its bytes."""

    name: str
    drive: int
    spelling: str
    copy: Copy
    data: bytes | None


class NoLoan(NamedTuple):
    name: str


class Recall(NamedTuple):
    name: str


class StopServing(NamedTuple):
    pass


# From a worker


class Borrow(NamedTuple):
    name: str


class Passed(NamedTuple):
    """A socket comes with it, which carries one request of this client and its answer."""

    client: str


class RestWanted(NamedTuple):
    """A loan has failed at ``offset``. A socket comes with it, for the bytes from there to ``stop``."""

    loan: Loan
    offset: int
    cause: Cause
    start: int
    stop: int


class Served(NamedTuple):
    """Since the last such message."""

    requests: dict[str, int]  # by source
    hits: dict[tuple[str, int], list[int]]  # by name and size: how many, and the bytes that they read
    accesses: list[tuple[Access, int, float]]  # with the bytes sent, and when each ended
