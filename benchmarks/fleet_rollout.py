"""200 streams take a 1 % change to a 200,000-copy plan: `python -m benchmarks.fleet_rollout`."""

import asyncio
import tempfile
import time
from pathlib import Path

from benchmarks.fleet_streams import converged, stand_ins
from nearcopy.client import Admin, AsyncClient
from nearcopy.model import Demand
from tests.system.harness import regions
from tests.system.processes import Processes

SHARE, CHANGED = 1000, 10
TOPOLOGY = regions(10, 20, SHARE)


def demand(turn):
    numbers = range(turn * CHANGED, turn * CHANGED + SHARE)
    return Demand.from_rows(
        (node, f"videos/{node}/{i:06}.mp4", 1) for node in TOPOLOGY.nodes for i in numbers
    )


async def main():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as fleet:
        fleet.coordinator(TOPOLOGY).wait_until_listening()
        async with stand_ins(fleet.address, TOPOLOGY.nodes), AsyncClient(fleet.address, timeout=60) as client:
            with Admin(fleet.address) as admin:
                await converged(client, admin.propose(demand=demand(0), apply=True).version)
                await asyncio.sleep(5)  # The first plan's directory is still on its way to every stream.
                for turn in range(1, 6):
                    proposal = admin.propose(demand=demand(turn))
                    began = time.perf_counter()
                    await converged(client, admin.apply(proposal.proposal).version)
                    seconds, status = time.perf_counter() - began, await client.status()
                    print(
                        f"{proposal.moves:,} of {proposal.copies:,} copies changed; "
                        f"{len(status.nodes)} streams in {status.waves} waves acknowledged in {seconds:.2f} s"
                    )


if __name__ == "__main__":
    asyncio.run(main())
