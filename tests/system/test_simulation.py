"""The two state machines on a fake clock, with a faulty network, faulty fetches and restarts."""

import heapq
import math
from collections import Counter
from functools import partial
from itertools import count
from random import Random

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import (
    HEARTBEAT_SECONDS,
    Assignment,
    ObjectInfo,
    ProtocolError,
    Version,
)
from nearcopy.model import Group, Node, Topology
from nearcopy_agent.decisions.holdings import Holding
from nearcopy_agent.decisions.instructions import Drop, Fetch
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.room import Limits
from nearcopy_coordinator.rollout.decisions import Fleet, RolloutPolicy
from nearcopy_coordinator.rollout.waves import Target

TICK, STORM, CALM = 0.25, 60, 120
POLICY = RolloutPolicy(grace=8, wave_fraction=0.4, wave_timeout=10, silence=6, answer=4, inventory_wait=2)


class Stream:
    """It is over once either side has let go of it."""

    def __init__(self):
        self.session, self.open, self.has_snapshot = None, True, False
        self.directory_due = 0.0


class Machine:
    """An agent's shell, with a disk that is accounted for independently of the agent's own books."""

    def __init__(self, world, name):
        self.world, self.name, self.disk = world, name, {}
        self.down_until, self.node, self.stream = 0.0, None, None

    def crash(self, seconds):
        self.node, self.down_until = None, self.world.now + seconds

    def tick(self):
        world = self.world
        if self.node is None:
            if world.now < self.down_until:
                return
            self.node = NodeState(self.disk, Limits(concurrency=3, last_retry=2), world.rng)
            self.drafts, self.stream, self.quota = {}, None, math.inf
        if world.fleet and not (self.stream and self.stream.open):
            self.connect()
        self.step()
        if self.stream and (self.node.has_news or world.now - self.reported >= HEARTBEAT_SECONDS - TICK):
            self.reported, stream, fleet, report = world.now, self.stream, world.fleet, self.node.report()
            world.send(stream, lambda: fleet.report(stream.session, report, world.now))

    def connect(self):
        self.stream, self.reported = Stream(), -math.inf
        self.node.connected()
        self.stream.session = self.world.fleet.connect(
            self.name, self.name, self.node.version, self.world.now
        )
        self.world.streams[self.stream.session] = self, self.node, self.stream

    def receive(self, node, stream, message):
        if node is not self.node or stream is not self.stream or not stream.open:
            return
        try:
            (node.assign if isinstance(message, Assignment) else node.update_directory)(message)
        except ProtocolError:
            stream.open = False
        if isinstance(message, Assignment) and node.version:
            self.quota = self.world.targets[node.version].topology.capacity(self.name)
        self.step()

    def step(self):
        for instruction in self.node.step(self.world.now):
            name = instruction.name
            if isinstance(instruction, Drop):
                del self.disk[name]
            elif isinstance(instruction, Fetch):
                assert name not in self.disk and name not in self.drafts and len(self.drafts) < 3
                self.grow(name, instruction.wanted.size)
                generation = self.node.directory.info(name).generation
                self.world.later(self.world.rng.expovariate(2), self.finish, self.node, name, generation)

    def grow(self, name, size):
        """The only way in which usage rises."""
        self.drafts[name] = size
        assert self.usage() <= self.quota

    def usage(self):
        sizes = [*(copy.size for copy in self.disk.values()), *self.drafts.values()]
        return sum(sizes) if self.world.by_bytes else len(sizes)

    def finish(self, node, name, generation):
        if node is not self.node:
            return
        world, size = self.world, self.world.sizes[name]
        if world.unlucky(0.1):
            node.postponed(name, world.now)
        elif world.unlucky(0.15) or node.reserve(name, size) is None:
            node.failed(name, "bad luck", world.now)
        else:
            self.step()
            if world.by_bytes and size > self.drafts[name]:
                self.grow(name, size)
            self.disk[name] = Holding(size, 0, generation)
            node.fetched(name, self.disk[name])
        del self.drafts[name]
        self.step()


