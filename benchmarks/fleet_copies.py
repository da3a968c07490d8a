"""An agent with a million copies: `python -m benchmarks.fleet_copies [--copies N] [--keep FOLDER]`.

The targets: the first hit within 3 s of a start, under 600 MB, and no block of the loop of 100 ms.
The copies take 5 GB and some minutes to make, so `--keep` leaves them for the next run.
"""

import argparse
import multiprocessing
import os
import random
import re
import sys
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from benchmarks.loop_blocks import NOTED_SECONDS, LoopBlock, read_blocks
from nearcopy.client import Admin
from nearcopy_agent.decisions.pieces import Copy, checksum
from nearcopy_agent.storage.folder import FIRST_PAGE, Folder
from tests.system.harness import content, flat, sha256, wants
from tests.system.processes import Processes, free_port, wait_until

HIT_SECONDS, MOST_SECONDS = 15, 900


def name_of(number):
    return f"packages/{number % 997:03}/release-{number:09}.tar.gz"


def stock_cache(path, names):
    """Leave just these copies in the folder, written as an agent writes them."""
    folder, missing, page = Folder(path, os.close), dict.fromkeys(names, True), FIRST_PAGE
    folder.open()
    while page:
        copies, page = folder.list_copies(page, 0)
        for name, _ in copies:
            if not missing.pop(name, False):
                folder.drop(name)
    for count, name in enumerate(missing):
        data = content(name)
        folder.promote(name, Copy(len(data), sha256(data), checksums=checksum(data)), data)
        if count % 50_000 == 0:
            folder.commit()
    folder.close()


def stock_origin(path, names):
    for name in names:
        if not (path / name).exists():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(content(name))


class AgentPort:
    """One connection, made again when it has ended."""

    def __init__(self, port):
        self._connection = HTTPConnection("127.0.0.1", port, timeout=60)

    def get(self, path):
        """The body and its source, or None if the agent does not answer."""
        with suppress(OSError, HTTPException):
            self._connection.request("GET", path)
            response = self._connection.getresponse()
            return response.read(), response.headers["Nearcopy-Source"]
        self.close()
        return None

    def hit(self, name):
        answer = self.get(f"/objects/{name}")
        assert answer in (None, (content(name), "local")), answer
        return answer

    def metric(self, name):
        time.sleep(0.2)
        text = self.get("/metrics")[0].decode()
        return float(re.search(rf"^nearcopy_agent_{name} (.*)", text, re.MULTILINE)[1])

    def close(self):
        self._connection.close()


def ask_for_health(port, path):
    with closing(AgentPort(port)) as agent, path.open("w", buffering=1) as waits:
        while True:
            time.sleep(0.01)
            began = time.monotonic()
            if agent.get("/healthz"):
                print(time.monotonic(), time.monotonic() - began, file=waits)


@contextmanager
def asking_for_health(port, path):
    """The file gets when each answer came and how long it took. A thread here would wait for the uploads."""
    asker = multiprocessing.get_context("spawn").Process(target=ask_for_health, args=(port, path))
    asker.start()
    try:
        yield path
    finally:
        asker.terminate()
        asker.join()


class Phases:
    def __init__(self, pid, notes, health_waits):
        self._status, self._notes, self._waits = Path(f"/proc/{pid}/status"), notes, health_waits
        self._began = 0.0
        self._last_ended = time.monotonic()
        print(f"{'':26}{'took':>8}{'peak':>9}{'block':>10}{'its CPU':>10}{'/healthz':>10}")

    def end(self, title):
        blocks = [block for block in read_blocks(self._notes) if block.ended > self._began]
        blocks.append(LoopBlock(0, NOTED_SECONDS, 0, ""))
        busiest = max(blocks, key=lambda block: block.cpu_seconds)
        longest = max(block.seconds for block in blocks)
        waits = [map(float, line.split()) for line in self._waits.read_text().splitlines()]
        slowest = max([wait for ended, wait in waits if ended > self._began], default=0)
        peak = int(re.search(r"VmHWM:\s*(\d+)", self._status.read_text())[1]) * 1024
        times = "".join(f"{seconds * 1000:7.0f} ms" for seconds in (longest, busiest.cpu_seconds, slowest))
        took = time.monotonic() - self._last_ended
        print(f"{title:26}{took:6.1f} s{peak / 1e6:6.0f} MB{times}  {busiest.place}", flush=True)
        self._began = self._last_ended = time.monotonic()


def roll_out(admin, names):
    version = admin.propose(demand=wants(dict.fromkeys(names, 1000), a=names), apply=True).version
    wait_for_node(admin, lambda node: node.accepted == version and node.present == len(names))
    wait_for_node(admin, lambda node: not node.extra)


def wait_for_node(admin, condition):
    def holds():
        time.sleep(0.5)
        (node,) = admin.status().nodes
        return node.live and condition(node)

    wait_until(holds, MOST_SECONDS)


def hit_at_random(agent, names):
    agent.close()  # The agent has ended it, for being idle.
    hits, deadline = 0, time.monotonic() + HIT_SECONDS
    while time.monotonic() < deadline:
        assert agent.hit(random.choice(names))
        hits += 1
    return hits


def measure(fleet, store, first, second):
    port, notes = free_port(), fleet.folder / "blocks"
    flags = ["--node", "a", "--origin", store / "origin", "--cache", store / "cache"]
    flags += ["--coordinator", fleet.address, "--listen", f"127.0.0.1:{port}"]
    began = time.monotonic()
    process = fleet.run("agent", *flags, wrapper=[sys.executable, "-m", "benchmarks.loop_blocks", notes])
    with (
        asking_for_health(port, fleet.folder / "waits") as waits,
        closing(AgentPort(port)) as agent,
        Admin(fleet.address, timeout=120, retries=30) as admin,
    ):
        wait_until(lambda: agent.hit(first[0]))  # the oldest, which is listed last
        print(f"{len(first):,} copies; the first hit {time.monotonic() - began:.2f} s after the start")
        phases = Phases(process.popen.pid, notes, waits)
        wait_until(lambda: agent.metric("held_objects") == len(first), MOST_SECONDS)
        phases.end("starts")
        coordinator = fleet.coordinator(flat("a", len(first)), "--interval", "1h")
        coordinator.wait_until_listening()
        wait_for_node(admin, lambda node: node.extra + node.reactive == len(first))
        phases.end("connects")
        roll_out(admin, first)
        phases.end("takes a plan of all")
        roll_out(admin, second)
        phases.end("takes a tenth anew")
        coordinator.kill()
        coordinator.start()
        coordinator.wait_until_listening()
        wait_for_node(admin, lambda node: node.accepted is not None and node.present == len(second))
        phases.end("reconnects")
        phases.end(f"serves {hit_at_random(agent, second):,} hits")
        assert agent.metric("damaged_total") == 0
    print("streams:", sum(event["event"] == "connected to the coordinator" for event in process.events()))
    assert process.terminate() == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=1_000_000)
    parser.add_argument("--keep", type=Path, help="a folder in which the copies stay")
    options = parser.parse_args()
    changed = options.copies // 10
    names = [*map(name_of, range(options.copies + changed))]
    with tempfile.TemporaryDirectory() as temporary, Processes(Path(temporary)) as fleet:
        store = options.keep or fleet.folder
        stock_cache(store / "cache", names[:-changed])
        stock_origin(store / "origin", names[-changed:])
        measure(fleet, store, names[:-changed], names[changed:])


if __name__ == "__main__":
    main()
