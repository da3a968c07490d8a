"""A process that looks objects up on a schedule, until its input ends, and then prints what it saw.

Each lookup is timed from when it was due, so a stall counts against every one that it delays.
"""

import asyncio
import gc
import json
import sys
import time

import numpy as np

from nearcopy.client import AsyncClient, CoordinatorError
from nearcopy.experiments.fleet.workload import FleetWorkload, name_of

PER_SECOND = 100
_TIMEOUT_SECONDS = 30


async def main() -> None:
    order = json.loads(sys.stdin.readline())
    workload = FleetWorkload(**order["workload"])
    nodes, random = workload.topology().nodes, np.random.default_rng(workload.seed)
    seen: list[tuple[float, float, bool]] = []  # when each was due, its latency, and whether it was answered
    ended = asyncio.create_task(asyncio.to_thread(sys.stdin.read))

    async def look_up(due: float) -> None:
        name, node = name_of(int(workload.ranks(random, 1)[0])), nodes[random.integers(len(nodes))]
        try:
            await client.lookup(name, node=node)
        except CoordinatorError:
            seen.append((due, time.monotonic() - due, False))
        else:
            seen.append((due, time.monotonic() - due, True))

    async with (
        AsyncClient(order["coordinator"], timeout=_TIMEOUT_SECONDS) as client,
        asyncio.TaskGroup() as calls,
    ):
        await client.lookup("ready")
        print("{}", flush=True)
        due = time.monotonic()
        while not ended.done():
            await asyncio.sleep((due := due + 1 / PER_SECOND) - time.monotonic())
            calls.create_task(look_up(due))
    print(json.dumps(seen), flush=True)


if __name__ == "__main__":
    gc.disable()
    asyncio.run(main())
