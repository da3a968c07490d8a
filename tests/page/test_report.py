"""`nearcopy report`, read in a real browser."""

import random

import pytest
from playwright.async_api import expect

from nearcopy.formats import write_demand, write_plan, write_topology
from nearcopy.model import Demand, Disk, Plan, Pool
from tests.system.harness import flat, regions

SCRIPT = "</script><script>alert(1)</script><!--"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_topology("t.yaml", flat("ab", 4000, unit="bytes", pools=[Pool("vod", [Disk("d1", 4, 40)])]))
    rows = [("a", SCRIPT, 6), ("a", "other", 2), ("b", "other", 1), ("b", SCRIPT, 1), ("b", "big", 2)]
    write_demand("d.csv", Demand.from_rows(rows, {SCRIPT: 3000, "other": 1000, "big": 3500}))
    write_plan("p.csv", Plan.from_rows([("a", SCRIPT), ("b", "other"), ("b", "unasked for")]))
    (tmp_path / "disks.csv").write_text("disk,object,clients\nd1,x,30\nd1,y,5\n")
    return tmp_path


async def test_a_plan_is_shown_with_its_figures(cli, folder, visit):
    made = cli("report", "t.yaml", "d.csv", "p.csv", "--disk-plan", "disks.csv", "--json").json
    page = await visit((folder / made["report"]).as_uri(), bypass_csp=True)
    await expect(page.locator("#tree .gauge")).to_have_text(["4 kB / 8 kB", "3 kB / 4 kB", "1 kB / 4 kB"])
    await expect(page.locator("#tree .hit-rate")).to_have_text(["58 %", "75 %", "25 %"])
    await expect(page.locator(".tile", has_text="Plan cost").locator("b")).to_have_text("230")
    await expect(page.locator(".pool td")).to_have_text(["d1", "2 / 4", "35 / 40"])
    await page.fill("#query", "SCRIPT>")
    await expect(page.locator("#matches td")).to_have_text([SCRIPT, "a"])
    assert await page.locator("script").count() == 2


async def test_a_replay_is_shown_as_the_replay_command_measures_it(cli, folder, visit):
    write_topology("t.yaml", topology := regions(2, 2, 6))
    draw = random.Random(1)
    lines = (f"{draw.choice(topology.nodes)},o{int(draw.paretovariate(0.5))}\n" for _ in range(2000))
    (folder / "trace.csv").write_text("node,object\n" + "".join(lines))
    policies = cli("replay", "t.yaml", "trace.csv", "--replans", 3, "--json").json["policies"]
    assert cli("report", "t.yaml", "trace.csv", "--replay", "--replans", 3, "-o", "r.html").code == 0
    page = await visit((folder / "r.html").as_uri())
    means = [f"{outcome['mean_latency']:.4g}" for outcome in policies.values()]
    await expect(page.locator("#policies .gauge")).to_have_text(means)
    local = 100 * policies["nearcopy"]["local_share"]
    await expect(page.locator("#tree .hit-rate").first).to_have_text(f"{local:.0f} %")
    await expect(page.locator("#history tbody tr").last).to_contain_text("after request 500")
    await page.fill("#query", "o1")
    await expect(page.locator("#matches td").first).to_have_text("o1")


def test_without_a_plan_one_is_made_even_for_no_room(cli, folder):
    write_topology("t.yaml", flat("ab", 0))
    assert cli("report", "t.yaml", "d.csv").code == 0
    assert "<b>1,200</b>" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("p.csv", "--replay"), "makes its own plans"),
        (("--replans", 3), "add --replay"),
        (("full.csv",), "full.csv: the plan puts"),
        (("--disk-plan", "full.csv"), "full.csv: 'd2' is not a disk"),
        (("p.csv", "-o", "no/folder/r.html"), "cannot write"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(cli, folder, arguments, message):
    (folder / "full.csv").write_text("node,disk,object\na,d2,big\na,d2,other\n")
    outcome = cli("report", "t.yaml", "d.csv", *arguments)
    assert outcome.code == 2 and message in outcome.err
    assert not [*folder.rglob("*.html")]
