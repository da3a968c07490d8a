"""The demand of several pools in one table."""

import numpy as np

from nearcopy.errors import located
from nearcopy.files import FilePath
from nearcopy.formats.tables import Column, read_table
from nearcopy.model.pools import PoolDemand


def read_demand_of_pools(path: FilePath) -> dict[str, PoolDemand]:
    """Each pool's demand. Without a `pool` column there is one, under the empty name."""
    table = read_table(path, (Column("pool", required=False), Column("object"), Column("demand", "whole")))
    (objects, object_ids), clients = table.encoded("object"), table.frame["demand"].to_numpy()
    pools, pool_ids = table.encoded("pool") if "pool" in table else ([""], np.zeros(len(table), np.int32))
    with located(path):
        return {
            pool: PoolDemand.from_ids(objects, object_ids[rows], clients[rows])
            for index, pool in enumerate(pools)
            for rows in [pool_ids == index]
        }
