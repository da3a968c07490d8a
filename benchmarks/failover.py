"""How long lookups and changes fail when the leader does, with default settings. Run it as root."""

import argparse
import signal
import time
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.failover.fleet import Progress, hosted_fleet, read_events
from tests.system.processes import wait_until

FAULTS = ("SIGTERM", "SIGKILL", "SIGSTOP", "cut off", "cut from the database", "cut from the agents")
CALLS = ("lookup", "allocate", "plan")
_WARM_SECONDS = 6  # for a standby that has just started to load its planner


def longest_gap(history, event, start, end):
    """The longest time without a good answer to ``event`` that overlaps the span."""
    times = [call["ended"] for call in history if call["event"] == event and call.get("result")]
    return max(after - before for before, after in pairwise(times) if after > start and before < end)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--fault", choices=FAULTS, action="append")
    options = parser.parse_args()
    spans = {kind: [] for kind in options.fault or FAULTS}
    with TemporaryDirectory() as folder, hosted_fleet(Path(folder), 2, "--retain", 20) as fleet:
        progress = Progress(clients := fleet.clients("probes"))
        progress.wait_for(*CALLS)
        for kind in [*spans] * options.rounds:
            wait_until(lambda: all(each.is_up() for each in fleet.coordinators))
            time.sleep(_WARM_SECONDS)
            (leader, epoch), start = fleet.leader(), time.monotonic()
            with fleet.fault(kind, leader):
                wait_until(lambda epoch=epoch: fleet.leader()[1] > epoch)
                progress.wait_for(*CALLS)
                spans[kind].append((start, time.monotonic()))
        clients.send(signal.SIGTERM)
        clients.wait()
        history = read_events(clients.log)

    print(f"| Fault | {' | '.join(CALLS)} |")
    for kind, runs in spans.items():
        gaps = ([longest_gap(history, event, *span) for span in runs] for event in CALLS)
        print(f"| {kind} | {' | '.join(f'{min(each):.1f} to {max(each):.1f} s' for each in gaps)} |")
    reads = [call.get("result") is True for call in history if call["event"] == "read"]
    before, after = (call["result"] for call in history if call["event"] == "fetched")
    print(f"{reads.count(False)} of {len(reads):,} reads failed.")
    print(f"Agents fetched {before:,.0f} bytes before the first fault, and {after - before:,.0f} after it.")


if __name__ == "__main__":
    main()
