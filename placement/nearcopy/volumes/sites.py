"""Sites, sources and requests."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nearcopy.errors import InputError, quoted
from nearcopy.model.latency import LatencyMatrix

MAX_PAIRS = 2_000_000


class Request(NamedTuple):
    name: str
    source: str
    size: float


class NoRoomError(InputError):
    """A request was refused whole: the sites have too little room for it."""

    def __init__(self, cause: str, remedy: str = "", request: str = "") -> None:
        super().__init__(cause, remedy)
        self.request = request


class Geography:
    """The latency from each source to each site. Ids follow names, so row order changes nothing."""

    def __init__(self, sites: Iterable[str], matrix: LatencyMatrix) -> None:
        self.sites, self.sources = sorted(sites), sorted(matrix.sources)
        if not self.sites:
            raise InputError("there are no sites", "add one")
        if (pairs := len(self.sites) * len(self.sources)) > MAX_PAIRS:
            raise InputError(
                f"there are {pairs:,} pairs of a source and a site, and the limit is {MAX_PAIRS:,}",
                "merge sources that lie together",
            )
        self._site_ids = {name: i for i, name in enumerate(self.sites)}
        self._source_ids = {name: i for i, name in enumerate(self.sources)}
        rows = {name: i for i, name in enumerate(matrix.sources)}
        columns = {name: i for i, name in enumerate(matrix.targets)}
        for site in self.sites:
            if site not in columns:
                raise InputError(f"the latency matrix has no site {quoted(site)}", "add a column for it")
        self.latency = matrix.values[
            np.ix_([rows[s] for s in self.sources], [columns[s] for s in self.sites])
        ]

    def source_id(self, name: str) -> int:
        if name not in self._source_ids:
            raise InputError(f"the latency matrix has no source {quoted(name)}", "add a row for it")
        return self._source_ids[name]

    def site_id(self, name: str) -> int:
        if name not in self._site_ids:
            raise InputError(f"there is no site {quoted(name)}", "list it, with capacity 0 if it is closing")
        return self._site_ids[name]
