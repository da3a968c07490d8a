"""The agent's reactive share, as scripts on a fake clock."""

import math
from random import Random

import pytest

from nearcopy.adaptive.cache import NodeCache
from nearcopy.fleet.protocol.sync_messages import (
    Assignment,
    DirectoryUpdate,
    Mode,
    ObjectInfo,
    Version,
    Wanted,
)
from nearcopy_agent.decisions.holdings import Holding
from nearcopy_agent.decisions.instructions import Cancel, Drop, Fetch
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.room import Limits
from tests.system.harness import flat

SIZES = {f"o{i}": i % 9 for i in range(30)}


class Shell:
    """Keeps its own account of the disk, and checks the quota wherever usage rises."""

    def __init__(self, capacity, unit="objects", held=(), max_bytes=math.inf):
        self.disk, self.drafts = {name: Holding(SIZES[name]) for name in held}, {}
        self.cancelled = set()  # Such a fetch may end all the same, and its copy is then dropped.
        self.unit, self.capacity, self.max_bytes, self.serial, self.now = unit, capacity, max_bytes, 0, 0
        self.node = NodeState(self.disk, Limits(concurrency=3, max_bytes=max_bytes), Random(0), "a")
        self.node.set_mode(Mode(reactive=True, counting=True))
        self.node.update_directory(DirectoryUpdate(True, flat("a", capacity, unit=unit)))

    def step(self):
        for instruction in self.node.step(self.now):
            name = instruction.name
            if isinstance(instruction, Drop):
                assert self.node.version or name in self.node.directory.catalog or name in self.cancelled
                del self.disk[name]
            elif isinstance(instruction, Cancel):
                self.cancelled.add(name)
            elif isinstance(instruction, Fetch):
                self.cancelled.discard(name)
                assert name not in self.disk and name not in self.drafts
                self.drafts[name] = self.node.directory.info(name).generation
                sizes = [SIZES[name] for name in (*self.disk, *self.drafts)]
                assert (sum(sizes) if self.unit == "bytes" else len(sizes)) <= self.capacity
                assert sum(sizes) <= self.max_bytes

    def assign(self, names, keep=(), capacity=None):
        self.serial, self.capacity = self.serial + 1, self.capacity if capacity is None else capacity
        share = {name: Wanted(SIZES[name]) for name in names}
        version, by_bytes = Version("s", self.serial), self.unit == "bytes"
        self.node.assign(Assignment(self.serial, version, None, self.capacity, by_bytes, share, (), keep))
        self.step()

    def ask(self, name, latency=100):
        if name in self.disk:
            self.node.hit(name, latency)
        else:
            self.node.missed(name, SIZES[name], latency)
        self.step()

    def finish(self, name):
        self.disk[name] = Holding(SIZES[name], 0, self.drafts.pop(name))
        self.node.fetched(name, self.disk[name])
        self.step()

    def settle(self):
        while self.drafts:
            self.finish(min(self.drafts))

    def random_share(self, rng, capacity):
        share, room, byte_room = [], capacity, self.max_bytes
        for name in rng.sample(sorted(SIZES), rng.randrange(8)):
            need = max(SIZES[name], 1) if self.unit == "bytes" else 1
            if need <= room and SIZES[name] <= byte_room:
                share, room, byte_room = [*share, name], room - need, byte_room - SIZES[name]
        return share


@pytest.mark.parametrize(("capacity", "unit"), [(7, "objects"), (30, "bytes")])
def test_with_instant_fetches_the_disk_holds_just_what_the_policy_of_replay_does(capacity, unit):
    for seed in range(20):
        rng, shell, twin = Random(seed), Shell(capacity, unit), NodeCache(flat("a", capacity, unit=unit), "a")
        for turn in range(300):
            name, latency = rng.choice(sorted(SIZES)), rng.choice([10, 100])
            if turn % 50 == 0:
                shell.assign(share := shell.random_share(rng, capacity))
                twin.assign({name: SIZES[name] for name in share})
            else:
                shell.ask(name, latency)
                twin.miss(name, SIZES[name], latency)
            shell.settle()
            assert shell.disk.keys() == set(twin), seed
        assert shell.node.report().traffic.margins == twin.take_margins()


def test_whatever_happens_the_quota_holds_and_the_plan_comes_to_be_held():
    for seed in range(300):
        rng = Random(seed)
        unit, most = rng.choice([("objects", 9), ("bytes", 40)])
        shell = Shell(rng.randrange(most), unit, max_bytes=rng.choice([math.inf, 20]))
        node = shell.node
        for shell.now in range(300):
            name, luck = rng.choice(sorted(SIZES)), rng.random()
            if luck < 0.04:
                capacity = rng.randrange(most)
                shell.assign(shell.random_share(rng, capacity), rng.sample(sorted(SIZES), 5), capacity)
            elif luck < 0.05:
                node.set_mode(Mode(rng.random() < 0.7, True))
            elif luck < 0.08:
                node.update_directory(DirectoryUpdate(catalog={name: ObjectInfo(f"g{shell.now}")}))
            elif luck < 0.13 and shell.drafts:
                del shell.drafts[name := rng.choice(sorted(shell.drafts))]
                node.failed(name, "bad luck", shell.now)
            elif luck < 0.5 and shell.drafts:
                shell.finish(rng.choice(sorted(shell.drafts)))
            else:
                shell.ask(name)
            shell.step()
        shell.now += 100
        shell.step()
        shell.settle()
        assert {*filter(node.is_planned, SIZES)} <= shell.disk.keys() == node.space.held.keys(), seed
        assert node.space.bytes == sum(copy.size for copy in shell.disk.values()), seed
        assert not node.space.excess() and not (node.failures or node.incoming), seed
        assert all(node.directory.info(n).is_current(copy.generation) for n, copy in shell.disk.items()), seed


def test_before_a_first_plan_only_free_room_is_used():
    shell = Shell(3, held=["o2", "o1"])  # the newest first
    for name in ("o3", "o4", "o4", "o4"):
        shell.ask(name)
        shell.settle()
    assert shell.disk.keys() == {"o1", "o2", "o3"}
    shell.assign([])
    shell.ask("o4")
    shell.settle()
    assert shell.disk.keys() == {"o2", "o3", "o4"}


def test_a_copy_that_another_node_still_needs_outlasts_a_better_one():
    shell = Shell(2, held=["o1", "o2"])
    shell.ask("o2")
    shell.assign(["o3"], keep=["o1"])
    shell.settle()
    shell.ask("o2")
    assert shell.disk.keys() == {"o1", "o3"} and not shell.drafts
    shell.assign(["o3"])
    shell.ask("o2")
    shell.settle()
    assert shell.disk.keys() == {"o2", "o3"}
