"""Many agents in one process, for `nearcopy experiment fleet`.

Each runs the real decisions and the real stream, on a connection of its own. A fetch succeeds at once, and
clients' requests are made up in memory. The process takes one JSON order a line on standard input,
answers each with its totals, and ends when the input does.
"""

import asyncio
import gc
import json
import os
import sys
import time
from collections import Counter
from contextlib import AsyncExitStack
from itertools import count
from random import Random
from typing import Any

import numpy as np

from nearcopy.experiments.fleet.workload import OBJECT_BYTES, FleetWorkload, name_of
from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.purges import has_missed_purges
from nearcopy.fleet.protocol.sync_messages import Assignment, DirectoryUpdate, Mode, Report
from nearcopy.fleet.runtime.daemon import log_as_json, raise_file_limit, running
from nearcopy.fleet.runtime.grpc_channels import open_async_channel
from nearcopy.fleet.security.access import Credentials
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.decisions.holdings import Holding
from nearcopy_agent.decisions.instructions import Fetch
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.room import Limits
from nearcopy_agent.metrics import CoordinatorLink

_NICENESS = 10  # These stand for other machines, so they yield to what is being measured.
_COPY = Holding(OBJECT_BYTES)
_MISSES_PER_ADMISSION = 20  # the most that are tried


class SimulatedAgent:
    """A ``passive`` one only holds its copies."""

    def __init__(self, name: str, held: list[str], totals: Counter[str], *, passive: bool = False) -> None:
        self.node = NodeState(dict.fromkeys(held, _COPY), Limits(concurrency=256), Random(0), name)
        self._directory = self.node.directory
        self.news, self._totals, self._passive = asyncio.Event(), totals, passive
        self._fresh_names = (f"fresh/{name}/{number:07}" for number in count())

    async def settled(self) -> None:
        """It does each chore at once."""

    def report(self) -> Report:
        return self.node.report()

    def has_missed(self, horizon: int) -> bool:
        return has_missed_purges(self._directory.catalog, horizon)

    def set_peer_tokens(self, tokens: PeerTokens) -> None:
        """It reads from no peer."""

    def set_mode(self, mode: Mode) -> None:
        if not self._passive:
            self.node.set_mode(mode)
            self._finish_chores()

    def update_directory(self, update: DirectoryUpdate) -> None:
        self._totals["snapshots"] += update.snapshot
        self.node.update_directory(update)
        self._finish_chores()

    def drop_unverified(self) -> None:
        self.node.drop_unverified()
        self._step()

    def assign(self, assignment: Assignment) -> None:
        self.node.assign(assignment)
        self._step()

    def serve(self, names: list[str], through_policy: int) -> None:
        """All of the requests are counted, and the first ``through_policy`` reach the cache policy."""
        node, topology = self.node, self._directory.topology
        if topology is None:
            return
        counter = node.request_counts
        for name in names:
            counter.count_sources("local" if node.holds(name) else "origin", 1)
            counter.count_object(name, OBJECT_BYTES, 1, OBJECT_BYTES)
        for name in names[:through_policy]:
            others = [
                holder for holder in self._directory.nearest(node.name, name, 2) if holder.node != node.name
            ]
            latency = others[0].latency if others else topology.origin_latency
            if node.holds(name):
                node.hit(name, latency)
            else:
                node.missed(name, OBJECT_BYTES, latency)
                self._step()
        self._totals["requests"] += len(names)

    def admit(self, copies: int) -> None:
        """Miss each of some new objects until the policy keeps it. The requests are not counted."""
        node, topology = self.node, self._directory.topology
        for _ in range(copies if topology else 0):
            name = next(self._fresh_names)
            for misses in range(_MISSES_PER_ADMISSION):
                node.missed(name, OBJECT_BYTES, 2.0**misses * (topology.origin_latency if topology else 0))
                if name in node.incoming:
                    self._totals["admissions"] += 1
                    break
            self._step()

    def _finish_chores(self) -> None:
        if self.node.has_work:
            self._step()

    def _step(self) -> None:
        while (instructions := self.node.step(time.monotonic())) or self.node.has_work:
            for instruction in instructions:
                if isinstance(instruction, Fetch):
                    generation = self._directory.info(instruction.name).generation
                    copy = _COPY._replace(generation=generation) if generation else _COPY
                    self.node.fetched(instruction.name, copy)
        if self.node.has_news:
            self.news.set()


class Crowd:
    def __init__(self, workload: FleetWorkload, numbers: list[int]) -> None:
        self.totals, self._workload = Counter[str](), workload
        self.requests = self.admissions = 0  # a second, at each node
        nodes, passive = workload.topology().nodes, not workload.periods
        self.agents = [
            SimulatedAgent(nodes[number], workload.inventory(number), self.totals, passive=passive)
            for number in numbers
        ]
        self._random = np.random.default_rng([workload.seed, *numbers])

    async def work(self) -> None:
        """Each agent has a turn each second. In a process that falls behind, a turn makes up for two."""
        turns = [time.monotonic()] * len(self.agents)
        while True:
            began = time.monotonic()
            for index, agent in enumerate(self.agents):
                if (wait := began + index / len(self.agents) - time.monotonic()) > 0 or index % 8 == 0:
                    await asyncio.sleep(wait)
                seconds = min((now := time.monotonic()) - turns[index], 2)
                turns[index] = now
                if requests := round(self.requests * seconds):
                    names = [*map(name_of, self._workload.ranks(self._random, requests).tolist())]
                    agent.serve(names, round(requests * self._workload.policy_share))
                agent.admit(round(self.admissions * seconds))
            await asyncio.sleep(began + 1 - time.monotonic())


async def _next_order(reader: asyncio.StreamReader) -> Any:
    return json.loads(await reader.readline() or "null")


async def main() -> None:
    reader = asyncio.StreamReader(1 << 24)
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), sys.stdin
    )
    first = await _next_order(reader)
    crowd = Crowd(FleetWorkload(**first["workload"]), first["numbers"])
    print("{}", flush=True)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(running(crowd.work()))
        while (order := await _next_order(reader)) is not None:
            crowd.requests, crowd.admissions = order.get("requests", 0), order.get("admissions", 0)
            for agent in crowd.agents if "connect" in order else ():
                channel = await stack.enter_async_context(open_async_channel(order["connect"], Credentials()))
                stream = CoordinatorStream(channel, Credentials(), agent.node, agent, CoordinatorLink())
                await stack.enter_async_context(running(stream.run(agent.node.name, order["url"])))
            print(json.dumps(crowd.totals), flush=True)
        os._exit(0)  # Freeing the agents one object at a time would take longer than the measurement did.


if __name__ == "__main__":
    raise_file_limit()
    os.nice(_NICENESS)
    gc.disable()  # A collection walks every agent at once, a pause that no real one has.
    log_as_json("error")
    asyncio.run(main())
