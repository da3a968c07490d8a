"""Hits on two drives while a third hangs: `python -m benchmarks.fleet_drives`. It needs FUSE.

The target is a p99 under 50 ms. Other clients ask for the hung drive's copies all the while.
"""

import asyncio
import random
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np

from nearcopy.client import Admin
from nearcopy_agent.storage.files import file_key
from tests.faults.mounts import FaultyDrive
from tests.system.harness import content, flat, wants
from tests.system.processes import Processes, wait_until

SIZES = {f"o{number}": 1 << 20 if number % 20 == 0 else 20_000 for number in range(9000)}
CLIENTS, PAUSE_SECONDS = 8, 0.02  # of each kind, and between one client's requests
# The hang lasts until the drive has been given up, and its copies are fetched to the others.
PHASES = (
    ("all work", None, 10),
    ("one hangs", FaultyDrive.hang, 50),
    ("it is back", FaultyDrive.recover, 15),
)


async def read(http, names, seconds):
    """The time that each answer took."""
    times, deadline = [], time.monotonic() + seconds

    async def client():
        while (began := time.monotonic()) < deadline:
            name = random.choice(names)
            async with http.get(f"/objects/{name}") as response:
                body = await response.read()
            times.append(time.monotonic() - began)
            assert (response.status, len(body), body[:1000]) == (200, SIZES[name], content(name))
            await asyncio.sleep(PAUSE_SECONDS)

    await asyncio.gather(*(client() for _ in range(CLIENTS)))
    return times


def summary(times):
    median, p99, most = np.percentile(times, [50, 99, 100]) * 1000
    return f"{len(times):7,} reads, median {median:4.1f} ms, p99 {p99:5.1f} ms, slowest {most:5.0f} ms"


async def measure(url, faulty):
    files = {path.stem for path in faulty.behind.glob("objects/*/*")}
    its_own = [name for name in SIZES if file_key(name) in files]
    others = [name for name in SIZES if file_key(name) not in files]
    async with aiohttp.ClientSession(url) as http:
        for title, change, seconds in PHASES:
            if change:
                change(faulty)
            times = await asyncio.gather(read(http, others, seconds), read(http, its_own, seconds))
            print(
                f"{title}\n  on the other two: {summary(times[0])}\n  on that drive:    {summary(times[1])}"
            )


def main():
    with (
        tempfile.TemporaryDirectory() as temporary,
        Processes(folder := Path(temporary)) as fleet,
        FaultyDrive(folder / "faulty") as faulty,
        Admin(fleet.address, timeout=120, retries=30) as admin,
    ):
        (folder / "origin").mkdir()
        for name, size in SIZES.items():
            (folder / "origin" / name).write_bytes(content(name, size))
        fleet.coordinator(flat("a", len(SIZES))).wait_until_listening()
        fleet.agent("a", folder / "origin", "--cache", folder / "second", "--cache", faulty.path)
        admin.propose(demand=wants(SIZES, a=SIZES), apply=True)
        wait_until(lambda: admin.status().nodes[0].present == len(SIZES), 300)
        asyncio.run(measure(fleet.urls["a"], faulty))


if __name__ == "__main__":
    main()
