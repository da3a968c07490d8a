"""Disks, their demand and their plans."""

import numpy as np

from nearcopy.errors import InputError, located
from nearcopy.files import FilePath
from nearcopy.formats.keys import refuse_repeats
from nearcopy.formats.tables import Column, decoded, read_table, write_table
from nearcopy.model.pools import Disk, PoolDemand, PoolPlan


def read_disks(path: FilePath) -> tuple[Disk, ...]:
    table = read_table(path, (Column("disk"), Column("storage", "whole"), Column("load", "whole")))
    refuse_repeats(table, "disk")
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
