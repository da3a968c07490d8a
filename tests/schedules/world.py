"""One schedule: a few agents under random reads, plans and faults, and then in calm weather."""

import asyncio
import errno
import hashlib
import math
import re
from collections import Counter
from functools import cache
from itertools import count
from random import Random

from nearcopy.fleet.protocol.sync_messages import (
    Assignment,
    DirectoryUpdate,
    Holdings,
    Member,
    Mode,
    ObjectInfo,
    Version,
    Wanted,
    canonical,
)
from nearcopy.model import Group, Node, Topology
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.messages import CutOffError, Response
from nearcopy_agent.replies.heads import Head
from nearcopy_agent.transfers.asks import Ask
from tests.schedules.machines import Machine
from tests.schedules.network import ERROR_PAGE, Network, Origin, Stored, body_of, request_for

P = PIECE_BYTES
SIZES = (0, 9, 50, P, 3 * P + 1, 4 * P + 1, 5 * P, 5 * P, 6 * P - 3, 7 * P, 9 * P, 13 * P + 77)
MANNERS = ("plain", "plain", "plain", "bare", "replicas", "rangeless", "chunked")
READ_SECONDS, CALM_SECONDS = 300, 120


@cache
def versions_of(size):
    """The first, one with the same start, one that differs throughout, and one of another size."""
    first, other = Random(size).randbytes(size), Random(-size - 1).randbytes(size + 5)
    return [first, first[: size // 3] + other[size // 3 : size], other[:size], other]


@cache
def sha256(data):
    return hashlib.sha256(data).hexdigest()


@cache
def topology_of(capacities, latency, counts_bytes):
    nodes = [Node(name, capacity) for name, capacity in zip("abc", capacities, strict=False)]
    return Topology(Group("all", latency, nodes), 100, "bytes" if counts_bytes else "objects")


class World:
    """It plays the coordinator, whose own protocol tests/system/test_simulation.py covers."""

    def __init__(self, random):
        self.random, self.events, self.story = random, Counter(), []
        self.network, self.origin = Network(random, self.events), Origin(random)
        self.network.listen("origin", self.origin.handle)
        self.origin.objects = {
            name: Stored(versions_of(random.choice(SIZES)), random.choice(MANNERS))
            for name in "xyz"[: random.choice((1, 1, 2, 2, 3))]
        }
        self.names, self.catalog, self.serials = [*self.origin.objects], {}, count(1)
        self.history = {name: [[0]] for name in self.names}  # the versions that the origin had, by purge
        counts_bytes = random.random() < 0.7
        choices = (0, 3 * P, 8 * P, 12 * P, 40 * P) if counts_bytes else (0, 1, 2, 3)
        capacities = tuple(random.choice(choices) for _ in range(random.choice((1, 1, 2, 2, 3))))
        self.topology = topology_of(capacities, random.choice((10, 10, 60)), counts_bytes)
        self.machines = [
            Machine(node, self.topology.capacity(node), counts_bytes, self.network, random)
            for node in self.topology.nodes
        ]
        self.mode = Mode(reactive := random.random() < 0.8, reactive, reactive and random.random() < 0.3)
        self.shares, self.present = {}, {machine.name: set() for machine in self.machines}
        self.is_tainted = False  # Some bytes were corrupted, so an answer that is cut off may have them.
        self.failures, self._healings = [], []

    def note(self, event, *details):
        self.events[event] += 1
        self.story.append((round(asyncio.get_running_loop().time(), 6), event, *details))

    async def run(self):
        random = self.random
        for machine in self.machines:
            await self.start(machine)
        self.network.chance = random.choice((0, 0.03, 0.1, 0.25))
        self.network.delay = random.choice((0, 0.01, 0.04, 0.1))
        self.is_tainted = self.network.corrupts = random.random() < 0.2
        troubles = random.sample(TROUBLES, random.randrange(1, 4))
        for machine in self.machines:
            await random.choice((World.plan, World.plan, World.read))(
                self, machine, random.choice(self.names)
            )
        if random.random() < 0.25:
            await self.purge(None, random.choice(self.names))
        await asyncio.sleep(random.choice((0, 0, 0.6)))
        for _ in range(random.randrange(4, 14)):
            deed = random.choice([World.read] * 5 + [World.plan] + troubles * 2)
            await deed(self, random.choice(self.machines), random.choice(self.names))
            await asyncio.sleep(random.choice((0, 0, 0.002, 0.02, 0.02, 0.1, 0.3)))
            self.gossip()
        await self.end_reads()
        await self.calm_down()
        for machine in self.machines:
            await machine.stop()
            machine.check_after_its_stop()

    # The coordinator

    async def start(self, machine):
        await machine.start()
        await machine.cache.settled()
        members = {each.name: Member(f"http://{each.name}", True) for each in self.machines}
        holdings = [Holdings(node, sorted(names)) for node, names in self.present.items()]
        machine.node.connected()
        machine.cache.set_mode(self.mode)
        machine.cache.update_directory(
            DirectoryUpdate(True, self.topology, members, holdings, dict(self.catalog))
        )
        machine.purges = Counter({name: len(purges) - 1 for name, purges in self.history.items()})
        self.assign(machine)

    def gossip(self):
        changes = []
        for machine in self.machines:
            report, present = machine.cache.report(), self.present[machine.name]
            gone = present - report.present.keys() if report.serial == 1 else {*report.absent, *report.failed}
            present.difference_update(gone)
            present.update(report.present)
            changes += (
                [Holdings(machine.name, sorted(report.present), sorted(gone))]
                if gone or report.present
                else []
            )
        for machine in self.machines if changes else ():
            machine.cache.update_directory(DirectoryUpdate(holdings=changes))

    def assign(self, machine):
        if (share := self.shares.get(machine.name)) is not None:
            serial, keep = next(self.serials), self.random.sample(self.names, self.random.randrange(2))
            room = machine.capacity, machine.counts_bytes
            machine.cache.assign(Assignment(serial, Version("s", serial), None, *room, share, (), keep))

    async def plan(self, machine, _):
        share, room, random = {}, machine.capacity, self.random
        for name in random.sample(self.names, random.randrange(len(self.names) + 1)):
            size = max(map(len, self.origin.objects[name].versions))
            if (need := size if machine.counts_bytes else 1) <= room:
                room -= need
                seeder = random.choice(
                    ["", "", *(each.name for each in self.machines if each is not machine)]
                )
                share[random.choice((name, name, f"/{name}"))] = Wanted(random.choice((size, 0)), seeder)
        self.note("plan", machine.name, share)
        self.shares[machine.name] = share
        self.assign(machine)

    async def purge(self, _, name):
        item, before = self.origin.objects[name], self.catalog.get(name)
        digest = sha256(item.versions[item.current]) if self.random.random() < 0.5 else ""
        self.catalog[name] = self.catalog[f"/{name}"] = info = ObjectInfo(f"{next(self.serials)}-g", digest)
        self.history[name].append([item.current])
        self.note("purge", name, bool(digest), bool(before))
        for machine in self.machines:
            machine.cache.update_directory(DirectoryUpdate(catalog={name: info, f"/{name}": info}))
            machine.purges[name] += 1
            await asyncio.sleep(self.random.choice((0, 0.02)))

    # Troubles

    async def replace(self, _, name):
        item = self.origin.objects[name]
        item.current = self.random.randrange(len(item.versions))
        for versions in self.history[name]:
            versions.append(item.current)
        self.note("replace", name, item.current)
        if self.random.random() < 0.7:
            self.network.cut("origin")

    async def cut(self, machine, _):
        host = self.random.choice(("origin", machine.name))
        self.note("connections cut", host)
        self.network.cut(host)

    async def refuse(self, _, name):
        item = self.origin.objects[name]
        item.refusal = self.random.choice(("404", "500", "429", "error page", "error page"))
        self.note(f"origin {item.refusal}", name)
        self.heal_later(lambda: setattr(item, "refusal", ""), self.random.choice((0.05, 0.5)))

    async def hang(self, machine, _):
        device, seconds = self.random.choice(machine.devices), self.random.choice((0.5, 3, 3, 7, math.inf))
        device.hung = self.random.choice(("all", "all", "writes"))
        machine.excused.add(device)
        self.note("drive hangs", machine.name, device.number, device.hung, seconds)
        self.heal_later(device.heal, seconds)

    async def fail(self, machine, _):
        device = self.random.choice(machine.devices)
        device.error = self.random.choice((errno.EIO, errno.EROFS, errno.EMFILE))
        machine.excused.add(device)
        self.note("drive fails", machine.name, device.number, device.error)
        self.heal_later(device.heal, self.random.choice((0.05, 1.5)))

    async def fill_up(self, machine, _):
        device, kind = self.random.choice(machine.devices), self.random.choice(("size", "hidden_size"))
        setattr(device, kind, device.used + self.random.randrange(6 * P))
        self.note("drive fills", machine.name, device.number, kind)
        self.heal_later(lambda: setattr(device, kind, 1 << 40), self.random.choice((1.5, math.inf)))

    async def rot(self, machine, _):
        device = self.random.choice(machine.devices)
        if blobs := [blob for blob in device.blobs if blob.size]:
            blob = self.random.choice(blobs)
            piece = self.random.choice([piece for piece in blob.pieces.values() if piece])
            # Under a copy that is being sent only the kernel's cache is trusted, so this waits for a restart.
            await self.stop(machine, crash=True)
            piece[self.random.randrange(len(piece))] ^= 1
            self.is_tainted = True
            self.note("rot", machine.name, device.number)
            await self.start(machine)

    async def empty(self, machine, _):
        device = self.random.choice(machine.devices)
        device.empty()
        machine.excused.add(device)
        self.note("drive emptied", machine.name, device.number)

    async def restart(self, machine, _):
        crash = self.random.random() < 0.6
        self.note("crash" if crash else "restart", machine.name)
        await self.stop(machine, crash=crash)
        if self.random.random() < 0.3:
            machine.max_bytes = min(machine.max_bytes, self.random.choice((2 * P, 8 * P)))
        await self.start(machine)

    async def stop(self, machine, *, crash):
        await machine.stop(crash=crash)
        machine.check_after_its_stop()

    def heal_later(self, heal, seconds):
        """At the latest once the reads have ended, so none of them may wait for it."""
        self._healings.append(heal)
        if seconds < math.inf:
            asyncio.get_running_loop().call_later(seconds, heal)

    # Clients

    async def read(self, machine, name):
        task = asyncio.create_task(self._read(machine, name))
        machine.clients[task] = None
        task.add_done_callback(machine.clients.pop)
        task.add_done_callback(lambda _: task.cancelled() or self.failures.append(task.exception()))
        if self.random.random() < 0.1:
            asyncio.get_running_loop().call_later(self.random.choice((0, 0.01, 0.05)), task.cancel)

    async def end_reads(self):
        clients = [client for machine in self.machines for client in machine.clients]
        assert not clients or not (await asyncio.wait(clients, timeout=READ_SECONDS))[1], "a read hangs"
        await asyncio.sleep(0)
        if failure := next(filter(None, self.failures), None):
            raise failure

    async def _read(self, machine, name, *, must_succeed=False):
        random, item = self.random, self.origin.objects[name]
        allowed, size = self.history[name][machine.purges[name]], len(item.versions[0])
        digest = machine.node.directory.info(name).sha256
        part, headers, method = (
            slice(0, None),
            {},
            "GET" if must_succeed or random.random() < 0.93 else "HEAD",
        )
        if size and not must_succeed and random.random() < 0.5:
            start = random.randrange(size)
            part = slice(start, min(start + random.choice((1, 100, P, 5 * P)), size))
            headers["Range"] = f"bytes={part.start}-{part.stop - 1}"
        request = request_for(method, "", headers, secure=random.random() < 0.5)
        self.note("read", machine.name, name, method, part.start, part.stop)
        try:
            response = await self._reply(machine, request, name, part)
        except FetchError as error:
            assert not must_succeed, f"{machine.name} refuses {name}: {error}"
            return self.note("refused", machine.name, name, str(error))
        body, is_complete = await self._receive(request, response, slowly=not must_succeed)
        self.note("complete" if is_complete else "cut off", machine.name, name, response.status, len(body))
        assert is_complete or not must_succeed, f"{machine.name} cuts {name} off"
        if method == "HEAD" or response.status == 416 or (self.is_tainted and not is_complete):
            return None
        versions = [item.versions[number] for number in allowed]
        if "no-store" in response.headers.get("Cache-Control", "") or (digest and not is_complete):
            versions.append(ERROR_PAGE)
        if etag := re.fullmatch('"([0-9a-f]{64})"', response.headers.get("ETag", "")):
            digest = digest or etag[1]
        if digest and is_complete and len(self.history[name]) - 1 == self._purges_by(allowed, name):
            versions = [data for data in versions if sha256(data) == digest]
        parts = [data[part] if response.status == 206 else data for data in versions]
        is_right = body in parts if is_complete else any(data.startswith(body) for data in parts)
        assert is_right, (
            f"{machine.name} gave wrong bytes of {name}, {'complete' if is_complete else 'cut off'}"
        )
        return None

    def _purges_by(self, allowed, name):
        return next(number for number, each in enumerate(self.history[name]) if each is allowed)

    async def _reply(self, machine, request, name, part):
        if part.stop is None or request.method == "HEAD" or self.random.random() < 0.8:
            return machine.replies.at_once(request, name) or await machine.replies.reply(request, name)

        def head(opened):
            """As a mirror does, which knows the size from a page."""
            if (opened.about.size or part.stop) < part.stop or opened.about.size == 0:
                raise FetchError("it is shorter than its page says")
            return Head(Response(206, {"Content-Length": str(part.stop - part.start)}), part.start, part.stop)

        return await machine.replies.reply_under(head, request, name, Ask.of(part.start, part.stop))

    async def _receive(self, request, response, *, slowly):
        body, pause = b"", self.random.choice((0, 0, 0, 0.01, 0.3)) if slowly else 0
        chunks = body_of(response)
        try:
            if request.method == "GET":
                async for chunk in chunks:
                    body += chunk
                    if pause and chunk:
                        await asyncio.sleep(pause)
                assert int(response.headers.get("Content-Length", len(body))) == len(body), "a wrong length"
        except CutOffError:
            return body, False
        finally:
            await chunks.aclose()
            response.end(len(body))
        return body, True

    # The calm

    async def calm_down(self):
        """Every read now succeeds, every plan comes to be held, and every account is right."""
        self.note("calm")
        self.network.chance = 0
        for heal in self._healings:
            heal()
        for name, item in self.origin.objects.items():
            if self.catalog.get(name, ObjectInfo()).sha256 not in ("", sha256(item.versions[item.current])):
                await self.purge(None, name)
        await self.eventually(self._check_rest)
        await self.eventually(self._read_once_more)
        await self.eventually(self._check_rest)

    async def eventually(self, check):
        """A stall, a pause or a peer's bad name takes some seconds to pass."""
        waited, pause = 0, 0.05
        while True:
            try:
                return await check()
            except AssertionError as error:
                if waited > CALM_SECONDS or "wrong" in str(error):
                    raise
            await asyncio.sleep(pause)
            waited, pause = waited + pause, min(2 * pause, 2)  # A fill that is retried rests only briefly.
            self.gossip()

    async def _read_once_more(self):
        async with asyncio.timeout(READ_SECONDS):
            await self._read(
                self.random.choice(self.machines), self.random.choice(self.names), must_succeed=True
            )

    async def _check_rest(self):
        for machine in self.machines:
            machine.check_at_rest()
            for spelling in self.shares.get(machine.name, ()) if machine.max_bytes == math.inf else ():
                assert spelling in self.present[machine.name], f"{machine.name} never reports {spelling}"
            for device in machine.devices:
                for spelling, copy in device.records.items():
                    name = canonical(spelling)
                    versions = [self.origin.objects[name].versions[each] for each in self.history[name][-1]]
                    assert copy.sha256 in map(sha256, versions), f"{machine.name} keeps a bad copy of {name}"


TROUBLES = [
    *(World.replace, World.replace, World.replace, World.cut, World.purge, World.refuse),
    *(World.hang, World.fail, World.fill_up, World.rot, World.empty, World.restart),
]
