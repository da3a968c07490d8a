"""Reading through a pool of real processes while one of them is killed."""

import threading
from concurrent.futures import ThreadPoolExecutor

from nearcopy.client import Admin, PoolReader
from nearcopy.model import Disk, Pool
from tests.system.harness import content, flat
from tests.system.processes import Processes, wait_until

DEMAND = {"hit": 12, "a": 3, "b": 2}
DISKS = ("d1", "d2", "d3")
# More than the sockets buffer, so that a read can be caught halfway.
CONTENT = {"hit": content("hit", 24 << 20), "a": content("a"), "b": content("b")}
MOST_READS = 20_000


def test_reads_survive_a_killed_disk(tmp_path):
    (origin := tmp_path / "origin").mkdir()
    for name, data in CONTENT.items():
        (origin / name).write_bytes(data)
    topology = flat(["n"], 1, pools=[Pool("vod", [Disk(name, 3, 10) for name in DISKS])])

    with Processes(tmp_path) as fleet, Admin(fleet.address, timeout=60, retries=60) as admin:
        coordinator = fleet.coordinator(topology, "--grace", 3)
        agents = {disk: fleet.agent(disk, origin) for disk in DISKS}
        wait_until(lambda: sum(node.live for node in admin.status().nodes) == len(DISKS))
        admin.propose(pool_demand={"vod": DEMAND}, apply=True)
        wait_until(lambda: admin.status().converged)
        reader, done = PoolReader(admin, "vod"), threading.Event()

        def keep_reading(name):
            for count in range(MOST_READS):
                assert reader.read(name) == CONTENT[name]
                if done.wait(0.02):
                    return count
            raise AssertionError("the pool never recovered")

        class Favourite:
            """Sends one read to the disk that is about to die."""

            def lookup_disks(self, name, **options):
                found = admin.lookup_disks(name, **options)
                return [disk._replace(share=float(disk.disk == victim)) for disk in found]

        victim = admin.lookup_disks("hit")[0].disk
        with ThreadPoolExecutor() as threads:
            readers = [threads.submit(keep_reading, name) for name in ("a", "b")]
            try:
                stream = PoolReader(Favourite()).stream("hit")
                first = next(stream)
                agents[victim].kill()
                assert first + b"".join(stream) == CONTENT["hit"]
                status = wait_until(lambda: (s := admin.status()).converged and s.version == 2 and s)
            finally:
                done.set()
            assert all(reads.result() > 1 for reads in readers)

        assert status.plan.reason == f"lost {victim}"
        assert status.plan.pools[0].served_before < status.pools[0].served == 17
        assert {disk.disk for disk in admin.lookup_disks("hit")} == {*DISKS} - {victim}
        events = [event["event"] for event in coordinator.events()]
        after = events[events.index("agent disconnected") :]
        assert after.index("clients reassigned") < after.index("version committed")
