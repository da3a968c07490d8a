import pytest

from nearcopy import formats
from nearcopy.experiments.workloads import Workload


@pytest.fixture(scope="session")
def problem():
    """Large enough that improvement works by prices, and that selections take several rounds."""
    return Workload(nodes=27, objects=5000, depth=3, skew=0.8).generate()


@pytest.fixture(scope="session")
def files(problem, tmp_path_factory):
    folder = tmp_path_factory.mktemp("problem")
    formats.write_topology(folder / "topology.yaml", problem[0])
    formats.write_demand(folder / "demand.csv", problem[1])
    return folder / "topology.yaml", folder / "demand.csv"


@pytest.fixture
def shard(tmp_path):
    """Deals the rows of a table to files in a new directory, in turn."""
    import polars as pl

    def write(table, names):
        folder, rows = tmp_path / "shards", pl.read_csv(table)
        folder.mkdir()
        for number, name in enumerate(names):
            part = rows.gather_every(len(names), number)
            (part.write_parquet if name.endswith(".parquet") else part.write_csv)(folder / name)
        return folder

    return write
