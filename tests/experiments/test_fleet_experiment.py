import csv
import tempfile

import numpy as np
import pytest

from nearcopy.experiments.fleet import measurement
from nearcopy.experiments.fleet.workload import FleetWorkload


@pytest.mark.system
def test_a_small_fleet_is_measured_through_every_phase(cli, tmp_path):
    flags = ("--nodes", 30, "--objects", "", "--slots", 50, "--periods", 2, "--interval", "1s", "--json")
    (row,) = cli("experiment", "fleet", "-o", tmp_path, *flags).json["fleet"]
    assert (row["nodes"], row["objects"], row["streams_dropped"], row["lookups_failed"]) == (30, 1400, 0, 0)
    assert None not in row.values() and row["versions"] > 0 and row["admissions_per_second"] > 0
    assert 0 < row["rejoin_kb"] < row["join_kb"]
    with (tmp_path / "fleet.csv").open() as table:
        assert [[*line] for line in csv.DictReader(table)] == [[*row]]
    assert (tmp_path / "fleet.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    [
        ("--nodes", "2"),
        ("--nodes", "many"),
        ("--objects", "10" * 9),
        ("--nodes=", "--objects="),
        ("--interval", "1d"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_starts(cli, tmp_path, flags):
    outcome = cli("experiment", "fleet", "-o", tmp_path / "out", *flags)
    assert outcome.code == 2 and outcome.err.count("\n") == 1 and not (tmp_path / "out").exists()


def test_a_process_that_crashes_is_named_and_its_log_is_kept(cli, tmp_path, monkeypatch):
    async def crash(run):
        process = await run._start("coordinator", "json.tool", "--no-such-flag")
        await process._process.wait()
        raise ExceptionGroup("", [ConnectionResetError("connection reset")])

    monkeypatch.setattr(measurement._Run, "set_up", crash)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    outcome = cli("experiment", "fleet", "-o", tmp_path / "out", "--nodes", 3, "--objects=")
    (log,) = tmp_path.glob("*/coordinator.log")
    assert "--no-such-flag" in log.read_text() and outcome.code == 1
    assert (
        f"coordinator ended with exit code 2; connection reset; the logs are in {log.parent}" in outcome.err
    )


def test_inventories_are_distinct_and_requests_follow_the_law():
    workload = FleetWorkload(12, 500, 4)
    held = [name for number in workload.simulated_numbers for name in workload.inventory(number)]
    assert len(held) == len(set(held)) == workload.objects == 5000
    counts = np.bincount(workload.ranks(np.random.default_rng(0), 1_000_000))
    assert len(counts) <= 10_000 and counts[9] / counts[99] == pytest.approx(10**0.9, rel=0.1)
