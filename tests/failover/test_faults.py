"""Leaders are killed, frozen and cut off, and the database restarts, while clients change the fleet."""

import json
import os
import signal
import time
from collections import Counter
from random import Random

import pytest

from tests.failover.checker import Outcome, violations
from tests.failover.fleet import WITHOUT_FENCE, Progress, hosted_fleet, read_events
from tests.failover.workload import NODES, SITES
from tests.store.postgres import PASSWORD
from tests.system.processes import wait_until

LEASE = 2
SEED = int(os.environ.get("SEED", 1))
QUICK = ["SIGSTOP", "cut off", "database crash", "clock leap", "SIGKILL"]
EVERY = [*QUICK, "SIGTERM", "cut from the database", "cut from the agents", "database restart"]
_READ_STORE = """
import json, psycopg, sys
with psycopg.connect(sys.argv[1], options="-c search_path=nearcopy") as db:
    queries = ("request, parts::json FROM volumes", "name FROM catalog", "sequence, proposal FROM revisions")
    print(json.dumps([db.execute(f"SELECT {query}").fetchall() for query in queries]))
"""


def run_faults(folder, kinds, rng, *, coordinators, brief_share=0.0, **options):
    """Returns the violations. A ``brief_share`` of the faults end about when the lease does."""
    flags = ("--lease", LEASE, "--grace", 3600, "--replan", "off", "--volume-policy", "nearest")
    with hosted_fleet(folder, coordinators, *flags, **options) as fleet:
        progress = Progress(clients := fleet.clients("changes", rng.randrange(1 << 32)))
        progress.wait_for("plan", "allocate", "purge", "read")
        for kind in kinds:
            (leader, epoch), is_brief, pause = fleet.leader(), rng.random() < brief_share, rng.random()
            with fleet.fault(kind, leader):
                if is_brief or kind.startswith("database"):
                    time.sleep(1.5 * LEASE * pause)
                else:
                    wait_until(lambda epoch=epoch: fleet.leader()[1] > epoch, 120)
                    time.sleep(pause / 2)
            progress.wait_for("allocate", "purge")
            for process in (*fleet.coordinators, *fleet.agents):
                assert process.is_running, (kind, process.wait(), process.log.read_text()[-3000:])
        progress.wait_for("plan")
        clients.send(signal.SIGTERM)
        assert clients.wait() == 0
        volumes, names, plans = json.loads(
            fleet.edge.run("python", "-c", _READ_STORE, fleet.database.url()).stdout
        )
        leaders = sum(len(each.events("leading")) for each in fleet.coordinators)

    for log in folder.glob("*.log"):
        assert "Traceback" not in (text := log.read_text()) and PASSWORD[:7] not in text, log
    history = read_events(clients.log)
    acknowledged = Counter(call["event"] for call in history if "result" in call)
    failed = Counter(call["error"] for call in history if "error" in call)
    print(f"\nfaults: {dict(Counter(kinds))}\nleaders: {leaders}")
    print(f"acknowledged: {dict(acknowledged)}\nfailed: {dict(failed)}")
    assert failed["RESOURCE_EXHAUSTED"], "the sites were never full"
    outcome = Outcome(dict(volumes), {name for (name,) in names}, dict(plans))
    return violations(history, outcome, SITES, {node: read_events(folder / f"{node}.log") for node in NODES})


def test_a_few_faults_lose_nothing(tmp_path):
    assert run_faults(tmp_path, QUICK, Random(SEED), coordinators=2) == []


@pytest.mark.soak
@pytest.mark.timeout(7200)
def test_two_hundred_faults_lose_nothing(tmp_path):
    kinds = (rng := Random(SEED)).choices(EVERY, [4, 4, 2, 2, 3, 1, 2, 1, 2], k=200)
    assert run_faults(tmp_path, kinds, rng, coordinators=3, brief_share=0.25) == []


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_without_the_fence_the_checker_finds_violations(tmp_path):
    kinds = ["SIGSTOP", "clock leap"] * 10
    found = run_faults(tmp_path, kinds, Random(SEED), coordinators=2, command=WITHOUT_FENCE)
    print(f"violations: {dict(Counter(violation.partition(':')[0] for violation in found))}")
    assert any(violation.startswith(("lost", "over capacity")) for violation in found)
