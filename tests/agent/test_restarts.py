"""What an agent makes of its folder and its name at a start, and of its own faults."""

import json
import shutil

import pytest

from nearcopy.errors import InputError
from nearcopy_agent.caching import tending
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.decisions.room import Limits
from nearcopy_agent.storage import followed_term
from tests.system.harness import content, flat, until, wants

NAMES = [f"o{number}" for number in range(42)]


@pytest.mark.parametrize("has_coordinator", [True, False])
async def test_a_lower_max_bytes_holds_after_a_restart(rig, has_coordinator):
    await rig.start(flat("a", 42), wants(dict.fromkeys(NAMES, 1000), a=NAMES))
    await rig.stop("a")
    if not has_coordinator:
        await rig.stop()
    await rig.start_agent("a", limits=Limits(max_bytes=10_000))
    await until(lambda: len(rig.files("a")) == 10)
    for name in NAMES:
        assert (await rig.get("a", name)).body == content(name)
    assert rig.agents["a"].node.usage().used_bytes <= 10_000 and len(rig.files("a")) <= 10


async def test_copies_that_refill_an_emptied_folder_outlast_a_restart(rig, monkeypatch):
    monkeypatch.setattr(tending, "_MEASURE_SECONDS", 0.05)
    monkeypatch.setattr(tending, "RETRY_SECONDS", 0.05)
    await rig.start(flat("a", 42), wants(a=NAMES))
    for path in [*rig.cache("a").iterdir()]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    await until(lambda: rig.holds("a", NAMES) and len(rig.agents["a"].node.space.held) == len(NAMES))
    await rig.stop("a")
    rig.origin.hits.clear()
    await rig.start_agent("a")
    await rig.converged()
    assert [(await rig.get("a", name)).body for name in NAMES] == [*map(content, NAMES)]
    assert not rig.origin.hits


async def test_a_second_agent_under_one_name_serves_nothing_until_the_first_leaves(rig):
    await rig.start(flat("a", 1), wants(a="x"))
    await rig.stop("a")
    twin = shutil.copytree(rig.cache("a"), rig.folder / "twin")
    await rig.start_agent("a")
    await rig.converged()
    rig.origin.objects["x"] = b"anew"
    await rig.admin.purge("x")
    await rig.start_agent("a", twin, key="twin")
    await until(lambda: rig.agents["twin"].link.refusal)
    assert [(await rig.request("twin", path)).status for path in ("/healthz", "/objects/x")] == [503] * 2
    assert (await rig.client.status()).nodes[0].duplicates == (rig.agents["twin"].url,)

    await rig.stop("a")
    await until(lambda: not rig.agents["twin"].link.refusal)
    assert (await rig.request("twin", "/healthz")).status == 200
    assert (await rig.get("twin", "x")).body == b"anew"


async def test_a_report_that_raises_is_logged(rig, monkeypatch, caplog):
    def faulty_report(_):
        raise RuntimeError("a fault in a report")

    monkeypatch.setattr(Cache, "report", faulty_report)
    await rig.start_coordinator(flat("a", 1))
    await rig.start_agent("a")
    (record,) = await until(lambda: [record for record in caplog.records if record.exc_info])
    assert (record.message, str(record.exc_info[1])) == ("a report failed", "a fault in a report")


async def test_a_newer_record_of_the_leader_is_refused_and_left_alone(rig):
    await rig.start_coordinator(flat("a", 1))
    rig.cache("a").mkdir(parents=True)
    path, text = rig.cache("a") / followed_term.FILE_NAME, json.dumps({"format": 2, "leaders": []})
    path.write_text(text)
    with pytest.RaisesGroup(pytest.RaisesExc(InputError, match="format version 2"), flatten_subgroups=True):
        await rig.start_agent("a", caches=(rig.folder / "other", rig.cache("a")))
    assert path.read_text() == text
