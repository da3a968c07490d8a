"""An agent on three drives, one of which really hangs, fails or fills."""

import asyncio
import errno
import shutil
from contextlib import ExitStack

import pytest

from nearcopy.model import Demand
from nearcopy_agent.caching import tending
from nearcopy_agent.decisions import drive_health
from nearcopy_agent.storage.files import OpenFile, file_key
from nearcopy_agent.storage.index import FILE_NAME
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from tests.faults.agents import group
from tests.faults.mounts import CannotMountError, FaultyDrive, small_drive
from tests.faults.parties import MIB, Download, FileServer, Stored, noise
from tests.faults.test_isolation import fill_up
from tests.system.harness import until, wants

pytestmark = pytest.mark.system

# Of each size that is read in its own way: from memory, at once, in one piece and in several.
OBJECTS = {f"o{n}": noise(n, (1000, 40_000, 300_000, 2 * MIB + 5)[n % 4]) for n in range(60)}
LARGE = noise("large", 24 * MIB)


@pytest.fixture
def mount(tmp_path):
    with ExitStack() as stack:

        def enter(drive):
            try:
                return stack.enter_context(drive)
            except CannotMountError as error:
                pytest.skip(str(error))

        yield enter


@pytest.fixture
def faulty(mount, tmp_path, rig):
    drive = mount(FaultyDrive(tmp_path / "faulty"))
    yield drive
    drive.recover()  # before the rig stops its agents


@pytest.fixture
async def node(rig, monkeypatch, caplog):
    for module, constant, seconds in (
        (drive_health, "READ_STALL_SECONDS", 0.7),
        (drive_health, "WRITE_STALL_SECONDS", 1.0),
        (drive_health, "RETRY_SECONDS", 0.3),
        (tending, "RETRY_SECONDS", 0.3),
        (tending, "_MEASURE_SECONDS", 0.1),
    ):
        monkeypatch.setattr(module, constant, seconds)
    async with FileServer().serving() as origin:
        origin.objects = {name: Stored(data) for name, data in OBJECTS.items()}
        yield NodeOnDrives(rig, origin)
    assert [record.exc_text for record in caplog.get_records("call") if record.exc_info] == []


@pytest.fixture
def soon_lost(monkeypatch):
    monkeypatch.setattr(drive_health, "LOST_SECONDS", 0.5)


class NodeOnDrives:
    """The node `a`, in the test's own process."""

    def __init__(self, rig, origin):
        self.rig, self.origin = rig, origin
        self.sound = [rig.folder / "second", rig.folder / "third"]

    async def start(self, *caches, mebibytes=200):
        policy = RolloutPolicy(inventory_wait=0.5, grace=1)
        await self.rig.start_coordinator(group(a=mebibytes), policy=policy)
        await self.start_agent(*caches)

    async def start_agent(self, *caches):
        # No audit, so that it is a client which meets the fault.
        await self.rig.start_agent("a", caches=caches, origin=self.origin.url, audit_interval=3600)
        await self.status_when(lambda node: node.live)

    async def plan(self, names):
        await self.rig.upload(wants({name: len(self.origin.objects[name].data) for name in names}, a=names))

    async def hold(self, names):
        await self.plan(names)
        await self.holds(len(names))

    async def holds(self, count):
        await self.status_when(lambda node: node.present == node.planned == count)

    async def status_when(self, condition):
        return (await self.rig.status_when(lambda status: condition(status.nodes[0]))).nodes[0]

    async def read(self, names):
        """All at once. Returns those that did not come from a copy."""
        answers = await asyncio.gather(*(self.rig.get("a", name) for name in names))
        for name, answer in zip(names, answers, strict=True):
            assert (answer.status, answer.body == self.origin.objects[name].data) == (200, True), name
        sources = [answer.headers["Nearcopy-Source"] for answer in answers]
        return {name for name, source in zip(names, sources, strict=True) if source != "local"}

    def on(self, folder):
        files = {path.stem for path in folder.glob("objects/*/*.copy")}
        return {name for name in self.origin.objects if file_key(name) in files}

    def copies(self, *folders):
        return sorted(name for folder in folders for name in self.on(folder))


