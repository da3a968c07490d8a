"""Memory with many distinct objects in the fleet: `python -m benchmarks.fleet_memory OBJECTS`.

Twenty streams report the objects, and keep nothing. One real agent holds 1,000 reactive copies.
"""

import asyncio
import sys
import tempfile
import urllib.request
from pathlib import Path

import psutil

from benchmarks.fleet_streams import stand_ins
from nearcopy.client import AsyncClient
from nearcopy.experiments.fleet.workload import FleetWorkload
from tests.system.harness import until
from tests.system.processes import Processes


def peak_mb(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def read_all(url, names):
    for name in names:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{url}/objects/{name}"
        ) as answer:
            answer.read()


async def main(objects):
    workload = FleetWorkload(21, objects // 20, 5, real=1)
    topology = workload.topology()
    real = topology.nodes[workload.real_numbers[0]]
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as fleet:
        (origin := fleet.folder / "origin").mkdir()
        for name in (names := [f"o{number}" for number in range(1000)]):
            (origin / name).write_bytes(bytes(1000))
        # A plan is made but not applied, since the streams would not act on it.
        coordinator = fleet.coordinator(topology, "--interval", "5s", "--replan", "manual", "--grace", 900)
        coordinator.wait_until_listening()
        agent = fleet.agent(real, origin)
        others = [node for node in topology.nodes if node != real]
        async with (
            stand_ins(fleet.address, others, workload.slots),
            AsyncClient(fleet.address, timeout=60) as client,
        ):

            async def all_live():
                await asyncio.sleep(1)
                return all(node.live for node in (await client.status()).nodes)

            await until(all_live, 600)
            await asyncio.to_thread(read_all, fleet.urls[real], names)
            await until(lambda: any(event["event"] == "period ended" for event in coordinator.events()), 600)
            await asyncio.sleep(5)
            (planning,) = psutil.Process(coordinator.popen.pid).children()
            own, planner = peak_mb(coordinator.popen.pid), peak_mb(planning.pid)
            print(
                f"{objects:,} objects; peaks: the agent {peak_mb(agent.popen.pid):.0f} MB with "
                f"{len(await client.contents(real)):,} copies, "
                f"the coordinator {own:.0f} MB, planning {planner:.0f} MB"
            )


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
