"""Disks, their demand and their plans."""

import numpy as np

from nearcopy.errors import InputError, located
from nearcopy.files import FilePath
from nearcopy.formats.tables import Column, decoded, read_table, write_table
from nearcopy.model.pools import Disk, PoolDemand, PoolPlan


def read_disks(path: FilePath) -> tuple[Disk, ...]:
    table = read_table(path, (Column("disk"), Column("storage", "whole"), Column("load", "whole")))
    table.refuse_repeats("disk")
    disks = []
    for row, fields in enumerate(table.frame.select("disk", "storage", "load").iter_rows()):
        try:
            disks.append(Disk(*fields))
        except InputError as error:
            raise table.error(row, error.cause, error.remedy) from None
    return tuple(disks)


def read_pool_demand(path: FilePath) -> PoolDemand:
    """Repeated rows add up."""
    table = read_table(path, (Column("object"), Column("demand", "whole")))
    with located(path):
        return PoolDemand.from_ids(*table.encoded("object"), table.frame["demand"].to_numpy())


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


def read_pool_plan(path: FilePath) -> PoolPlan:
    """Without a `clients` column, every copy is idle."""
    columns = (Column("disk"), Column("object"), Column("clients", "whole", required=False))
    table = read_table(path, columns, allow_empty=True)
    (disks, disk_ids), (objects, object_ids) = table.encoded("disk"), table.encoded("object")
    clients = table.frame["clients"].to_numpy() if "clients" in table else np.zeros(len(table))
    with located(path):
        return PoolPlan.from_ids(disks, objects, disk_ids, object_ids, clients)


def write_pool_plan(path: FilePath, plan: PoolPlan) -> None:
    """Rows are sorted by disk and then object."""
    order = np.argsort(plan.disk_ids, kind="stable")
    write_table(
        path,
        {
            "disk": decoded(plan.disks, plan.disk_ids[order]),
            "object": decoded(plan.objects, plan.object_ids[order]),
            "clients": plan.clients[order],
        },
    )