@pytest.mark.parametrize("fault", ["hang", "fail"])
async def test_a_fault_hurts_only_the_copies_on_its_drive_and_status_shows_it(node, faulty, fault, cli):
    await node.start(faulty.path, *node.sound)
    await node.hold(OBJECTS)
    its_own = node.on(faulty.behind)
    getattr(faulty, fault)()
    assert await node.read(OBJECTS) == its_own != set()
    status = await node.status_when(lambda node: node.troubles)
    assert [trouble.partition(": ")[0] for trouble in status.troubles] == [str(faulty.path)]
    assert (
        "drive in trouble" in (await asyncio.to_thread(cli, "status", "--coordinator", node.rig.address)).out
    )
    assert await node.read(OBJECTS) <= its_own

    faulty.recover()
    await node.status_when(lambda node: not node.troubles)
    await node.holds(len(OBJECTS))
    await until(lambda: node.copies(faulty.behind, *node.sound) == sorted(OBJECTS))
    assert await node.read(OBJECTS) == set()


@pytest.mark.parametrize("fault", ["hang", "fail"])
async def test_an_answer_goes_on_when_its_drive_stops_in_the_middle(node, faulty, fault):
    node.origin.objects["large"] = Stored(LARGE)
    await node.start(faulty.path)
    await node.hold(["large"])
    await node.rig.stop("a")
    await node.start_agent(faulty.path, *node.sound)
    download = await Download().start(node.rig.agents["a"].url, "large")
    await download.read(MIB)
    node.origin.sent.clear()
    getattr(faulty, fault)()
    assert await download.finish() == LARGE
    assert "Source: local" in download.head and node.origin.sent["large"] > 0


@pytest.mark.parametrize("fault", ["hang", "fail"])
async def test_fills_and_their_readers_go_on_when_a_drive_stops_under_them(node, faulty, fault, mount):
    names = [f"slow{number}" for number in range(4)]
    node.origin.objects |= {name: Stored(noise(name, 12 * MIB), rate=6 * MIB) for name in names}
    # Beside the other, this has so little room that copies choose it only if they must.
    spare = mount(small_drive(node.rig.folder / "spare", 64))
    await node.start(faulty.path, spare)
    await node.plan(names)
    await until(lambda: any(path.stat().st_size > 2 * MIB for path in faulty.behind.glob("drafts/*")))
    reading = asyncio.create_task(node.read(names))
    getattr(faulty, fault)()
    await reading
    await node.holds(len(names))
    assert node.on(spare) == set(names) and await node.read(names) == set()
    faulty.recover()
    await node.status_when(lambda node: not node.troubles)
    await until(lambda: not [*faulty.behind.glob("drafts/*")])


@pytest.mark.parametrize("fault", ["hang", "fail"])
@pytest.mark.usefixtures("soon_lost")
async def test_a_lost_drive_comes_back_with_no_duplicate_and_nothing_that_was_purged(node, faulty, fault):
    await node.start(faulty.path, *node.sound)
    await node.hold(OBJECTS)
    purged, unplanned, *_ = sorted(node.on(faulty.behind))
    getattr(faulty, fault)()
    await node.read(OBJECTS)
    await node.hold(planned := [name for name in OBJECTS if name != unplanned])
    await until(lambda: node.copies(*node.sound) == sorted(planned))
    for name in (purged, unplanned):
        node.origin.objects[name] = Stored(noise("anew", len(OBJECTS[name])), etag='"2"')
        await node.rig.admin.purge(name)
    await until(lambda: node.rig.agents["a"].node.info(unplanned).generation)

    faulty.recover()
    await node.read(OBJECTS)
    await node.status_when(lambda node: not node.troubles)
    await until(lambda: node.copies(faulty.behind, *node.sound) == sorted(planned))
    assert await node.read(OBJECTS) == {unplanned}


async def test_errors_that_pass_cost_a_drive_none_of_its_copies(node, faulty):
    await node.start(faulty.path)
    await node.hold(OBJECTS)
    await node.rig.stop("a")
    await node.start_agent(faulty.path)
    node.origin.sent.clear()
    faulty.fail()
    await node.read(["o0"])
    await node.status_when(lambda node: node.troubles and not node.present)
    faulty.recover()
    await node.holds(len(OBJECTS))
    assert await node.read(OBJECTS) == set() and set(node.origin.sent) == {"o0"}