class World:
    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.now, self.events, self.order, self.faults = 0.0, [], count(), Counter()
        self.by_bytes = rng.random() < 0.5
        self.sizes = {f"o{i}": rng.randrange(10) for i in range(25)}
        self.machines = [Machine(self, f"n{i}") for i in range(rng.randrange(1, 7))]
        self.catalog, self.targets, self.streams, self.fleet, self.down_until = {}, {}, {}, None, 0.0
        self.commit(frozenset(), planned=False)

    def unlucky(self, chance):
        return self.now < STORM and self.rng.random() < chance

    def later(self, delay, action, *arguments):
        self.at(self.now + delay, action, *arguments)

    def at(self, time, action, *arguments):
        heapq.heappush(self.events, (time, next(self.order), action, arguments))

    def send(self, stream, deliver):
        if self.unlucky(0.04):
            self.faults["lost"] += 1
            return
        for _ in range(2 if self.unlucky(0.1) else 1):
            self.later(
                self.rng.uniform(0, 5) if self.unlucky(0.08) else 0.01, lambda: stream.open and deliver()
            )

    def send_update(self, machine, node, stream, update):
        """Directory updates carry no serial. They rely on the stream, which keeps order or breaks."""
        if self.unlucky(0.01):
            stream.open = False
        stream.directory_due = max(stream.directory_due, self.now + (2 if self.unlucky(0.05) else 0))
        for _ in range(2 if self.unlucky(0.1) else 1):
            self.at(stream.directory_due, machine.receive, node, stream, update)

    def commit(self, lost, planned=True):
        """Random shares that fill their nodes. In the storm, plans may understate sizes."""
        rng, caches, shares = self.rng, [], {}
        for machine in self.machines:
            room = rng.randrange(40 if self.by_bytes else 8)
            caches.append(Node(machine.name, room))
            share = shares[machine.name] = {}
            for name in rng.sample(sorted(self.sizes), 0 if machine.name in lost else 12):
                size = self.sizes[name] // 2 if self.unlucky(0.1) else self.sizes[name]
                if (need := size if self.by_bytes else 1) <= room:
                    share[name], room = size, room - need
        topology = Topology(Group("all", 1, caches), 9, "bytes" if self.by_bytes else "objects")
        version = Version("store", len(self.targets))
        self.target = self.targets[version] = Target(
            version, topology, shares if planned else None, lost=lost
        )
        if self.fleet:
            self.fleet.publish(self.target, self.now)

    def disturb(self):
        rng, machine = self.rng, self.rng.choice(self.machines)
        if self.unlucky(0.03):
            machine.crash(rng.choice([0, 1, 15]))
            if machine.stream and rng.random() < 0.5:  # Otherwise nobody is told, as when power fails.
                machine.stream.open = False
        if self.unlucky(0.02) and machine.node and machine.disk:
            machine.node.damaged(rng.choice(sorted(machine.disk)))
            machine.step()
        if self.unlucky(0.01):
            for _, _, stream in self.streams.values():
                stream.open = False
            self.fleet, self.streams, self.down_until = None, {}, self.now + rng.uniform(0, 5)
        if self.fleet and self.unlucky(0.05):
            self.commit(self.fleet.lost(self.now))
        if self.fleet and self.unlucky(0.03):
            entry = {rng.choice(sorted(self.sizes)): ObjectInfo(f"g{next(self.order)}")}
            self.catalog |= entry
            self.fleet.catalogue(entry)

    def coordinate(self):
        if self.fleet is None:
            if self.now < self.down_until:
                return
            self.fleet, self.directory = Fleet(self.target, self.catalog, POLICY, self.now), Directory()
        fleet = self.fleet
        for session, (_, _, stream) in [*self.streams.items()]:
            if not stream.open:
                fleet.disconnect(session)
                del self.streams[session]
        if self.target.shares is not None and (lost := fleet.lost(self.now)) != self.target.lost:
            self.commit(lost)
        _, hang_ups, update = fleet.step(self.now)
        for session, error in hang_ups:
            assert isinstance(error, NearcopyError)
            self.faults[str(error)] += 1
            if session in self.streams:
                self.streams[session][2].open = False
        if update:
            self.directory.apply(update)
        for machine, node, stream in self.streams.values():
            if stream.has_snapshot and update:
                self.send_update(machine, node, stream, update)
            elif fleet.directory_ready and not stream.has_snapshot:
                stream.has_snapshot = True
                self.send_update(machine, node, stream, fleet.snapshot())
        for session, assignment in fleet.pushes(self.now):
            machine, node, stream = self.streams[session]
            self.send(stream, partial(machine.receive, node, stream, assignment))

    def run(self):
        for tick in range(round((STORM + CALM) / TICK)):
            while self.events and self.events[0][0] <= tick * TICK:
                self.now, _, action, arguments = heapq.heappop(self.events)
                action(*arguments)
            self.now = tick * TICK
            self.coordinate()
            for machine in self.machines:
                machine.tick()
            self.disturb()
            if self.now == STORM:  # A last plan, whose sizes are true.
                self.commit(self.target.lost)
            if self.now > STORM + 30 and self.fleet.converged():
                return


def test_the_fleet_always_converges_and_never_exceeds_a_quota():
    faults = Counter()
    for seed in range(200):
        (world := World(seed)).run()
        faults += world.faults
        assert world.fleet.converged() and not world.target.lost, seed
        for machine in world.machines:
            assert machine.disk.keys() == world.target.share(machine.name).keys(), seed
            assert machine.usage() <= world.target.topology.capacity(machine.name), seed
            assert machine.node.space.bytes == sum(copy.size for copy in machine.disk.values()), seed
            for name, copy in machine.disk.items():
                assert name not in world.catalog or copy.generation == world.catalog[name].generation, seed
            for name in world.sizes:
                holders = {other.name for other in world.machines if name in other.disk}
                for directory in (world.directory, machine.node.directory):
                    assert {holder.node for holder in directory.nearest(machine.name, name, 9)} == holders, (
                        seed
                    )
    for fault in (
        "lost",
        "a report was skipped",
        "the agent did not answer its assignment",
        "the agent fell silent",
    ):
        assert faults[fault], fault
