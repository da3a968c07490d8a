"""Where a pool's clients go now, which depends on what its disks hold as well as on the plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearcopy.fleet.protocol.pool_messages import Routes
from nearcopy.model import Disk
from nearcopy.model.pools import PoolPlan


class Routing(NamedTuple):
    """An assignment of clients to copies, without the copies that lookups can do without."""

    routes: Routes
    clients: dict[str, int]  # by disk


def routing_of(plan: PoolPlan, disks: Sequence[Disk]) -> Routing:
    """``disks`` are those that may take clients."""
    totals = np.zeros(len(plan.disks), np.int64)
    np.add.at(totals, plan.disk_ids, plan.clients)
    clients = dict(zip(plan.disks, totals.tolist(), strict=True))
    rows = np.bincount(plan.object_ids)[plan.object_ids] > 1
    several: dict[str, dict[str, int]] = {}
    for disk, item, count in zip(plan.disk_ids[rows], plan.object_ids[rows], plan.clients[rows], strict=True):
        several.setdefault(plan.objects[item], {})[plan.disks[disk]] = int(count)
    spare = [disk.name for disk in disks if clients.get(disk.name, 0) < disk.load]
    return Routing(Routes(several, spare or [disk.name for disk in disks if disk.load]), clients)
