import os

import pytest

from tests.faults.chaos import Chaos


@pytest.mark.parametrize(
    "faults", [150, pytest.param(10_000, marks=[pytest.mark.soak, pytest.mark.timeout(7200)])]
)
async def test_no_completed_answer_has_a_wrong_byte_and_the_quota_holds(agents, faults):
    await (chaos := Chaos(agents, int(os.environ.get("SEED", "1")))).run(faults)
    print(f"\nfaults: {dict(chaos.faults)}\nreads: {dict(chaos.reads)}\nmost on a disk: {chaos.peak:,} bytes")
    assert chaos.faults.total() >= faults and chaos.reads["right"] > chaos.reads.total() / 3
