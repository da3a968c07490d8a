"""Cuts, stalls, corrupts and restarts an agent's sources at random, under whole and ranged reads.

Two holders and the origin stand behind proxies. Two readers, with little room, own each other's misses.
The origin's bytes are corrupted only for objects whose digests are on record: nothing else could tell.
"""

import asyncio
import random
import signal
from collections import Counter
from contextlib import suppress

import aiohttp
import psutil

from tests.faults.agents import disk_usage, group
from tests.faults.parties import MIB, Proxy, Stored, flipped, noise
from tests.system.harness import sha256

QUOTA = 12
SIZES = [0, 700, 300_000, MIB, 3 * MIB + 1, 4 * MIB + 1, 6 * MIB, 9 * MIB - 3, 14 * MIB + 77]
KINDS = ("held", "recorded", "plain", "bare", "changing")
_READERS, _MAX_READS = 6, 2_000_000


class Chaos:
    def __init__(self, agents, seed):
        self.agents, self.random = agents, random.Random(seed)
        self.faults, self.reads, self.peak, self.stopping = Counter(), Counter(), 0, False
        self.versions = {
            f"{kind}{size}": [noise(f"{kind}{size}{v}", size) for v in range(1 + (kind == "changing"))]
            for kind in KINDS
            for size in SIZES
        }

    async def run(self, count):
        agents = self.agents
        for name, (data, *_) in self.versions.items():
            bare = name.startswith("bare")
            agents.origin.objects[name] = Stored(data, None, None) if bare else Stored(data, '"0"')
        held = [name for name in self.versions if name.startswith("held")]
        recorded = {name: sha256(data[0]) for name, data in self.versions.items() if "recorded" in name}
        async with Proxy(agents.origin.port).serving() as path:
            topology = group(a=QUOTA, b=QUOTA, h=sum(SIZES) / MIB, i=sum(SIZES) / MIB)
            await agents.start(topology, "--fetch-timeout", 3, origin=path.url, proxied="abhi")
            await agents.rig.admin.record_digests(recorded)
            await agents.hold(h=held, i=held)
            path.tamper = self._tamper("origin", corrupts=False)
            for proxy in agents.proxies.values():
                proxy.tamper = self._tamper("peer", corrupts=True)
            async with asyncio.TaskGroup() as tasks:
                for work in (self._watch_quota(), self._disturb(), *(self._read() for _ in range(_READERS))):
                    tasks.create_task(work)
                while self.faults.total() < count and self.reads.total() < _MAX_READS:
                    await asyncio.sleep(0.1)
                self.stopping = True
            for proxy in (path, *agents.proxies.values()):
                proxy.tamper = None
            await self._check_recovery()

    def _tamper(self, party, *, corrupts):
        async def tamper(data):
            luck = self.random.random() * (MIB / 2 / max(len(data), 32 << 10))  # about once in 2 MiB
            if luck < 0.12:
                self.faults[f"{party} cut"] += 1
                raise ConnectionResetError
            if luck < 0.16:
                self.faults[f"{party} stalled"] += 1
                await asyncio.sleep(self.random.choice([0.02] * 50 + [0.3] * 10 + [4]))
            # A flipped header is beyond any check but TLS's.
            elif luck < 0.25 and corrupts and len(data) > 4096 and b"HTTP/1.1 " not in data:
                self.faults[f"{party} corrupted"] += 1
                return flipped(data, self.random.randrange(len(data)))
            return data

        return tamper

    async def _disturb(self):
        agents, choose = self.agents, self.random.choice
        while not self.stopping:
            await asyncio.sleep(self.random.uniform(0, 0.2))
            fault = choose(["changed", "poisoned", "rotted"] * 16 + ["frozen", "restarted"])
            if fault == "changed":
                name, version = f"changing{choose(SIZES)}", choose([0, 1])
                agents.origin.objects[name] = Stored(self.versions[name][version], f'"{version}"')
            elif fault == "poisoned":
                (data,) = self.versions[name := f"recorded{choose(SIZES[1:])}"]
                agents.origin.objects[name].data = flipped(data, self.random.randrange(len(data)))
                await asyncio.sleep(0.1)
                agents.origin.objects[name].data = data
            elif fault == "rotted":
                self._rot(choose("hi"))
            elif fault == "frozen":
                (popen := agents.daemons[choose("abhi")].popen).send_signal(signal.SIGSTOP)
                await asyncio.sleep(choose([0.2, 3]))
                popen.send_signal(signal.SIGCONT)
            else:
                agents.daemons[node := choose("abhi")].kill()
                self._check_log(node)
                self._rot(node)
                await agents.start_again(node)
            self.faults[fault] += 1

    def _rot(self, node):
        folder = self.agents.folder(node)
        with suppress(IndexError, FileNotFoundError, ValueError):
            path = self.random.choice(sorted([*folder.glob("objects/*/*"), *folder.glob("drafts/*")]))
            with path.open("r+b") as file:
                file.seek(at := self.random.randrange(path.stat().st_size))
                if (byte := file.read(1)) not in (b"", b"\0"):  # A hole is left a hole.
                    file.seek(at)
                    file.write(flipped(byte, 0))

    def _check_log(self, node):
        assert "Traceback" not in (log := self.agents.daemons[node].log.read_text()), log

    async def _read(self):
        while not self.stopping:
            node, (name, versions) = self.random.choice("ab"), self.random.choice([*self.versions.items()])
            size, headers = len(versions[0]), {}
            part = slice(None)
            if size and self.random.random() < 0.5:
                start = self.random.randrange(size)
                part = slice(start, start + self.random.choice([1, 5000, MIB, 5 * MIB]))
                headers["Range"] = f"bytes={start}-{part.stop - 1}"
            impatient = self.random.random() < 0.1
            try:
                async with asyncio.timeout(0.02 if impatient else 120):
                    answer = await self.agents.get(node, name, headers=headers)
            except aiohttp.ClientError as error:
                is_down = isinstance(error, aiohttp.ClientConnectorError)
                self.reads["the agent was down" if is_down else f"cut off: {name.rstrip('0123456789')}"] += 1
                await asyncio.sleep(0.05)
            except TimeoutError:
                assert impatient, f"a read of {name} hung"
                self.reads["abandoned"] += 1
            else:
                complete = answer.status in (200, 206)
                assert not complete or any(answer.body == data[part] for data in versions), (name, headers)
                self.reads["right" if complete else f"refused: {name.rstrip('0123456789')}"] += 1

    async def _watch_quota(self):
        """An agent is frozen while it is measured, since a walk through a changing folder is no snapshot."""
        while not self.stopping:
            await asyncio.sleep(0.05)
            for node in "ab":
                with suppress(psutil.Error):
                    if (process := self.agents.process(node)).status() == psutil.STATUS_STOPPED:
                        continue
                    process.suspend()
                    self.peak = max(self.peak, disk_usage(self.agents.folder(node)))
                    process.resume()
            assert self.peak <= QUOTA * MIB

    async def _check_recovery(self):
        await self.agents.connected()
        for node in "ab":
            for name, versions in self.versions.items():
                assert (await self.agents.get(node, name)).body in versions, (node, name)
        for node in "abhi":
            await self.agents.metric_when(node, "open_requests", 0)
        await self.agents.rig.status_when(lambda status: status.converged, 120)