async def test_a_read_error_cuts_no_hole_in_a_file_that_others_are_sending(node, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "a passing error")

    node.origin.objects = {"large": Stored(LARGE)}
    await node.start(node.sound[0])
    await node.hold(["large"])
    (path,) = node.sound[0].glob("objects/*/*.copy")
    node.origin.objects["large"].gate = gate = asyncio.Event()  # so that no repair hides a hole
    with path.open("rb") as being_sent:
        monkeypatch.setattr(OpenFile, "checksum", fail)
        reading = asyncio.create_task(node.read(["large"]))
        await until(lambda: not path.exists())
        await asyncio.sleep(0.3)
        is_whole = being_sent.read() == LARGE
    monkeypatch.undo()
    gate.set()
    await reading
    assert is_whole


async def test_a_purge_during_a_short_hang_outlasts_it_and_a_restart(node, faulty):
    await node.start(faulty.path, *node.sound)
    await node.hold(OBJECTS)
    names = sorted(node.on(faulty.behind))
    await node.read(names)  # The small ones are now in memory.
    faulty.hang()
    for name in names:
        node.origin.objects[name] = Stored(noise("anew", len(OBJECTS[name])), etag='"2"')
        await node.rig.admin.purge(name)
    await until(lambda: node.rig.agents["a"].node.info(names[-1]).generation)
    await node.read(names)
    faulty.recover()
    await node.read(names)
    await node.holds(len(OBJECTS))
    await node.rig.stop("a")
    await node.start_agent(faulty.path, *node.sound)
    await node.holds(len(OBJECTS))
    assert await node.read(OBJECTS) == set()
    await until(lambda: node.copies(faulty.behind, *node.sound) == sorted(OBJECTS))


@pytest.mark.parametrize("fault", ["hang", "fail"])
async def test_an_agent_starts_without_a_drive_and_takes_it_on_later(node, faulty, fault, caplog):
    await node.start(faulty.path, *node.sound)
    await node.hold(OBJECTS)
    await node.rig.stop("a")
    its_own = node.on(faulty.behind)
    getattr(faulty, fault)()
    await node.start_agent(faulty.path, *node.sound)
    assert await node.read(OBJECTS) <= its_own
    await node.status_when(lambda node: node.troubles)
    assert "a drive is out of use" in caplog.messages
    await node.holds(len(OBJECTS))
    faulty.recover()
    await node.status_when(lambda node: not node.troubles)
    await until(lambda: node.copies(faulty.behind, *node.sound) == sorted(OBJECTS))
    assert await node.read(OBJECTS) == set()


async def test_a_drive_that_is_mounted_late_is_taken_on_and_the_one_beneath_is_then_left_alone(node, mount):
    late = node.rig.folder / "late"
    await node.start(late / "cache", *node.sound)
    await node.hold([*OBJECTS][:30])
    mount(small_drive(node.rig.folder / "trial", 1))  # which skips, where nothing may be mounted
    with small_drive(late, 50):
        await until(lambda: (late / "cache" / FILE_NAME).exists())
        await node.status_when(lambda node: not node.troubles and node.present == 30)
    status = await node.status_when(lambda node: node.troubles)
    assert f"nothing is mounted at {late}" in status.troubles[0]


async def test_a_drive_that_is_missing_at_the_start_brings_its_copies_when_it_appears(node):
    real, away, link = (node.rig.folder / name for name in ("real", "away", "link"))
    real.mkdir()
    link.symlink_to(real)
    await node.start(link / "cache", *node.sound)
    await node.hold(OBJECTS)
    await node.rig.stop("a")
    await node.rig.stop()
    its_own = node.on(real / "cache")
    real.rename(away)
    await node.rig.start_agent("a", caches=(link / "cache", *node.sound), origin=node.origin.url)
    assert await node.read(OBJECTS) == its_own
    away.rename(real)
    await until(lambda: len(node.rig.agents["a"].node.space.held) == len(OBJECTS))
    assert await node.read(OBJECTS) == set()


async def test_sigterm_ends_an_agent_whose_drive_hangs(agents, faulty):
    agents.origin.objects = {name: Stored(data) for name, data in OBJECTS.items()}
    await agents.start(group(a=200), "--cache", faulty.path)
    await agents.hold(a=OBJECTS)
    faulty.hang()
    answers = await asyncio.gather(*(agents.get("a", name) for name in OBJECTS))
    assert [answer.body for answer in answers] == [*OBJECTS.values()]
    assert await asyncio.to_thread(agents.daemons["a"].terminate) == 0
    await agents.start_again("a")  # with the drive still hung
    assert await asyncio.to_thread(agents.daemons["a"].terminate) == 0


