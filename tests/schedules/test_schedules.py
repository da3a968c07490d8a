"""Each run is a process of its own, since it shrinks the pieces."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Each must have happened, or the schedules have stopped testing it.
EVENTS = {
    *("complete", "cut off", "refused", "replace", "purge", "origin error page", "origin 429"),
    *("network cut", "network stall", "network corrupt", "crash", "rot"),
    *("drive hangs", "drive fails", "drive fills", "drive emptied"),
}


def run(first, count, *flags, **variables):
    command = [sys.executable, "-m", "tests.schedules", str(first), str(count), *flags]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True)
    assert done.stdout, done.stderr
    return json.loads(done.stdout) | {"traceback": done.stderr}


def some(first, count, *marks):
    return pytest.param(first, count, marks=marks, id=f"{count} from {first}")


@pytest.mark.parametrize(
    ("first", "count"),
    [
        some(0, 1000),
        some(1000, 2000, pytest.mark.system),
        *(some(first, 10_000, pytest.mark.soak) for first in range(0, 100_000, 10_000)),
    ],
)
def test_no_schedule_gives_a_wrong_byte_a_broken_quota_or_a_hang(first, count):
    outcome = run(first, count)
    assert "failure" not in outcome, (
        f"python -m tests.schedules {outcome['seed']} 1 --story\n{outcome['traceback']}"
    )
    assert outcome["events"]["calm"] == count and outcome["events"].keys() >= EVENTS


def test_a_seed_replays_its_schedule():
    first, again, other = (run(seed, 25, PYTHONHASHSEED=str(n)) for n, seed in enumerate((0, 0, 25)))
    assert first["stories"] == again["stories"] != other["stories"]


@pytest.mark.system  # for its time alone
@pytest.mark.parametrize(
    ("fault", "symptom"),
    [
        ("second_version_is_sent", "wrong bytes"),
        ("error_page_is_kept", "wrong bytes|bad copy"),
        ("hung_drive_is_waited_for", "hangs"),
        ("ceiling_needs_a_plan", "past its ceiling"),
    ],
)
def test_an_old_fault_that_is_put_back_is_found(fault, symptom):
    failure = run(0, 3000, "--put-back", fault).get("failure", "")
    assert any(each in failure for each in symptom.split("|")), failure
