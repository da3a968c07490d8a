"""Many objects, and many slow readers: `python -m benchmarks.fleet_holding [objects] [readers]`."""

import asyncio
import os
import re
import resource
import socket
import sys
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.fleet_serving import MIB, origin_server
from nearcopy.client import Admin
from tests.system.harness import flat, wants
from tests.system.processes import Processes, wait_until

OBJECTS, IDLE_SECONDS = 100_000, 20
READERS, READ_BYTES, READ_RATE, READ_SECONDS = 1000, 24 * MIB, 100_000, 20
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def get(url):
    with suppress(OSError), DIRECT.open(url, timeout=20) as response:
        return response.read()
    return None


def many_objects():
    names = [f"packages/{i:011}" for i in range(OBJECTS)]
    with tempfile.TemporaryDirectory() as temporary, Processes(folder := Path(temporary)) as fleet:
        (folder / "origin/packages").mkdir(parents=True)
        for name in names:
            (folder / "origin" / name).write_bytes(os.urandom(1000))
        os.sync()
        fleet.coordinator(flat("a", OBJECTS)).wait_until_listening()
        (agent := fleet.agent("a", folder / "origin")).wait_until_listening()

        def metric(name):
            text = get(f"{fleet.urls['a']}/metrics").decode()
            time.sleep(0.5)  # A scrape costs the agent as much as ten fills.
            return float(re.search(rf"^nearcopy_agent_{name} (.*)", text, re.MULTILINE)[1])

        with Admin(fleet.address, timeout=120) as admin:
            proposal = admin.propose(demand=wants(a=names)).proposal
            began = time.monotonic()
            admin.apply(proposal)
            wait_until(lambda: metric("held_objects") == OBJECTS, 600)
            print(f"{OBJECTS:,} fills of 1 kB: {OBJECTS / (time.monotonic() - began):,.0f} a second")
            wait_until(lambda: admin.status().converged)
        process = psutil.Process(agent.popen.pid)
        time.sleep(2)
        process.cpu_percent()
        time.sleep(IDLE_SECONDS)
        print(f"idle: {process.cpu_percent():.1f} % of a core, {process.memory_info().rss / 1e6:.0f} MB")
        agent.terminate()
        began = time.monotonic()
        agent.start()
        wait_until(lambda: get(f"{fleet.urls['a']}/objects/{names[-1]}"))
        print(f"the first hit after a restart: {time.monotonic() - began:.2f} s")
        assert metric('requests_total{source="local"}') == 1


async def read_slowly(url, process):
    loop, buffer = asyncio.get_running_loop(), memoryview(bytearray(MIB))

    async def reader(number):
        with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) as sock:
            sock.setblocking(False)
            await loop.sock_sendall(sock, f"GET /objects/slow{number} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
            head, _, body = (await loop.sock_recv(sock, 4096)).partition(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            left = READ_BYTES - len(body)
            while left:
                # After a while the rest goes at full speed, or the run would take four minutes.
                is_slow = time.monotonic() - began < READ_SECONDS
                size = await loop.sock_recv_into(sock, buffer[:READ_RATE] if is_slow else buffer)
                assert size, "the answer was cut off"
                left -= size
                await asyncio.sleep(size / READ_RATE if is_slow else 0)

    readers, peak, waits = asyncio.gather(*map(reader, range(READERS))), 0, []
    began = time.monotonic()
    while not readers.done():
        await asyncio.sleep(1)
        peak = max(peak, process.memory_info().rss)
        if 5 < (asked := time.monotonic()) - began < READ_SECONDS:
            assert len(await asyncio.to_thread(get, f"{url}/objects/quick{len(waits)}")) == MIB
            waits.append(time.monotonic() - asked)
    await readers
    print(f"  all {READERS:,} served; at most {peak / 1e6:.0f} MB; another miss within {max(waits):.2f} s")


def slow_readers():
    resource.setrlimit(resource.RLIMIT_NOFILE, (8192, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    aliases = "location /slow { try_files /large =404; } location /quick { try_files /small =404; }"
    for capacity in (0, 2 << 30):
        print(f"slow readers of a node of {capacity >> 30} GiB:")
        with (
            tempfile.TemporaryDirectory() as temporary,
            Processes(folder := Path(temporary)) as fleet,
            origin_server(folder, aliases) as origin,
            Admin(fleet.address, retries=30) as admin,
        ):
            (folder / "objects/large").write_bytes(os.urandom(READ_BYTES))
            (folder / "objects/small").write_bytes(os.urandom(MIB))
            fleet.coordinator(flat("a", capacity, unit="bytes")).wait_until_listening()
            agent = fleet.agent("a", origin)
            wait_until(lambda: admin.status().nodes[0].live)
            asyncio.run(read_slowly(fleet.urls["a"], psutil.Process(agent.popen.pid)))


if __name__ == "__main__":
    parts = sys.argv[1:] or ["objects", "readers"]
    if "objects" in parts:
        many_objects()
    if "readers" in parts:
        slow_readers()
