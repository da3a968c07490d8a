"""Demand that stays in its files until the actors read it."""

from pathlib import Path

from nearcopy.files import FilePath
from nearcopy.hierarchy.problem.objective import Objective
from nearcopy.hierarchy.workers.demand_loading import DemandSource
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.model import Topology


class Shards:
    """A directory of demand tables. Pass it to ``plan`` in place of a ``Demand``, with a ``RayEngine``.

    Every machine must see the directory at the same path. Rows may be divided among the files in any
    way, and repeated ones add up. Each file is read whole by one actor, so have at least as many files
    as actors. The driver holds no rows. With ``plan_to_shards`` it holds no names or copies either.

    ``drop_unsized`` is as in ``formats.read_demand``.
    """

    def __init__(self, directory: FilePath, *, drop_unsized: bool = False) -> None:
        self.drop_unsized = drop_unsized
        self.directory = Path(directory).absolute()
        self.total: float | None = None  # the number of requests, once a plan has read them

    def __repr__(self) -> str:
        return f"Shards({str(self.directory)!r})"

    def _source(self, topology: Topology, engine: Engine, objective: Objective) -> DemandSource:
        from nearcopy.cluster.reading import ShardedDemand  # Only actors that read need to load Polars.

        source = ShardedDemand(
            self.directory, topology, engine, objective, names=True, drop_unsized=self.drop_unsized
        )
        self.total = source.requests
        return source
