"""An agent's real core and replies, on drives and a network in memory."""

import asyncio
import math
from collections import Counter
from random import Random

from nearcopy.fleet.protocol.sync_messages import canonical
from nearcopy_agent.caching.core import running_core
from nearcopy_agent.caching.kept_open import KeptOpen
from nearcopy_agent.decisions.budgets import Memory
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.room import Limits
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.fetching.http_origin import HttpOrigin
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.http.messages import text_response
from nearcopy_agent.metrics import Counts
from nearcopy_agent.replies.clients import ClientReplies
from nearcopy_agent.replies.limiter import Limiter
from nearcopy_agent.serving.peer_replies import PeerReplies
from nearcopy_agent.serving.routes import spelling_in
from nearcopy_agent.transfers.flight import Budgets
from tests.schedules.drives import Device

FETCH_TIMEOUT = 3


class Machine:
    """It keeps its own account of the drives, and checks the quota at every write."""

    def __init__(self, name, capacity, counts_bytes, network, random):
        self.name, self.capacity, self.counts_bytes = name, capacity, counts_bytes
        self.devices = [Device(n, random, self._check_quota) for n in range(random.choice((1, 1, 2, 3)))]
        self.max_bytes, self.clients = math.inf, {}
        self.excused = set()  # drives that cannot delete, or whose files the agent does not know of yet
        self.may_overcount = False  # Its index may list pieces that are gone, until they are read.
        self.purges = Counter()  # by object, those that have reached it
        self._network, self._random = network, random
        self._windows = random.choice((80, 80, 80, 18, 0)) * PIECE_BYTES

    async def start(self):
        started, self._stop = asyncio.get_running_loop().create_future(), asyncio.Event()
        self._task = asyncio.create_task(self._run(started))
        await asyncio.wait([started, self._task], return_when=asyncio.FIRST_COMPLETED)
        return started.result() if started.done() else await self._task

    async def stop(self, *, crash=False):
        self.may_overcount |= crash
        for device in self.devices:
            device.crash() if crash else device.heal()
        for client in self.clients:
            client.cancel()
        await asyncio.gather(*self.clients, *self._network.unplug(self.name), return_exceptions=True)
        self._stop.set()
        await self._task

    async def _run(self, started):
        limits = Limits(self._random.choice((1, 8)), self.max_bytes, first_retry=0.2, last_retry=15)
        self.node = node = NodeState({}, limits, Random(0), self.name, len(self.devices))
        self.memory, self.limiter, counts = Memory(self._windows), Limiter(100), Counts()
        self.memory.holders = self._crowd = self._random.choice((0, 0, 40))  # which makes chunks small
        origin = HttpOrigin("http://origin", self._network, (), FETCH_TIMEOUT)
        peers = Peers(self.name, node.directory, node.health, self._network, FETCH_TIMEOUT)
        drives, kept_open = (
            [device.drive() for device in self.devices],
            KeptOpen(self._random.choice((1, 99))),
        )
        budgets = Budgets(self.memory, None, counts)
        async with running_core(node, drives, origin, peers, budgets, kept_open, 5) as (self.cache, objects):
            self.objects, self.replies = objects, ClientReplies(objects, counts, None)
            self._peer_replies = PeerReplies(objects, peers, self.limiter, counts)
            self._network.listen(self.name, self._handle)
            started.set_result(None)
            await self._stop.wait()
            peers.close()

    async def _handle(self, request):
        if request.target == "/healthz":
            return text_response(200, "ok")
        return await self._peer_replies.reply(request, canonical(spelling_in(request.target)))

    def _check_quota(self):
        devices = [device for device in self.devices if device not in self.excused]
        used = sum([device.used if self.counts_bytes else len(device.blobs) for device in devices])
        assert used <= self.capacity, f"{self.name} has {used} of {self.capacity}"

    def check_at_rest(self):
        """Once nothing is being read."""
        used, space = sum(device.used for device in self.devices), self.node.space
        is_right = used == space.bytes or (self.may_overcount and used < space.bytes)
        assert is_right, f"{self.name} has {used} bytes, and counts {space.bytes}"
        assert used <= self.max_bytes, f"{self.name} has {used} bytes, past its ceiling of {self.max_bytes}"
        stored = sorted(canonical(name) for device in self.devices for name in device.copies)
        assert stored == sorted(space.held), f"{self.name} has {stored}, and counts {[*space.held]}"
        assert not self.limiter.under_way

    def check_after_its_stop(self):
        assert (self.memory.free, self.memory.holders) == (self._windows, self._crowd), "memory has leaked"