async def test_a_drive_that_another_program_fills_keeps_its_copies_and_gets_no_more(node, mount):
    drives = [mount(small_drive(node.rig.folder / f"d{number}", 36)) for number in range(3)]
    await node.start(*drives)
    await node.hold([*OBJECTS][:30])
    its_own = node.on(drives[0])
    fill_up(drives[0])
    await node.hold(OBJECTS)
    assert await node.read(OBJECTS) == set()
    assert node.on(drives[0]) == its_own and node.copies(*drives) == sorted(OBJECTS)

    (drives[0] / "filler").unlink()
    await until(lambda: node.rig.agents["a"].node.usage().room_bytes > 100 * MIB)


async def test_copies_spread_by_room(node, mount):
    drives = [mount(small_drive(node.rig.folder / f"d{size}", size)) for size in (10, 30, 60)]
    node.origin.objects = {f"s{number}": Stored(noise(number, 32 << 10)) for number in range(1000)}
    await node.start(*drives)
    await node.hold(node.origin.objects)
    assert [len(node.on(drive)) for drive in drives] == pytest.approx([100, 300, 600], abs=45)


async def test_an_object_too_large_for_one_drive_goes_to_another(node, mount):
    drives = [mount(small_drive(node.rig.folder / f"d{number}", 10)) for number in range(5)]
    drives.append(mount(small_drive(node.rig.folder / "larger", 40)))
    names = ["large0", "large1", "large2"]
    node.origin.objects |= {name: Stored(noise(name, 11 * MIB)) for name in names}
    await node.start(*drives)
    await node.hold(names)
    assert node.on(drives[-1]) == set(names) and await node.read(names) == set()
    assert node.origin.sent.total() == 33 * MIB


async def test_room_that_lies_in_gaps_on_several_drives_is_not_planned(node, mount):
    drives = [mount(small_drive(node.rig.folder / f"d{number}", 10)) for number in range(4)]
    node.origin.objects = {f"o{number}": Stored(noise(number, 6 * MIB)) for number in range(8)}
    await node.start(*drives)
    await node.plan(node.origin.objects)
    await node.holds(4)


async def test_the_log_of_the_index_stays_short_on_a_drive_that_small_objects_fill(node, mount):
    drive = mount(small_drive(node.rig.folder / "small", 3))
    node.origin.objects = {f"o{number}": Stored(noise(number, 300)) for number in range(1200)}
    await node.start(drive)
    await node.plan(node.origin.objects)
    await node.status_when(lambda node: node.room and 500 < node.present == node.planned)
    assert (drive / f"{FILE_NAME}-wal").stat().st_size < 100_000


async def test_a_drive_with_few_inodes_left_has_little_room(node, mount):
    drive = mount(small_drive(node.rig.folder / "small", 60, inodes=700))
    node.origin.objects = {f"o{number}": Stored(noise(number, 300)) for number in range(450)}
    await node.start(drive)
    await node.hold(node.origin.objects)
    await node.status_when(lambda node: node.room and 450 * 300 < node.room < 550 * 300)


async def test_a_drive_smaller_than_the_capacity_is_planned_with_the_hottest_objects(node, mount):
    drive = mount(small_drive(node.rig.folder / "small", 20))
    node.origin.objects = {f"o{number:02}": Stored(noise(number, 2 * MIB)) for number in range(30)}
    names = [*node.origin.objects]  # the coldest first, as they would be filled
    await node.start(drive, mebibytes=100)
    rows = [("a", name, 10 * (rank + 1)) for rank, name in enumerate(names)]
    await node.rig.upload(Demand.from_rows(rows, dict.fromkeys(names, 2 * MIB)))
    status = await node.status_when(lambda node: node.room and 8 <= node.present == node.planned <= 9)
    assert 18 * MIB < status.room < 20 * MIB and not status.troubles
    assert await node.read(names[-status.planned :]) == set()


async def test_a_drive_that_is_swapped_for_an_empty_one_is_filled_again(node):
    first = node.rig.folder / "first"
    await node.start(first, *node.sound)
    await node.hold(OBJECTS)
    shutil.rmtree(first)
    await node.read(OBJECTS)
    await until(lambda: node.copies(first, *node.sound) == sorted(OBJECTS))
    await node.status_when(lambda node: not node.troubles)
    await node.rig.stop("a")
    await node.start_agent(first, *node.sound)
    assert await node.read(OBJECTS) == set()
